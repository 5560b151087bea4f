"""What every smoother is given, and what it gives back."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from vcasync.calibration.model import CalibrationModel
from vcasync.core.families import Family
from vcasync.inference.influence import Influence, Products
from vcasync.inference.variance import VarianceOptions
from vcasync.support.arrays import Arrays, FloatArray, IntArray
from vcasync.support.cache import StepCache


@dataclass(frozen=True, kw_only=True)
class Options(VarianceOptions):
    """The checked arguments of `fit` that every method takes, with those of the variance.

    Attributes
    ----------
    family : Family
        The response's link and variance function.
    grid : array or int, optional
        The times at which to report the curves, or how many of them to lay.
    cache : StepCache, optional
        Where the model keeps the costly steps of its fits, such as the calibration.
    """

    family: Family = field(default_factory=Family)
    grid: FloatArray | int | None = None
    cache: StepCache | None = None


@dataclass(frozen=True)
class Fit:
    """The curves and the constants, each in the design's order, and all that inference needs.

    The influence is by subject, and `vcasync.inference.variance.uncertainty` sums it by unit of
    independence. The leverage is already summed.
    """

    times: FloatArray  # (time,)
    segment: IntArray  # (time,) rises at each gap in the grid
    curves: FloatArray  # (curve, time); NaN where not identified
    n_subjects: IntArray  # (curve, time) with data near the time
    constants: FloatArray  # (constant,)
    influence: Influence
    leverage: Products  # see `Influence.shares`
    settings: Mapping[str, Any] = field(default_factory=dict)  # JSON, for the result's metadata
    arrays: Arrays = field(default_factory=dict)  # for the result's Dataset
    columns: FloatArray | None = None  # (column, row), if the fitted values are to use these
    expected: FloatArray | None = None  # (row,) for an event, each piece's cumulative hazard
    # For each s() term, the (value, constant) weights that give its effect at a few values.
    smooths: Mapping[str, FloatArray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # The bandwidth h2 of a fit that paired visits: a width, one for each time, or either by table.
    pairing_width: Any = None
    is_supported: bool = True  # false if the visits surround no time of a default grid
    calibration: CalibrationModel | None = None  # the covariates' models, if any were fitted

    def adding(
        self,
        *,
        settings: Mapping[str, Any] | None = None,
        arrays: Arrays | None = None,
        notes: Iterable[str] = (),
        warnings: Iterable[str] = (),
        calibration: CalibrationModel | None = None,
    ) -> "Fit":
        """The same fit, with further settings, arrays, notes and warnings, or a calibration."""
        return replace(
            self,
            settings={**self.settings, **(settings or {})},
            arrays={**self.arrays, **(arrays or {})},
            notes=(*self.notes, *notes),
            warnings=(*self.warnings, *warnings),
            calibration=calibration or self.calibration,
        )
