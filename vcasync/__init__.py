"""Regression on longitudinal data whose covariates are not all measured when the response is."""

from vcasync import adni, datasets, simulation
from vcasync._version import __version__
from vcasync.data.container import LongitudinalData
from vcasync.errors import (
    DataError,
    EstimationError,
    FormulaError,
    VcasyncError,
    VcasyncWarning,
)
from vcasync.estimators.bandwidth import Bandwidth, CrossValidation
from vcasync.model.model import VaryingCoefficientModel
from vcasync.results.comparison import Comparison, compare
from vcasync.results.contrast import Contrast
from vcasync.results.prediction import Prediction
from vcasync.results.results import VaryingCoefficientResults, load
from vcasync.workflows.screening.plot import plot_screen
from vcasync.workflows.screening.screen import screen
from vcasync.workflows.simulate import simulate

__all__ = [
    "Bandwidth",
    "Comparison",
    "Contrast",
    "CrossValidation",
    "DataError",
    "EstimationError",
    "FormulaError",
    "LongitudinalData",
    "Prediction",
    "VaryingCoefficientModel",
    "VaryingCoefficientResults",
    "VcasyncError",
    "VcasyncWarning",
    "__version__",
    "adni",
    "compare",
    "datasets",
    "load",
    "plot_screen",
    "screen",
    "simulate",
    "simulation",
]
