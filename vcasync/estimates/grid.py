"""Reading a fit at the user's times, and saying why some have no value."""

import numpy as np
import xarray as xr

from vcasync.core.splines import b_splines
from vcasync.errors import VcasyncError
from vcasync.estimates.layout import joint_arrays
from vcasync.inference.interpolation import Position, locate
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import first_few

CURVE_VARIABLES = ("estimate", "se", "df", "n_subjects")
_SHOWN = 3  # times in one message


def _span(dataset: xr.Dataset) -> FloatArray:
    """The first and the last time at which the curves can be read."""
    times = dataset["time"].values
    if "spline_knots" in dataset:
        has_estimate = np.isfinite(dataset["estimate"].values[0])
        times = np.union1d(dataset["spline_knots"].values, times[has_estimate])
    return np.asarray(times[[0, -1]])


class Reading:
    """A fit's coefficients at some times, interpolated between those of its grid.

    Each method gives (time, ...) arrays, for a `part` of the times.
    """

    domain, advice = "the grid", "To estimate there, fit again with grid=[...]."

    def __init__(self, dataset: xr.Dataset, times: FloatArray) -> None:
        self.dataset, self.times = dataset, times
        self.position = self._locate()

    def _locate(self) -> Position:
        if not self.dataset.sizes["term"]:  # constants have one nominal time
            return locate(np.zeros(1), np.zeros(1, np.intp), np.zeros(len(self.times)))
        return locate(self.dataset["time"].values, self.dataset["segment"].values, self.times)

    def estimate(self, part: slice = slice(None)) -> FloatArray:
        """The curves, then the constants."""
        return self.position.read(joint_arrays(self.dataset)[0], part)

    def covariance(self, part: slice = slice(None)) -> FloatArray:
        return self.position.read(joint_arrays(self.dataset)[1], part)

    def leverage_products(self, part: slice = slice(None)) -> FloatArray:
        return self.position.read(joint_arrays(self.dataset)[2], part)

    def curves(self) -> dict[str, FloatArray]:
        """Each of `CURVE_VARIABLES`: (time, curve)."""
        return {name: self.position.read(self.dataset[name].values.T) for name in CURVE_VARIABLES}


def splines(reading: Reading, part: slice = slice(None), derivative: int = 0) -> FloatArray:
    """A spline fit's B-splines: (time, spline). They are NaN where its curves are."""
    dataset, times = reading.dataset, reading.times[part]
    known = ~np.isnan(locate(_span(dataset), np.zeros(2, np.intp), times).fraction)
    knots, unit = dataset["spline_knots"].values, np.eye(dataset.sizes["spline"])
    return b_splines(knots, unit, np.where(known, times, np.nan), derivative)


class _SplineReading(Reading):
    """The same for splines, which are evaluated exactly, and wherever there are visits."""

    domain, advice = "the range of the response's visits", "Curves are not extrapolated."

    def _locate(self) -> Position:
        nodes = self.dataset["spline_nodes"].values.copy()
        nodes[[0, -1]] = _span(self.dataset)
        return locate(nodes, np.zeros(len(nodes), np.intp), self.times)

    def estimate(self, part: slice = slice(None)) -> FloatArray:
        curves = splines(self, part) @ self.dataset["spline_coefficients"].values.T
        params = self.dataset["params"].values
        return np.hstack([curves, np.broadcast_to(params, (len(curves), len(params)))])

    def covariance(self, part: slice = slice(None)) -> FloatArray:
        basis, dataset = splines(self, part), self.dataset
        half = np.tensordot(basis, dataset["spline_covariance"].values, (1, 1))
        curves = np.einsum("tjkb,tb->tjk", half, basis)
        across = np.tensordot(basis, dataset["spline_param_covariance"].values, (1, 1))
        constants = np.tile(dataset["cov_params"].values, (len(basis), 1, 1))
        return np.block([[curves, across], [across.swapaxes(1, 2), constants]])

    def leverage_products(self, part: slice = slice(None)) -> FloatArray:
        return self.position.read(self.dataset["spline_leverage_products"].values, part)

    def curves(self) -> dict[str, FloatArray]:
        p = self.dataset.sizes["term"]
        counts = self.position.read(self.dataset["spline_n_subjects"].values.T)
        with np.errstate(divide="ignore"):
            return {
                "estimate": self.estimate()[:, :p],
                "se": np.sqrt(np.einsum("tjj->tj", self.covariance())[:, :p].clip(0)),
                "df": 1 / np.einsum("tjj->tj", self.leverage_products())[:, :p],
                "n_subjects": counts.round(),
            }


def read(dataset: xr.Dataset, times: FloatArray) -> Reading:
    return (_SplineReading if "spline_knots" in dataset else Reading)(dataset, times)


def on_grid(dataset: xr.Dataset) -> Reading:
    """The values that the fit stored."""
    return Reading(dataset, dataset["time"].values)


def _written(dataset: xr.Dataset, time: float, others: FloatArray) -> str:
    """`time` closely enough to place it on the grid, and unlike any of `others`."""
    span = float(np.ptp(dataset["time"].values)) or np.inf
    for digits in range(4, 17):
        text = f"{time:.{digits}g}"
        alike = any(other != time and f"{other:.{digits}g}" == text for other in others)
        if not alike and abs(float(text) - time) <= span / 500:
            return text
    return repr(float(time))


def extent(dataset: xr.Dataset, beside: FloatArray | None = None) -> str:
    """The first and the last time of the curves, for a message that also names times `beside`."""
    ends = _span(dataset)
    others = ends if beside is None else np.append(ends, np.unique(beside)[:_SHOWN])
    return " to ".join(_written(dataset, end, others) for end in ends)


def some(dataset: xr.Dataset, times: FloatArray) -> str:
    """A few of `times`, for a message."""
    distinct = np.unique(times)
    others = np.append(_span(dataset), distinct[:_SHOWN])
    return first_few((_written(dataset, time, others) for time in distinct), _SHOWN)


def as_times(times: object) -> FloatArray:
    """A number or a sequence of numbers, as a new array."""
    try:
        given = np.atleast_1d(np.asarray(times))
    except ValueError:
        given = np.array([None])
    if given.ndim > 1 or given.dtype.kind not in "iuf" or not np.isfinite(given).all():
        raise VcasyncError(
            "times must be a finite number or a list of them, on the scale of curves['time']. "
            "Give a date as the time since the origin."
        )
    return given.astype(float)
