"""The results class, summary, report and storage."""
