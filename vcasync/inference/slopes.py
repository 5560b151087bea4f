"""The slope of a curve that is known on a grid, and the periods in which a band excludes zero."""

from collections.abc import Iterator

import numpy as np

from vcasync.inference.curve import Curve
from vcasync.support.arrays import FloatArray, IntArray

_FLAT = 1e-6  # of the error of a curve's value, over the length of its stretch


def _stretches(labels: IntArray, segment: IntArray) -> list[IntArray]:
    """The positions of each run of one label other than zero that has no gap."""
    breaks = np.flatnonzero((np.diff(labels) != 0) | (np.diff(segment) != 0)) + 1
    return [run for run in np.split(np.arange(len(labels)), breaks) if labels[run[0]]]


def slope_on_grid(curve: Curve, segment: IntArray) -> Curve:
    """Differences between neighbouring times, with errors from the same differences of the draws.

    It is NaN at a time without a neighbour, and beside a stretch where every draw is flat: that
    rests on one visit time, and says nothing of change.
    """
    estimate = np.full(len(curve.time), np.nan)
    draws = np.full(curve.draws.shape, np.nan)
    for run in _stretches(curve.identified.astype(np.intp), segment):
        if len(run) < 2:
            continue
        time = curve.time[run]
        steepest = np.abs(np.diff(curve.draws[:, run], axis=1)).max(axis=0) / np.diff(time)
        step_varies = steepest * np.ptp(time) > _FLAT * np.median(curve.se[run])
        # A time needs the steps on both of its sides to vary. An end has only one.
        padded = np.pad(step_varies, 1, "edge")
        has_slope = padded[1:] & padded[:-1]
        estimate[run] = np.where(has_slope, np.gradient(curve.estimate[run], time), np.nan)
        draws[:, run] = np.where(has_slope, np.gradient(curve.draws[:, run], time, axis=1), np.nan)
    df = 1 / (1 / curve.df + 1 / len(draws))  # the error is itself estimated from the draws
    return Curve(curve.time, estimate, np.sqrt(np.mean(draws**2, axis=0)), df, draws)


def signed_periods(
    time: FloatArray, segment: IntArray, lower: FloatArray, upper: FloatArray
) -> Iterator[tuple[float, float, int]]:
    """The first time, the last time and the sign of each stretch where a band excludes zero.

    All four arguments are (time,). `segment` changes at each gap, and no stretch crosses one.
    """
    sign = (lower > 0).astype(np.intp) - (upper < 0)
    for run in _stretches(sign, segment):
        yield float(time[run[0]]), float(time[run[-1]]), int(sign[run[0]])
