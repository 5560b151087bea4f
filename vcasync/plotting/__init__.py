"""Figures from plain arrays and Datasets."""
