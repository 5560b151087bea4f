"""Bias, spread and coverage over the replicates of a study, with their Monte Carlo errors."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from vcasync.errors import VcasyncError
from vcasync.inference.interpolation import locate
from vcasync.studies.grids import all_equal, common_times
from vcasync.studies.simulate import Curve, at
from vcasync.support.arrays import FloatArray

Truth = Mapping[str, Curve | float]


class ReplicateEstimates(TypedDict):
    """What is kept of one fit. `margin` is half the width of the pointwise interval."""

    time: FloatArray  # (time,)
    segment: FloatArray  # (time,)
    curves: dict[str, FloatArray]  # term -> (estimate, se, margin, band's margin, truth; time)
    params: dict[str, FloatArray]  # term -> (estimate, se, margin)


class Outcome(TypedDict):
    """One set of fit options on one data set."""

    estimates: ReplicateEstimates | None
    failure: str
    warnings: list[str]


def true_values(truth: Truth, term: str, time: FloatArray) -> FloatArray:
    """The true curve of `term` at `time`, checked."""
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(at(truth[term], time), dtype=float), time.shape)
    except (TypeError, ValueError) as error:
        raise VcasyncError(
            f"The truth of {term!r} must be a number, or a function that takes an array of times "
            f"and returns a value for each (use np.sin, not math.sin): {error}"
        ) from error
    if not np.isfinite(values).all():
        raise VcasyncError(
            f"The truth of {term!r} is not finite at time {time[~np.isfinite(values)][0]:g}."
        )
    return values


def _ratio(top: FloatArray, bottom: FloatArray) -> FloatArray:
    """The quotient, with NaN where the denominator is not positive."""
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))


def _count(values: FloatArray) -> FloatArray:
    """The number of replicates with a value. Here and below, replicates are the first axis."""
    return np.asarray(np.sum(~np.isnan(values), axis=0))


def _mean(values: FloatArray) -> FloatArray:
    """The mean over the replicates that have a value."""
    return _ratio(np.nansum(values, axis=0), _count(values))


def _sd(values: FloatArray) -> FloatArray:
    """The sample standard deviation over the replicates that have a value."""
    sum_of_squares = np.nansum((values - _mean(values)) ** 2, axis=0)
    return np.sqrt(_ratio(sum_of_squares, _count(values) - 1))


def _mean_and_error(name: str, values: FloatArray) -> dict[str, FloatArray]:
    """The mean over the first axis, without the NaNs, and its Monte Carlo standard error."""
    return {name: _mean(values), f"{name}_mcse": _ratio(_sd(values), np.sqrt(_count(values)))}


def _sd_and_error(name: str, values: FloatArray) -> dict[str, FloatArray]:
    """The standard deviation over the replicates, and its Monte Carlo standard error.

    The error is by the delta method from that of the mean squared deviation. The normal-theory
    formula, sd / sqrt(2(n - 1)), is too small for estimates with heavy tails.
    """
    sd = _sd(values)
    squares = (values - _mean(values)) ** 2
    return {name: sd, f"{name}_mcse": _ratio(_sd(squares), 2 * sd * np.sqrt(_count(values)))}


def _covers(error: FloatArray, margin: FloatArray) -> FloatArray:
    """1 where an interval of half-width `margin` holds the truth, 0 where not, else NaN."""
    return np.where(np.isnan(error + margin), np.nan, np.abs(error) <= margin)


def _pointwise(error: FloatArray, se: FloatArray, margin: FloatArray) -> dict[str, FloatArray]:
    """Bias, empirical SD, mean standard error and coverage, each with its Monte Carlo error.

    The arguments are (replicate, ...): the estimate minus the truth, its standard error, and the
    half-width of its interval. The measures are the usual ones of Morris, White and Crowther
    (2019).
    """
    error = np.where(np.isnan(se), np.nan, error)
    return {
        **_mean_and_error("bias", error),
        **_sd_and_error("sd", error),
        **_mean_and_error("mean_se", se),
        **_mean_and_error("coverage", _covers(error, margin)),
        "n_estimates": _count(error),
    }


def _whole_curve(curve: FloatArray) -> list[float]:
    """Score one replicate's curve over all the times at which it has an estimate.

    `curve` is as in `ReplicateEstimates`. Returns the root average squared error (RASE), the share
    of times that the pointwise intervals cover, whether they cover at all times, whether the band
    does, and the number of times.
    """
    estimate, _, margin, band_margin, truth = curve[:, ~np.isnan(curve[:3]).any(axis=0)]
    if not len(estimate):
        return [np.nan, np.nan, np.nan, np.nan, 0]
    error = np.abs(estimate - truth)
    inside = error <= margin
    in_band = (error <= band_margin).all()
    return [np.sqrt(np.mean(error**2)), inside.mean(), inside.all(), in_band, len(error)]


def _default_times(outcomes: Sequence[Sequence[Outcome]]) -> FloatArray:
    """The grids that stay the same, and a common axis over the typical range of the others."""
    fixed = [np.empty(0)]
    varying = []
    for fit in zip(*outcomes, strict=True):
        grids = [one["estimates"]["time"] for one in fit if one["estimates"]]
        if all_equal(grids):
            fixed += grids[:1]
        else:
            varying += grids
    if varying:
        first, last = np.median([grid[[0, -1]] for grid in varying], axis=0)
        fixed.append(common_times(varying, first, last))
    return np.unique(np.concatenate(fixed))


def score(
    outcomes: Sequence[Sequence[Outcome]],
    labels: Sequence[str],
    truth: Truth,
    times: FloatArray | None,
) -> xr.Dataset:
    """Summarize the performance of each fit over the replicates.

    Parameters
    ----------
    outcomes
        Indexed by replicate and then by fit. At least one must have succeeded.
    labels
        The names of the fits.
    truth
        The true value or curve of each term.
    times
        Where to report the pointwise measures; by default on the fits' grids.

    Returns
    -------
    xarray.Dataset
        As `monte_carlo` describes it.
    """
    first = next(one["estimates"] for row in outcomes for one in row if one["estimates"])
    terms = list(first["curves"])
    params = list(first["params"])
    times = _default_times(outcomes) if times is None else times
    shape = len(outcomes), len(labels)
    at_times = np.full((*shape, len(terms), 3, len(times)), np.nan)
    whole = np.full((5, *shape, len(terms)), np.nan)
    constants = np.full((3, *shape, len(params)), np.nan)
    for row, fit in np.ndindex(shape):
        estimates = outcomes[row][fit]["estimates"]
        if estimates:
            if terms:
                position = locate(estimates["time"], estimates["segment"].astype(int), times)
            for k, term in enumerate(terms):
                curve = estimates["curves"][term]
                at_times[row, fit, k] = position.read(curve[:3].T).T
                whole[:, row, fit, k] = _whole_curve(curve)
            for k, term in enumerate(params):
                constants[:, row, fit, k] = estimates["params"][term]

    curves = np.reshape(
        [true_values(truth, term, times) for term in terms], (len(terms), len(times))
    )
    rase, share_covered, all_covered, in_band, n_times = whole
    values = np.array([truth[term] for term in params], dtype=float)
    estimate, se, margin = np.moveaxis(at_times, 3, 0)
    of_constants = _pointwise(constants[0] - values, constants[1], constants[2])
    groups: dict[tuple[str, ...], Mapping[str, Any]] = {
        ("fit", "term", "time"): _pointwise(estimate - curves, se, margin),
        ("fit", "term"): {
            **_mean_and_error("rase", rase),
            **_sd_and_error("rase_sd", rase),
            **_mean_and_error("mean_coverage", share_covered),
            **_mean_and_error("pointwise_joint_coverage", all_covered),
            **_mean_and_error("band_coverage", in_band),
            "mean_n_times": _mean(n_times),
        },
        ("fit", "param"): {f"param_{name}": array for name, array in of_constants.items()},
        ("term", "time"): {"truth": curves},
        ("param",): {"param_truth": values},
        **_failures_and_warnings(outcomes),
    }
    return xr.Dataset(
        {name: (dims, array) for dims, group in groups.items() for name, array in group.items()},
        {
            "fit": np.array(labels, dtype=str),
            "term": np.array(terms, dtype=str),
            "time": times,
            "param": np.array(params, dtype=str),
            "replicate": np.arange(len(outcomes)),
        },
    )


def _failures_and_warnings(
    outcomes: Sequence[Sequence[Outcome]],
) -> dict[tuple[str, ...], Mapping[str, Any]]:
    """The failures and warnings of each fit, as messages and as counts, by their dimensions."""
    failure = np.array([[one["failure"] for one in row] for row in outcomes], dtype=object).T
    warning = np.array(
        [["\n".join(one["warnings"]) for one in row] for row in outcomes], dtype=object
    ).T
    return {
        ("fit",): {
            "n_failed": (failure != "").sum(axis=1),
            "n_warned": (warning != "").sum(axis=1),
        },
        ("fit", "replicate"): {"failure": failure, "warning": warning},
    }
