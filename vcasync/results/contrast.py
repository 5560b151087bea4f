"""A linear combination of coefficients, as a curve of its own."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from vcasync.errors import VcasyncError
from vcasync.estimates import derived, grid
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.terms import Names
from vcasync.results.curves import CurveSet
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import quoted

Weight = float | Callable[[Any], Any]


class Contrast(CurveSet):
    """The curve a(t)'γ(t), as `VaryingCoefficientResults.contrast` returns it.

    It has the `curves`, `at`, `bands`, `to_frame`, `test_constant`, `test_linear`, `test_zero` and
    `plot_bands` of a fit, for one term that carries its name. Its degrees of freedom are an
    approximation from those of its parts.
    """

    def __init__(self, fit: Fitted, weights: Mapping[str, Weight], name: str) -> None:
        fit.names.require_curves("to form a contrast of")
        if not isinstance(name, str):
            raise VcasyncError(f"The name of a contrast must be a string, not {name!r}.")
        by_column = _weights_on_grid(fit, weights)
        reading, order = grid.on_grid(fit.dataset), [*fit.names.curves, *fit.names.constants]
        table = np.column_stack([by_column.get(key, 0 * reading.times) for key in order])
        values, draws = derived.combined(fit, reading, table), derived.combined_draws(fit, table)
        dataset = derived.curve_dataset(fit, [name], reading.times, values, [draws])
        described = dataset, fit.metadata, Names([name], [], {}), list(by_column)
        if "spline_knots" in fit.dataset and not any(map(callable, dict(weights).values())):
            evaluate = partial(_with_fixed_weights, fit, table[0])
            super().__init__(derived.Derived(*described, source=fit.dataset, evaluate=evaluate))
        else:
            super().__init__(Fitted(*described))

    def __repr__(self) -> str:
        return (
            f"<Contrast {self._fit.names.curves[0]!r} of {quoted(self._fit.parts)}, "
            f"at {self._fit.dataset.sizes['time']} times from {grid.extent(self._fit.dataset)}>"
        )


def _with_fixed_weights(fit: Fitted, weights: FloatArray, reading: grid.Reading) -> derived.Values:
    return derived.combined(fit, reading, np.tile(weights, (len(reading.times), 1)))


def _weights_on_grid(fit: Fitted, weights: Mapping[str, Weight]) -> dict[str, FloatArray]:
    if not isinstance(weights, Mapping | pd.Series):
        raise VcasyncError(
            "A contrast is a mapping from term to weight, such as {'a': 1, 'b': -1}, "
            f"not {weights!r}."
        )
    by_column: dict[str, FloatArray] = {}
    for term, weight in weights.items():
        column, *others = fit.names.columns(term)
        if others:
            raise VcasyncError(
                f"{term!r} has several columns. Give a weight to each one that the contrast "
                f"needs: {quoted([column, *others])}."
            )
        by_column[column] = by_column.get(column, 0.0) + _evaluate(column, weight, fit.dataset)
    by_column = {column: values for column, values in by_column.items() if values.any()}
    if not by_column:
        raise VcasyncError("The contrast has no weight other than zero. Give a term a weight.")
    return by_column


def _evaluate(term: str, weight: Weight, dataset: xr.Dataset) -> FloatArray:
    time = dataset["time"].values
    given: Any = weight
    if callable(weight):
        with np.errstate(all="ignore"):
            try:
                given = weight(time.copy())
            except (TypeError, ValueError):  # a function written for one time at a time
                given = [weight(t) for t in time]
    values = np.asarray(given)
    if values.dtype.kind not in "biuf" or values.shape not in [(), callable(weight) and time.shape]:
        raise VcasyncError(
            f"The weight of {term!r} must be a number, or a function that gives a number for "
            "each time, such as lambda t: t - 2."
        )
    values = np.broadcast_to(values, time.shape).astype(float)
    if not np.isfinite(values).all():
        raise VcasyncError(
            f"The weight of {term!r} is not finite at time "
            f"{grid.some(dataset, time[~np.isfinite(values)])}. Give a weight that is finite at "
            "every time of the grid."
        )
    return values
