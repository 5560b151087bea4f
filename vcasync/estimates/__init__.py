"""The Dataset that holds a fit, and the bands, tests and figures that are read from it."""
