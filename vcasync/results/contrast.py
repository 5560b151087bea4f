"""A linear combination of coefficients, as a curve of its own."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.errors import VcasyncError
from vcasync.estimates import derived
from vcasync.estimates.estimate import CurveValues, Estimate, Evaluation
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.terms import Names
from vcasync.estimates.times import span_in_words, times_in_words
from vcasync.results.curves import CurveSet
from vcasync.support.arrays import FloatArray
from vcasync.support.warning_filters import thread_safe
from vcasync.support.wording import quoted

Weight = float | Callable[[Any], Any]


@thread_safe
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
        on_grid = fit.estimate.on_grid()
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
        return (
            f"<Contrast {self._fit.names.curves[0]!r} of {quoted(self._fit.parts)}, "
            f"at {len(estimate.time)} times from {span_in_words(estimate)}>"
        )


def _with_fixed_weights(fit: Fitted, weights: FloatArray, evaluation: Evaluation) -> CurveValues:
    """The contrast with the same (coefficient,) weights at every time. Pickles name this."""
    return derived.combined(fit, evaluation, np.tile(weights, (len(evaluation.times), 1)))


def _weights_on_grid(fit: Fitted, weights: Mapping[str, Weight]) -> dict[str, FloatArray]:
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
        by_column[column] = by_column.get(column, 0.0) + _evaluate(column, weight, fit.estimate)
    by_column = {column: values for column, values in by_column.items() if values.any()}
    if not by_column:
        raise VcasyncError("The contrast has no weight other than zero. Give a term a weight.")
    return by_column


def _evaluate(term: str, weight: Weight, estimate: Estimate) -> FloatArray:
    """The `weight` of `term`, which is a number or a function of time, on the estimate's grid."""
    time = estimate.time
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
        where = times_in_words(estimate, time[~np.isfinite(values)])
        raise VcasyncError(
            f"The weight of {term!r} is not finite at time {where}. Give a weight that is finite "
            "at every time of the grid."
        )
    return values
