"""Standardize columns locally in time, or across subjects."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vcasync.data.lookup import tables_with
from vcasync.data.tables import Scaling, Table, Tables
from vcasync.errors import DataError, is_number
from vcasync.smoothing.kernel.kernels import KERNELS
from vcasync.smoothing.kernel.neighbours import local_means
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import listing

_KERNEL = KERNELS["epanechnikov"]
_FEWEST_ROWS = 20
_BLOCK_ROWS = 200_000
_PRECISE = 1e-5  # a local variance under this share of the whole has lost digits to cancellation


def _default_widths(time: FloatArray, n_subjects: int) -> tuple[float, FloatArray]:
    """span × n^-0.4, and each row's width once sparse stretches of sorted `time` are widened."""
    span = 2 * np.ptp(np.quantile(time, [0.25, 0.75])) or np.ptp(time) or 1.0
    width = float(span * n_subjects**-0.4)
    count = min(_FEWEST_ROWS, len(time))
    start = np.clip(np.arange(len(time)) - count // 2, 0, len(time) - count)
    # Rows at one time share a width, that of the first of them.
    start = start[np.searchsorted(time, time)]
    reach = np.maximum(time - time[start], time[start + count - 1] - time)
    low, high = _windows(time, np.full(len(time), width))
    return width, np.where(high - low >= count, width, np.maximum(width, 1.5 * reach))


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
    back, ahead = time - np.repeat(before, lengths), np.repeat(after, lengths) - time
    return np.asarray(np.minimum(back, ahead))


def _local_scores(time: FloatArray, values: FloatArray, widths: FloatArray) -> FloatArray:
    """(x − m) / sqrt(m₂ − m²) at each row of sorted `time`.

    Where the local spread is tiny beside the column's, the difference cancels. Such a stretch is
    halved and centred again on its own values until it does not.
    """
    low, high = _windows(time, widths)
    scores, block = np.empty(len(time)), max(_BLOCK_ROWS, 4 * int((high - low).max()))
    stretches = [(i, min(i + block, len(time))) for i in range(0, len(time), block)]
    while stretches:
        start, stop = stretches.pop()
        near = slice(low[start:stop].min(), high[start:stop].max())
        own = slice(start - near.start, stop - near.start)
        x = values[near] - np.median(values[near])
        x /= np.abs(x).max()
        mean, square = local_means(time[near], np.array([x, x * x]), widths[near], _KERNEL)[:, own]
        variance = square - mean * mean
        scores[start:stop] = (x[own] - mean) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
        rough = start + np.flatnonzero(variance < _PRECISE * np.mean(x * x))
        if len(rough) and time[start] < time[stop - 1]:
            middle = time[(start + stop) // 2]
            cut = np.searchsorted(time, middle, side="right" if middle == time[start] else "left")
            halves = rough[rough < cut], rough[rough >= cut]
            stretches += [(half[0], half[-1] + 1) for half in halves if len(half)]
    return scores


def _numbers(table: Table, column: str) -> FloatArray:
    where = f"Column {column!r} of table {table.name!r}"
    series = table.frame[column]
    if series.dtype.kind not in "ifb":
        distinct = pd.Series(series.dropna().astype(str).unique())
        odd = distinct[pd.to_numeric(distinct, errors="coerce").isna()]
        raise DataError(
            f"{where} holds {listing(odd if len(odd) else distinct)}, which are not numbers, so "
            "it cannot be standardized. Convert it, or leave it out."
        )
    values = series.to_numpy(dtype=np.float64)
    if len(infinite := np.flatnonzero(np.isinf(values))):
        raise DataError(
            f"{where} is infinite in row {listing(table.labels(infinite[:1]))}. "
            "Correct it, or set it to NaN."
        )
    if np.isnan(values).all() or np.nanmin(values) == np.nanmax(values):
        raise DataError(f"{where} does not vary, so it cannot be standardized. Leave it out.")
    return values


def _standardized(table: Table, column: str, bandwidth: float | None) -> tuple[FloatArray, str]:
    """The new values, and a phrase that says how they were made."""
    values = _numbers(table, column)
    if table.time_column is None:
        return (values - np.nanmean(values)) / np.nanstd(values, ddof=1), "across subjects"
    rows = np.flatnonzero(~np.isnan(values))
    n_subjects = np.count_nonzero(np.diff(table.subject[rows])) + 1
    rows = rows[np.argsort(table.time[rows])]
    time, x = table.time[rows], values[rows]
    if bandwidth is None:
        width, widths = _default_widths(time, int(n_subjects))
    else:
        width, widths = bandwidth, np.full(len(time), bandwidth)
    gap = _gap_to_other_value(time, x)
    if (flat := gap >= widths * (1 - 1e-6)).any():
        raise DataError(
            f"The local standard deviation of {column!r} is zero near time {time[flat][0]:.6g} "
            f"(rows affected: {flat.sum():,}): it takes one value within the bandwidth of "
            f"{widths[flat][0]:.3g}. Use a wider one, such as bandwidth={1.5 * gap.max():.2g}."
        )
    scores = np.full(len(values), np.nan)
    scores[rows] = _local_scores(time, x, widths)
    wider = ", or wider where rows are sparse" if (widths > width).any() else ""
    return scores, f"locally in time with bandwidth {width:.3g}{wider}"


def _scaling(table: Table, column: str, bandwidth: float | None) -> Scaling:
    width = None if table.time_column is None else bandwidth
    if earlier := table.scaling(column):
        return replace(earlier, bandwidth=width)
    values = table.frame[column].dropna().to_numpy(dtype=np.float64)
    size = np.abs(values).max()  # so that squares neither overflow nor vanish
    values = values / size
    return Scaling(column, width, float(size * values.mean()), float(size * values.std(ddof=1)))


def standardize(tables: Tables, columns: tuple[str, ...], bandwidth: float | None) -> Tables:
    """`tables` with each of `columns` standardized in every table that has it."""
    if bandwidth is not None:
        if not is_number(bandwidth) or not 0 < bandwidth < np.inf:
            raise DataError(
                f"bandwidth must be a positive number in the unit of time, not {bandwidth!r}. "
                "Leave it out for the default."
            )
        bandwidth = float(bandwidth)
    frames = {table.name: table.frame.copy(deep=False) for table in tables.every}
    scalings = {table.name: {s.column: s for s in table.standardized} for table in tables.every}
    notes = list(tables.notes)
    for column in columns:
        for table in tables_with(tables, column):
            frames[table.name][column], how = _standardized(table, column, bandwidth)
            scalings[table.name][column] = _scaling(table, column, bandwidth)
            notes.append(f"Column {column!r} of table {table.name!r} was standardized {how}.")
    changed = tables.mapped(
        lambda table: replace(
            table, frame=frames[table.name], standardized=tuple(scalings[table.name].values())
        )
    )
    return replace(changed, notes=tuple(notes))
