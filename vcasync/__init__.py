"""Regression on longitudinal data whose covariates are not all measured when the response is."""

import importlib
import typing

from vcasync._moved import keep_old_paths
from vcasync._version import __version__
from vcasync.errors import (
    DataError,
    EstimationError,
    FormulaError,
    VcasyncError,
    VcasyncWarning,
)

if typing.TYPE_CHECKING:
    from vcasync import adni, datasets, simulation
    from vcasync.data.container import LongitudinalData
    from vcasync.estimators.kernel.bandwidth import Bandwidth, CrossValidation
    from vcasync.model.imputations import pool
    from vcasync.model.model import VaryingCoefficientModel
    from vcasync.model.one_call import fit
    from vcasync.results.comparison import Comparison, compare
    from vcasync.results.contrast import Contrast
    from vcasync.results.derivative import Derivative
    from vcasync.results.prediction import Prediction
    from vcasync.results.profiles import Difference, Profiles
    from vcasync.results.results import VaryingCoefficientResults, load
    from vcasync.studies.screening.plot import plot_screen
    from vcasync.studies.screening.screen import screen
    from vcasync.studies.simulate import simulate
    from vcasync.visits.weight_models import InverseDropout, InverseIntensity

__all__ = [
    "Bandwidth",
    "Comparison",
    "Contrast",
    "CrossValidation",
    "DataError",
    "Derivative",
    "Difference",
    "EstimationError",
    "FormulaError",
    "InverseDropout",
    "InverseIntensity",
    "LongitudinalData",
    "Prediction",
    "Profiles",
    "VaryingCoefficientModel",
    "VaryingCoefficientResults",
    "VcasyncError",
    "VcasyncWarning",
    "__version__",
    "adni",
    "compare",
    "datasets",
    "fit",
    "load",
    "plot_screen",
    "pool",
    "screen",
    "simulate",
    "simulation",
]

keep_old_paths()

# Each name loads on first use, so that a fit does not pay for the studies.
_NAMESPACES = ("adni", "datasets", "simulation")
_HOMES = {
    "Bandwidth": "estimators.kernel.bandwidth",
    "Comparison": "results.comparison",
    "Contrast": "results.contrast",
    "CrossValidation": "estimators.kernel.bandwidth",
    "Derivative": "results.derivative",
    "Difference": "results.profiles",
    "InverseDropout": "visits.weight_models",
    "InverseIntensity": "visits.weight_models",
    "LongitudinalData": "data.container",
    "Prediction": "results.prediction",
    "Profiles": "results.profiles",
    "VaryingCoefficientModel": "model.model",
    "VaryingCoefficientResults": "results.results",
    "compare": "results.comparison",
    "fit": "model.one_call",
    "load": "results.results",
    "plot_screen": "studies.screening.plot",
    "pool": "model.imputations",
    "screen": "studies.screening.screen",
    "simulate": "studies.simulate",
}


def __dir__() -> list[str]:
    return list(__all__)


if not typing.TYPE_CHECKING:  # so that type checkers still catch a misspelt name

    def __getattr__(name):
        if name in _NAMESPACES:
            return importlib.import_module(f"{__name__}.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
