"""Binds a formula to data, and picks the backend."""
