"""Curves that are made from a fit's coefficients: sums of them, and means on their own scale."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from vcasync.core.families import Family
from vcasync.estimates import grid
from vcasync.estimates.fitted import Fitted
from vcasync.inference.combination import combine
from vcasync.support.arrays import FloatArray

Values = dict[str, FloatArray]  # each of `grid.CURVE_VARIABLES`: (time, curve)


@dataclass(frozen=True, eq=False, kw_only=True)
class Derived(Fitted):
    """Curves that are worked out afresh from their `source` at any time, and not interpolated."""

    source: xr.Dataset
    evaluate: Callable[[grid.Reading], Values]

    def read(self, times: FloatArray) -> tuple[grid.Reading, Values]:
        reading = grid.read(self.source, times)
        return reading, self.evaluate(reading)


@dataclass(frozen=True, eq=False, kw_only=True)
class Means(Fitted):
    """Mean responses. Their errors are by the delta method, and their bands are those of `link`."""

    link: Derived
    family: Family

    @classmethod
    def of_link(cls, link: Derived, family: Family, caption: str) -> "Means":
        dataset, linear = link.dataset, link.dataset["estimate"].values
        changed = _through(family, linear, dataset["se"].values)
        changed["draws"] = family.slope(linear) * dataset["draws"].values
        dataset = dataset.assign({key: (dataset[key].dims, v) for key, v in changed.items()})
        return cls(
            dataset, link.metadata, link.names, (), "mean", caption, link=link, family=family
        )

    def read(self, times: FloatArray) -> tuple[grid.Reading, Values]:
        reading, values = self.link.read(times)
        return reading, values | _through(self.family, values["estimate"], values["se"])

    def limits(
        self,
        name: str,
        alpha: float,
        kind: str,
        exponentiate: bool,
        times: FloatArray | None = None,
    ) -> FloatArray:
        linear = self.link.limits(name, alpha, kind, False, times)
        return self.scaled(mean_limits(self.family, linear), exponentiate)


def mean_response(family: Family, linear: FloatArray) -> FloatArray:
    """The inverse link, in a new array that keeps NaN as NaN."""
    with np.errstate(all="ignore"):
        return np.where(np.isnan(linear), np.nan, family.mean(linear))


def mean_limits(family: Family, linear: FloatArray) -> FloatArray:
    """(estimate, lower, upper; point) on the link's scale, as the same on the response's."""
    estimate, *ends = mean_response(family, linear)
    lower, upper = np.minimum(*ends), np.maximum(*ends)
    # A power link turns, or has a pole, at zero. A band that reaches it is open on that side.
    if family.link_name in ("inversepower", "inversesquared", "sqrt", "power"):
        reaches = (linear[1] <= 0) & (linear[2] > 0)
        edge, inner = mean_response(family, np.zeros(1)), ends[1]
        lower = np.where(reaches, np.minimum(edge, inner), lower)
        upper = np.where(reaches, np.maximum(edge, inner), upper)
    return np.array([estimate, lower, upper])


def _through(family: Family, linear: FloatArray, se: FloatArray) -> Values:
    return {"estimate": mean_response(family, linear), "se": np.abs(family.slope(linear)) * se}


def combined(fit: Fitted, reading: grid.Reading, weights: FloatArray) -> Values:
    """The one curve a(t)′θ(t), given (time, coefficient) weights.

    A coefficient without any weight may be NaN.
    """
    used = np.flatnonzero(np.nan_to_num(weights).any(axis=0))
    combination = combine(
        weights[:, used],
        reading.estimate()[:, used],
        reading.covariance()[:, used][:, :, used],
        reading.leverage_products()[:, used][:, :, used],
    )
    counts = np.full(len(weights), float(fit.metadata["n_subjects"]))
    if len(curves := used[used < len(fit.names.curves)]):
        behind = reading.curves()["n_subjects"][:, curves]
        counts = behind.min(axis=1)
        if fit.names.curves[curves[0]] == "Intercept":
            # A group's difference counts the reference group too, which cancels in their sum.
            extra = behind - behind[:, :1]
            is_sum = np.isclose(weights[:, curves], weights[:, curves[:1]], equal_nan=True).all(0)
            if len(groups := np.flatnonzero(is_sum & (extra > 0).any(axis=0))) == 1:
                counts = extra[:, groups[0]]
    return {key: v[:, None] for key, v in {**vars(combination), "n_subjects": counts}.items()}


def combined_draws(fit: Fitted, weights: FloatArray) -> FloatArray:
    """The draws of `combined`, on the grid: (draw, time)."""
    p, draws = len(fit.names.curves), np.zeros((fit.n_draws, len(weights)))
    for j in np.flatnonzero(np.nan_to_num(weights).any(axis=0)):
        own = fit.dataset["draws"].values[:, j] if j < p else fit.dataset["param_draws"].values
        draws += weights[:, j] * (own if j < p else own[:, [j - p]])
    return draws


def side_by_side(curves: Sequence[Values]) -> Values:
    return {key: np.hstack([curve[key] for curve in curves]) for key in grid.CURVE_VARIABLES}


def curve_dataset(
    fit: Fitted,
    names: Sequence[str],
    times: FloatArray,
    values: Mapping[str, FloatArray],
    draws: Sequence[FloatArray],
) -> xr.Dataset:
    """New curves on the grid of `fit`, or at `times` if it has none."""
    source = fit.dataset
    variables: dict[str, Any] = {key: (("term", "time"), v.T) for key, v in values.items()}
    variables["n_subjects"] = (("term", "time"), values["n_subjects"].T.astype(np.intp))
    variables["draws"] = (("draw", "term", "time"), np.stack(draws, axis=1))
    variables |= {key: source[key] for key in ("visit_time", "visit_count") if key in source}
    segment = source["segment"].values if fit.names.curves else np.zeros(len(times), np.intp)
    coordinates = {"term": np.array(names, object), "time": times, "segment": ("time", segment)}
    return xr.Dataset(variables, coordinates)
