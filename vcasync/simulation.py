"""Monte Carlo studies of any fit, on any data whose truth is known."""

from vcasync.studies.monte_carlo import monte_carlo
from vcasync.studies.simulate import true_curves

__all__ = ["monte_carlo", "true_curves"]
