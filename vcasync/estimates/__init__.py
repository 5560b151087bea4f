"""A fit's estimate, and the bands, tests, tables and figures that are read from it."""
