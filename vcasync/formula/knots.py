"""The knots of bs(), cr() and cc(), which are put in order and checked before a basis is used.

formulaic's bs() takes its knots as they come. Out of order, or at an end of the range, they give
columns that are no spline at all (de Boor, 1978, A Practical Guide to Splines, chapter 9).
"""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from vcasync.errors import FormulaError
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import number


def learn_spline(
    name: str, spline: Callable[..., Any], call: inspect.BoundArguments, state: dict[str, Any]
) -> Any:
    """Evaluate a spline basis for the first time, and keep its knots if they are sound.

    Parameters
    ----------
    name, spline
        "bs", "cr" or "cc", and formulaic's function of that name.
    call
        The arguments that the formula gives it.
    state
        Receives the knots. It stays empty if they are refused.
    """
    options = dict(call.arguments)
    column = options.pop("x")
    values = np.asarray(column, dtype=float).ravel()
    values = values[np.isfinite(values)]
    if not len(values):  # which is reported afterwards, with a row at fault
        return spline(column, _state={}, **options)
    lower = values.min() if options.get("lower_bound") is None else options["lower_bound"]
    upper = values.max() if options.get("upper_bound") is None else options["upper_bound"]
    degree = options.get("degree", 3)
    written = f"{name}({getattr(column, 'name', None) or '...'})"

    given = options.get("knots")
    if given is not None:
        knots = np.sort(np.array(list(given) if isinstance(given, Iterable) else [given], float))
        outside = knots[~_is_inside(knots, lower, upper, degree)]
        if len(outside):
            raise FormulaError(
                f"The knots of {written} must lie strictly between {number(lower)} and "
                f"{number(upper)}, the ends of its range, and {number(outside[0])} does not. The "
                "ends are knots already: give only the inner ones."
            )
        options["knots"] = knots.tolist()

    learnt: dict[str, Any] = {}
    basis = spline(column, _state=learnt, **options)
    if name == "bs" and lower < upper:
        inner = np.array(learnt["knots"][degree + 1 : -degree - 1])
        _refuse_coinciding(written, inner, values, degree, (lower, upper))
    n_distinct = len(np.unique(values))
    if 1 < n_distinct < min(len(basis), len(values)):  # too few because of ties
        raise FormulaError(
            f"{written} has too many knots for a covariate with {n_distinct} distinct values. "
            "Lower df, give fewer knots, or make it a factor with C()."
        )
    state.update(learnt)
    return basis


def _is_inside(knots: FloatArray, lower: float, upper: float, degree: int) -> Any:
    """Which knots can be inner ones. A step function's last step may be the upper end alone."""
    return (knots > lower) & ((knots < upper) | ((knots == upper) & (degree == 0)))


def _refuse_coinciding(
    written: str, knots: FloatArray, values: FloatArray, degree: int, ends: tuple[float, float]
) -> None:
    """Refuse inner knots that fall on an end, or on one another so often that a column is zero.

    That happens when knots are put at quantiles of `values`, and many of those are tied.
    """
    distinct, count = np.unique(knots, return_counts=True)
    at_fault = distinct[~_is_inside(distinct, *ends, degree) | (count > degree + 1)]
    if len(at_fault):
        raise FormulaError(
            f"The knots of {written} coincide at {number(at_fault[0])}, which is its value in "
            f"{np.mean(values == at_fault[0]):.0%} of the rows, so the spline is not defined. "
            f"Lower df, or give knots= distinct values between {number(ends[0])} and "
            f"{number(ends[1])}."
        )


def has_disordered_knots(state: Mapping[str, Any]) -> bool:
    """Whether a factor's state holds knots that are out of order, as an earlier release allowed."""
    for learnt in state.values():
        knots = learnt.get("knots") if isinstance(learnt, Mapping) else None
        are_numbers = isinstance(knots, list) and all(isinstance(k, int | float) for k in knots)
        if knots and are_numbers and knots != sorted(knots):
            return True
    return False
