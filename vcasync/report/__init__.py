"""Summaries and reports, from the Dataset alone."""
