"""Penalized splines, with a smoothness of its own for each curve."""
