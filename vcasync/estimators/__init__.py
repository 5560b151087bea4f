"""The backends, and the bandwidth search."""
