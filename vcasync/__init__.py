"""Regression on longitudinal data whose covariates are not all measured when the response is."""

from vcasync import datasets
from vcasync._version import __version__
from vcasync.data.container import LongitudinalData
from vcasync.errors import (
    DataError,
    EstimationError,
    FormulaError,
    VcasyncError,
    VcasyncWarning,
)
from vcasync.workflows.simulate import simulate

__all__ = [
    "DataError",
    "EstimationError",
    "FormulaError",
    "LongitudinalData",
    "VcasyncError",
    "VcasyncWarning",
    "__version__",
    "datasets",
    "simulate",
]
