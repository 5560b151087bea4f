"""The basis of ``s(x)``: a natural cubic spline, rotated so that its penalty is diagonal.

The columns are a straight line and then ever rougher bends, each centred on the rows that the model
uses. The spline is straight beyond its outer knots. It spans what mgcv's ``s(x, bs="cr")`` does,
and has the same penalty (Wood, 2017).
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.splines import place_knots, roughness_root
from vcasync.errors import DataError, FormulaError
from vcasync.support.arrays import FloatArray

DEFAULT_KNOTS = 12
MIN_KNOTS = 3
MAX_KNOTS = 40
_TAIL = 0.01  # the share of the distinct values that lies beyond each outer knot


def _knots(distinct: FloatArray, count: int) -> FloatArray:
    """Choose up to `count` of a covariate's sorted, distinct values as knots.

    With a row at every knot, the columns have full rank however the values are spread. The outer
    knots leave out the tails, so that a few extreme values do not draw the others away.
    """
    if len(distinct) <= count:
        return distinct
    n_beyond = int(_TAIL * len(distinct))
    inner = distinct[n_beyond : len(distinct) - n_beyond]
    scaled = (inner - inner[0]) / (inner[-1] - inner[0])
    positions = np.interp(place_knots(scaled, count), scaled, np.arange(len(inner)))
    chosen = np.unique(np.round(positions).astype(int))
    if len(chosen) < MIN_KNOTS:
        chosen = np.array([0, len(inner) // 2, len(inner) - 1])
    return np.asarray(inner[chosen])


def _natural_splines(knots: FloatArray, heights: FloatArray, points: FloatArray) -> FloatArray:
    """The natural cubic splines through (knot, spline) `heights`, at `points`: (point, spline)."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, heights, bc_type="natural")
    values = np.asarray(spline(points.clip(knots[0], knots[-1])))
    for end, beyond in ((knots[0], points < knots[0]), (knots[-1], points > knots[-1])):
        values[beyond] += np.outer(points[beyond] - end, spline(end, 1))
    return values


@dataclass(frozen=True)
class SmoothBasis:
    """What ``s()`` learns from its covariate. Saved results hold it, field by field."""

    knots: list[float]
    heights: FloatArray  # (knot, column): each column's value at each knot
    roughness: FloatArray  # (column,) ∫ f″², with the range of the knots as the unit
    median: float
    bulk: tuple[float, float]  # the range of the central 95% of the covariate's values

    def __call__(self, values: FloatArray) -> FloatArray:
        """The columns at some values of the covariate: (value, column)."""
        return _natural_splines(np.array(self.knots), self.heights, values)


def _learn(values: FloatArray, n_knots: int, name: str) -> SmoothBasis:
    """Build the basis on a covariate's `values`. `name` is what an error calls the covariate."""
    from scipy.interpolate import make_interp_spline

    distinct = np.unique(values)
    if len(distinct) < MIN_KNOTS:
        raise DataError(
            f"s() draws a curve through {MIN_KNOTS} distinct values or more, and {name} has "
            f"{len(distinct)} in the rows that are used. Write it without s()."
        )
    knots = _knots(distinct, n_knots)
    scaled_knots = (knots - knots[0]) / (knots[-1] - knots[0])

    # Among heights at the knots, the bends are what is orthogonal to every straight line.
    lines = np.column_stack([np.ones(len(knots)), scaled_knots])
    complement = np.linalg.qr(lines, mode="complete")[0][:, 2:] * np.sqrt(len(knots))
    b_spline_coefficients = make_interp_spline(scaled_knots, complement, bc_type="natural").c
    root = roughness_root(scaled_knots) @ b_spline_coefficients
    _, singular_values, vectors = np.linalg.svd(root, full_matrices=False)
    bends = complement @ vectors[::-1].T
    # An eigenvector's sign is arbitrary, and would otherwise reach the random draws.
    bends *= np.where(np.exp(3 * scaled_knots) @ bends < 0, -1, 1)

    heights = np.column_stack([scaled_knots / scaled_knots.std(), bends])
    low, high = np.quantile(values, [0.025, 0.975])
    return SmoothBasis(
        knots=knots.tolist(),
        heights=heights - _natural_splines(knots, heights, values).mean(axis=0),
        roughness=np.append(0.0, singular_values[::-1] ** 2),
        median=float(np.median(values)),
        bulk=(float(low), float(high)) if low < high else (float(knots[0]), float(knots[-1])),
    )


def smooth_columns(
    x: Any, /, *others: Any, k: int = DEFAULT_KNOTS, _state: dict[str, Any], **options: Any
) -> pd.DataFrame:
    """The columns of ``s(x, k=...)``. It is a stateful transform, which learns on its first call.

    Parameters
    ----------
    x
        The covariate.
    k
        The most knots to use. There is one column fewer.
    _state
        Where the knots and the centring are kept for new rows.
    others, options
        Anything else that mgcv's ``s()`` takes, which is refused with advice.
    """
    if others or options:
        raise FormulaError(
            "s() takes one covariate and the number of knots, as in s(x, k=20). Write tv(x) for "
            "s(time, by=x), and g * cr(x, df=4, constraints='center') for a curve in each group. "
            "Leave out s(id, bs='re'): errors are already clustered by subject, and for sites "
            'there is the option cluster="site". To fix the '
            "smoothness, pass df={'s(x)': 3} to fit()."
        )
    if not isinstance(k, Integral) or not MIN_KNOTS <= k <= MAX_KNOTS:
        raise FormulaError(
            f"In s(), k is the number of knots, a whole number from {MIN_KNOTS} to {MAX_KNOTS}. "
            f"Not {k!r}."
        )
    given = np.asarray(x)
    name = repr(x.name) if getattr(x, "name", None) else "its covariate"
    is_categorical = isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)
    if is_categorical or given.ndim != 1 or given.dtype.kind not in "biuf":
        raise FormulaError(
            f"s() needs one column of numbers, and {name} is not one. Write a categorical "
            "covariate without s(), and convert numbers that are stored as text."
        )
    values = given.astype(float)
    is_finite = np.isfinite(values)
    if not _state:
        _state.update(vars(_learn(values[is_finite], int(k), name)))
    # An undefined value stays undefined, and is reported later with its row.
    columns = SmoothBasis(**_state)(np.where(is_finite, values, np.nan))
    return pd.DataFrame(columns, columns=range(1, columns.shape[1] + 1), copy=False)


smooth_columns.__is_stateful_transform__ = True  # type: ignore[attr-defined]
