"""Standardize columns to a mean of 0 and a standard deviation of 1.

A baseline column gets an ordinary z-score. A column that is measured over time gets a local
z-score, (x − m(t)) / s(t), where m and s² are Nadaraya–Watson (kernel-weighted) estimates of its
mean and variance at time t, from all subjects' rows.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from vcasync.core.timeline import Timeline
from vcasync.data.lookup import tables_with
from vcasync.data.numbers import detection_limit_advice
from vcasync.data.tables import Scaling, Table, Tables
from vcasync.errors import DataError, is_number, warn
from vcasync.estimators.kernel.kernels import KERNELS
from vcasync.estimators.kernel.neighbours import local_means, window_sums
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.wording import counted, listing

_KERNEL = KERNELS["epanechnikov"]
_FEWEST_ROWS = 20
_STRAGGLERS = 0.05  # if a larger share of the rows has no spread, the bandwidth is at fault
_LEAST_WEIGHT = 5  # in rows at the window's centre; with less, no score can reach ±2
_BLOCK_ROWS = 200_000
_PRECISE = 1e-5  # a local variance under this share of the whole has lost digits to cancellation


def _default_width(time: FloatArray, n_subjects: int) -> float:
    """The default bandwidth: twice the interquartile range of `time`, × `n_subjects`^-0.4."""
    interquartile_range = np.ptp(np.quantile(time, [0.25, 0.75]))
    span = 2 * interquartile_range or np.ptp(time) or 1.0
    return float(span * n_subjects**-0.4)


def _widened(time: FloatArray, width: float) -> FloatArray:
    """Each row's bandwidth: `width`, or a nearest-neighbour bandwidth where rows are sparse.

    Where `width` holds fewer than 20 rows of the sorted `time`, the bandwidth is 1.5 times the
    distance to the farthest of the 20 rows around that row.
    """
    count = min(_FEWEST_ROWS, len(time))
    start = np.clip(np.arange(len(time)) - count // 2, 0, len(time) - count)
    # Rows at one time share a width, that of the first of them.
    start = start[np.searchsorted(time, time)]
    reach = np.maximum(time - time[start], time[start + count - 1] - time)
    low, high = _windows(time, np.full(len(time), width))
    return np.where(high - low >= count, width, np.maximum(width, 1.5 * reach))


def _given_widths(time: FloatArray, gap: FloatArray, width: float) -> FloatArray:
    """Each row's bandwidth when the user has chosen one.

    It is widened only at a few stragglers whose window holds a single value, and so has no standard
    deviation. The end of follow-up can cut through a round of visits and leave only its earliest.

    Parameters
    ----------
    time : (row,) array
        Sorted times.
    gap : (row,) array
        The distance in time to the nearest row with another value.
    width : float
        The user's bandwidth.
    """
    no_spread = _has_no_spread(gap, width)
    if 0 < no_spread.mean() <= _STRAGGLERS:
        return np.where(no_spread, _widened(time, width), width)
    return np.full(len(time), width)


def _has_no_spread(gap: FloatArray, widths: float | FloatArray) -> BoolArray:
    """Whether each row's window holds one value only, given its `gap` to another value."""
    return gap >= widths * (1 - 1e-6)


def _sparse_window_warnings(
    column: str, time: FloatArray, widths: FloatArray, width: float
) -> list[str]:
    """Warn of the rows whose window holds too little data at the user's bandwidth.

    Parameters
    ----------
    column : str
        The column's name.
    time : (row,) array
        Sorted times.
    widths : (row,) array
        The bandwidth that each row got.
    width : float
        The bandwidth that the user gave.
    """

    def where(rows: BoolArray) -> str:
        first, last = (f"{t:.4g}" for t in time[rows][[0, -1]])
        when = f"time {first}" if first == last else f"times {first} to {last}"
        return f"{counted(int(rows.sum()), 'row')} at {when}"

    cautions = []
    wider = widths > width
    if wider.any():
        cautions.append(
            f"{column!r} has no spread within {width:.3g} of {where(wider)}, where rows are "
            f"sparse. There it was standardized with a bandwidth of up to {widths.max():.3g}, "
            "against rows at other times, so read the curves there with care."
        )
    if len(time) < _FEWEST_ROWS:
        return cautions
    line = Timeline(np.zeros(len(time), np.intp), time)
    ones = np.ones((1, len(time)))
    weight = window_sums(line, ones, line, widths, _KERNEL, _windows(time, widths))[0]
    thin = ~wider & (weight < _LEAST_WEIGHT - 1e-6)
    if thin.any():
        cautions.append(
            f"The standardized {column!r} is unreliable in {where(thin)}: its mean and standard "
            f"deviation there rest on the weight of fewer than {_LEAST_WEIGHT} rows. Standardize "
            "with a wider bandwidth, or end the follow-up where rows are not sparse."
        )
    return cautions


def _windows(time: FloatArray, widths: FloatArray) -> tuple[IntArray, IntArray]:
    """For each row of sorted `time`, the slice of rows that have weight at its time."""
    reach = widths * _KERNEL.radius
    return np.searchsorted(time, time - reach), np.searchsorted(time, time + reach, side="right")


def _gap_to_other_value(time: FloatArray, values: FloatArray) -> FloatArray:
    """How far each row is, in sorted `time`, from the nearest row with another value."""
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    lengths = np.diff(starts, append=len(time))
    before = np.append(-np.inf, time[starts[1:] - 1])
    after = np.append(time[starts[1:]], np.inf)
    back = time - np.repeat(before, lengths)
    ahead = np.repeat(after, lengths) - time
    return np.asarray(np.minimum(back, ahead))


def _local_scores(time: FloatArray, values: FloatArray, widths: FloatArray) -> FloatArray:
    """Local z-scores (x − m₁) / sqrt(m₂ − m₁²), from the kernel-weighted means of x and x².

    Where the local variance is tiny beside that of the column, m₂ − m₁² loses its digits to
    cancellation. Such a stretch of rows is halved, and centred again on its own median, until it
    does not.

    Parameters
    ----------
    time, values : (row,) array
        Sorted by time, with nothing missing.
    widths : (row,) array
        The bandwidth at each row.

    Returns
    -------
    (row,) array
    """
    low, high = _windows(time, widths)
    scores = np.empty(len(time))
    block = max(_BLOCK_ROWS, 4 * int((high - low).max()))
    stretches = [(i, min(i + block, len(time))) for i in range(0, len(time), block)]
    while stretches:
        start, stop = stretches.pop()
        near = slice(low[start:stop].min(), high[start:stop].max())
        own = slice(start - near.start, stop - near.start)
        x = values[near] - np.median(values[near])
        x /= np.abs(x).max()
        moments = local_means(time[near], np.array([x, x * x]), widths[near], _KERNEL)
        mean, mean_square = moments[:, own]
        variance = mean_square - mean * mean
        scores[start:stop] = (x[own] - mean) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
        imprecise = start + np.flatnonzero(variance < _PRECISE * np.mean(x * x))
        if len(imprecise) and time[start] < time[stop - 1]:
            middle = time[(start + stop) // 2]
            cut = np.searchsorted(time, middle, side="right" if middle == time[start] else "left")
            halves = imprecise[imprecise < cut], imprecise[imprecise >= cut]
            stretches += [(half[0], half[-1] + 1) for half in halves if len(half)]
    return scores


def _numbers(table: Table, column: str) -> FloatArray:
    """A column as floats. One that is text, infinite or constant is refused."""
    where = f"Column {column!r} of table {table.name!r}"
    series = table.frame[column]
    if series.dtype.kind not in "ifb":
        distinct = pd.Series(series.dropna().astype(str).unique())
        odd = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
        raise DataError(
            f"{where} holds {listing(odd if len(odd) else distinct)}, which are not numbers, so "
            "it cannot be standardized. Convert it, or leave it out." + detection_limit_advice(odd)
        )
    values = series.to_numpy(dtype=np.float64)
    infinite = np.flatnonzero(np.isinf(values))
    if len(infinite):
        raise DataError(
            f"{where} is infinite in row {listing(table.labels(infinite[:1]))}. "
            "Correct it, or set it to NaN."
        )
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        raise DataError(f"{where} does not vary, so it cannot be standardized. Leave it out.")
    return values


def _standardized(
    table: Table, column: str, bandwidth: float | None, argument: str, cautions: list[str]
) -> tuple[FloatArray, str]:
    """The z-scores of one `column` of a `table`, and a phrase that says how they were made.

    `bandwidth` is the user's, or None for the default. Warnings are appended to `cautions`.
    """
    values = _numbers(table, column)
    if table.time_column is None:
        return (values - np.nanmean(values)) / np.nanstd(values, ddof=1), "across subjects"
    rows = np.flatnonzero(~np.isnan(values))
    n_subjects = np.count_nonzero(np.diff(table.subject[rows])) + 1
    rows = rows[np.argsort(table.time[rows])]
    time = table.time[rows]
    x = values[rows]
    gap = _gap_to_other_value(time, x)
    if bandwidth is None:
        width = _default_width(time, int(n_subjects))
        widths = _widened(time, width)
    else:
        width = bandwidth
        widths = _given_widths(time, gap, bandwidth)
        cautions += _sparse_window_warnings(column, time, widths, width)
    no_spread = _has_no_spread(gap, widths)
    if no_spread.any():
        raise DataError(
            f"The local standard deviation of {column!r} is zero near time "
            f"{time[no_spread][0]:.6g} (rows affected: {no_spread.sum():,}): it takes one value "
            f"within the bandwidth of {widths[no_spread][0]:.3g}. Use a wider one, such as "
            f"{argument}={1.5 * gap.max():.2g}."
        )
    scores = np.full(len(values), np.nan)
    scores[rows] = _local_scores(time, x, widths)
    wider = ", or wider where rows are sparse" if (widths > width).any() else ""
    return scores, f"locally in time with bandwidth {width:.3g}{wider}"


def _scaling(table: Table, column: str, bandwidth: float | None) -> Scaling:
    """The record of standardizing `column`, by which a prediction checks the scale of new data.

    A column that is standardized again keeps the mean and SD of its raw values.
    """
    width = None if table.time_column is None else bandwidth
    earlier = table.scaling(column)
    if earlier is not None:
        return replace(earlier, bandwidth=width)
    values = table.frame[column].dropna().to_numpy(dtype=np.float64)
    size = np.abs(values).max()  # so that squares neither overflow nor vanish
    values = values / size
    return Scaling(column, width, float(size * values.mean()), float(size * values.std(ddof=1)))


def standardize(
    tables: Tables, columns: tuple[str, ...], bandwidth: float | None, argument: str = "bandwidth"
) -> Tables:
    """Standardize each of `columns` in every one of `tables` that has it.

    `bandwidth` is in the unit of time, or None for the default. The result has a note and a
    `Scaling` for each column, and any warnings are issued here. `argument` is the name by
    which the user gave `bandwidth`, for the advice in an error.
    """
    if bandwidth is not None:
        if not is_number(bandwidth) or not 0 < bandwidth < np.inf:
            raise DataError(
                f"{argument} must be a positive number in the unit of time, not {bandwidth!r}. "
                "Leave it out for the default."
            )
        bandwidth = float(bandwidth)
    frames = {table.name: table.frame.copy(deep=False) for table in tables.every}
    scalings = {}
    for table in tables.every:
        scalings[table.name] = {scaling.column: scaling for scaling in table.standardized}
    notes = list(tables.notes)
    cautions: list[str] = []
    for column in columns:
        for table in tables_with(tables, column):
            frames[table.name][column], how = _standardized(
                table, column, bandwidth, argument, cautions
            )
            scalings[table.name][column] = _scaling(table, column, bandwidth)
            notes.append(f"Column {column!r} of table {table.name!r} was standardized {how}.")
    changed = tables.mapped(
        lambda table: replace(
            table, frame=frames[table.name], standardized=tuple(scalings[table.name].values())
        )
    )
    for caution in cautions:
        warn(caution)
    return replace(changed, notes=tuple(notes), warnings=(*tables.warnings, *cautions))
