"""Checks options, picks the backend and runs the dependence check."""
