"""Markers and design arrays."""
