"""Paragraphs, tables and pictures, and their layout for terminals, HTML, LaTeX and Word."""
