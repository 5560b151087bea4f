"""Paragraphs, tables and pictures, and their layout for terminals, HTML and LaTeX."""
