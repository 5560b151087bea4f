"""A linear combination of coefficients, as a curve of its own."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.grid import DEFAULT_TIMES
from vcasync.errors import VcasyncError
from vcasync.estimates import derived
from vcasync.estimates.estimate import CurveValues, Evaluation
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.terms import Names
from vcasync.estimates.times import span_in_words
from vcasync.formula import typical_values
from vcasync.results.curves import CurveSet
from vcasync.support.arrays import FloatArray
from vcasync.support.warning_filters import thread_safe
from vcasync.support.wording import list_times, pvalue, quoted, with_error

Weight = float | Callable[[Any], Any]


@thread_safe
class Contrast(CurveSet):
    """The curve a(t)'γ(t), as `VaryingCoefficientResults.contrast` returns it.

    It has the `curves`, `at`, `bands`, `to_frame`, `test_constant`, `test_linear`, `test_zero` and
    `plot_bands` of a fit, for one term that carries its name. Its degrees of freedom are an
    approximation from those of its parts.

    A contrast of constants, with weights that are numbers, is a constant. Its `to_frame` is one row
    with a p-value, and its curve is flat.
    """

    def __init__(self, fit: Fitted, weights: Mapping[str, Weight], name: str) -> None:
        if not isinstance(name, str):
            raise VcasyncError(f"The name of a contrast must be a string, not {name!r}.")
        on_grid = _on_grid(fit)
        by_column = _weights_on_grid(fit, weights, on_grid.times)
        no_weight = np.zeros(len(on_grid.times))
        coefficients = [*fit.names.curves, *fit.names.constants]
        table = np.column_stack([by_column.get(column, no_weight) for column in coefficients])
        values = derived.combined(fit, on_grid, table)
        draws = derived.combined_draws(fit, table)
        estimate = derived.new_curves(fit, on_grid.times, values, [draws])
        names = Names([name], [], {})
        parts = list(by_column)
        # A weight that is a function is known only on the grid, so its contrast is interpolated.
        if fit.estimate.is_interpolated or any(map(callable, dict(weights).values())):
            super().__init__(Fitted(estimate, fit.record, names, parts))
        else:
            evaluate = partial(_with_fixed_weights, fit, table[0])
            super().__init__(
                derived.Derived(
                    estimate, fit.record, names, parts, source=fit.estimate, evaluate=evaluate
                )
            )

    def __repr__(self) -> str:
        estimate = self._fit.estimate
        if self._fit.is_constant:
            row = self.to_frame(kind="pointwise").iloc[0]
            value, se = with_error([row["estimate"], row["se"]], row["se"])
            return (
                f"<Contrast {row['term']!r} of {quoted(self._fit.parts)}: {value}, standard error "
                f"{se}, p-value {pvalue(row['pvalue'])}>"
            )
        return (
            f"<Contrast {self._fit.names.curves[0]!r} of {quoted(self._fit.parts)}, "
            f"at {len(estimate.time)} times from {span_in_words(estimate)}>"
        )


def _on_grid(fit: Fitted) -> Evaluation:
    """The fit on its grid. Constants alone have none, and get one over the bulk of the visits."""
    if fit.names.curves:
        return fit.estimate.on_grid()
    bulk = typical_values(fit.record.encoding)[fit.record.time_column].bulk or (0.0, 0.0)
    return fit.estimate.at(np.unique(np.linspace(*bulk, DEFAULT_TIMES)))


def _with_fixed_weights(fit: Fitted, weights: FloatArray, evaluation: Evaluation) -> CurveValues:
    """The contrast with the same (coefficient,) weights at every time. Pickles name this."""
    return derived.combined(fit, evaluation, np.tile(weights, (len(evaluation.times), 1)))


def _weights_on_grid(
    fit: Fitted, weights: Mapping[str, Weight], time: FloatArray
) -> dict[str, FloatArray]:
    """The user's weights, checked, as a (time,) array for each coefficient that has one."""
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
        by_column[column] = by_column.get(column, 0.0) + _evaluate(column, weight, time)
    by_column = {column: values for column, values in by_column.items() if values.any()}
    if not by_column:
        raise VcasyncError("The contrast has no weight other than zero. Give a term a weight.")
    return by_column


def _evaluate(term: str, weight: Weight, time: FloatArray) -> FloatArray:
    """The `weight` of `term`, which is a number or a function of time, at each `time`."""
    given: Any = weight
    if callable(weight):
        with np.errstate(all="ignore"):
            try:
                given = weight(time.copy())
            except (TypeError, ValueError):  # a function written for one time at a time
                given = [weight(t) for t in time]
    values = np.asarray(given)
    allowed_shapes = [(), time.shape] if callable(weight) else [()]
    if values.dtype.kind not in "biuf" or values.shape not in allowed_shapes:
        raise VcasyncError(
            f"The weight of {term!r} must be a number, or a function that gives a number for "
            "each time, such as lambda t: t - 2."
        )
    values = np.broadcast_to(values, time.shape).astype(float)
    if not np.isfinite(values).all():
        where = list_times(time, ~np.isfinite(values))
        raise VcasyncError(
            f"The weight of {term!r} is not finite at {where}. Give a weight that is finite "
            "at every time of the grid."
        )
    return values
