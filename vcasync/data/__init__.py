"""The container, ids and clocks, and reading files."""
