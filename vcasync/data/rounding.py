"""Make one time of the times that differ only by rounding.

R and Excel write 15 digits, Stata stores single precision by default, and subtracting an origin
keeps the rounding of the larger numbers. So one visit can have two times, a hair apart. Whatever
asks which of two times came first, or whether they are tied, then gets an arbitrary answer.

Each time gets a bound on its rounding error, and so stands for a short interval. Neighbours whose
intervals share a point are candidates to be one time. But dense continuous times have such
neighbours by chance, so candidates are merged only if there are many more of them than the
slightly wider gaps predict. That is decided within subjects first, and then across the cohort.
Merged times take the value of one of their number, and no other time changes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import pdtrc

from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_DOUBLE_ERROR = 1e-14  # of a number's size: 15 digits, and a few steps of arithmetic
_ORIGIN_RATIO = 20_000  # of an origin that the user may have subtracted, to the spread of the times
_EPOCH_TIMES = 1e6  # times that start past this, as epoch seconds do, had no origin subtracted
_EXACT_IN_SINGLE = 2**24  # whole numbers up to this lose nothing in single precision
_SAMPLE = 100  # values that are examined to tell whether a column was written from single precision
_WIDER_GAPS = np.array([2, 10, 100, 1_000, 10_000])  # in multiples of the tolerance
_MOST_BY_CHANCE = 0.1  # the share of merged neighbours that chance may account for
_LEVEL = 1e-3  # of the test that there are more close neighbours than chance gives


class ClockTimes(NamedTuple):
    """The times of one table, in any order. Every array is (row,)."""

    subject: IntArray  # -1 where the id is missing
    time: FloatArray  # may be NaN
    extra_error: FloatArray | None = None  # beyond that of double precision


class Settled(NamedTuple):
    """The times of each table, once those that differed by rounding are one."""

    times: list[FloatArray]
    n_moved: int  # rows whose time changed
    error: float  # the largest bound on the rounding error of any time


def _has_many_digits(value: float) -> bool:
    return value % 1 != 0 and float(f"{value:.6g}") != value


def _is_written_single(value: float) -> bool:
    """Whether `value` is how pandas, Stata or C would print some single-precision number."""
    single = np.float32(value)
    return value in (float(str(single)), float(f"{single:.8g}"), float(f"{single:.9g}"))


def _sample(values: FloatArray) -> list[float]:
    """Some of the finite `values` that are not whole numbers."""
    spaced = values[:: len(values) // (10 * _SAMPLE) + 1]
    fractional = spaced[np.isfinite(spaced) & (spaced != np.floor(spaced))]
    return list(fractional[:: len(fractional) // _SAMPLE + 1].tolist())


def single_precision_error(column: pd.Series) -> FloatArray | None:
    """A bound on each number's error from having been held in single precision, if any was.

    That is seen from the values, since a float32 column is often converted or written as text on
    its way here. Values such as 12 or 0.5 are the same in any precision, and are no sign of it.

    Returns
    -------
    (row,) array or None
        None if the column shows no sign of single precision.
    """
    if column.dtype.kind != "f":
        return None
    values = column.to_numpy(np.float64)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
        is_single = single == values
        lost_whole_units = column.dtype == np.float32 and (np.abs(values) > _EXACT_IN_SINGLE).any()
        if lost_whole_units or any(map(_has_many_digits, _sample(values[is_single]))):
            steps = 0.5  # to the next single-precision number
        else:
            sample = _sample(values)
            if not (all(map(_is_written_single, sample)) and any(map(_has_many_digits, sample))):
                return None
            is_single = np.isfinite(single)
            steps = 1.0
    step = np.spacing(np.abs(np.where(is_single, single, 0))).astype(np.float64)
    # Arithmetic in single precision adds a step or so. That is not allowed for where a step is a
    # noticeable part of the study, as it is in calendar years.
    arithmetic = np.minimum(1.5 * step, 1e-6 * np.ptp(values[is_single]))
    return np.where(is_single, steps * step + arithmetic, 0.0)


def _spread(distinct: FloatArray) -> float:
    """Twice the interquartile range of sorted `distinct` times, which a stray one cannot sway."""
    lower = (len(distinct) + 2) // 4
    upper = max(len(distinct) - 1 - lower, lower)
    return float(2 * (distinct[upper] - distinct[lower]))


def _double_precision_error(distinct: FloatArray, origin_size: float) -> float:
    """A bound on the error of times that came from doubles, or from text with 15 digits.

    Times since entry, and ages, may be differences of much larger numbers, such as calendar years.
    """
    spread = _spread(distinct)
    size = abs(distinct[len(distinct) // 2]) + spread + 2 * origin_size
    if distinct[0] < _EPOCH_TIMES:
        size += _ORIGIN_RATIO * spread
    return float(_DOUBLE_ERROR * size)


def _exceeds_chance(n_close: int, other_gaps: FloatArray) -> bool:
    """Whether `n_close` gaps within the tolerance are too many for continuous times.

    Between continuous times, short gaps are uniformly distributed. So the `other_gaps`, in
    multiples of the tolerance, give the number within it to expect, and the count is Poisson.
    The highest of the estimates from several ranges of gaps is used.
    """
    counts = np.array([np.count_nonzero(other_gaps < limit) for limit in _WIDER_GAPS])
    expected = (counts / (_WIDER_GAPS - 1)).max()
    if n_close == 0 or expected > _MOST_BY_CHANCE * n_close:
        return False
    return bool(pdtrc(n_close - 1, expected) < _LEVEL)


def _links(time: FloatArray, error: FloatArray, same_group: BoolArray | bool) -> BoolArray:
    """Which neighbours are one time.

    Parameters
    ----------
    time, error : (n,) array
        Times that are distinct and increasing within each group, and bounds on their errors.
    same_group : (n − 1,) array of bool, or True
        Whether each time may be merged with the next.

    Returns
    -------
    (n − 1,) array of bool
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        gap = np.diff(time)
        gap /= error[:-1] + error[1:]
    gap[np.logical_not(same_group)] = np.inf
    # The bounds are generous. Where they admit chance neighbours, much tighter ones may not.
    for share in (1, 1e-2, 1e-4):
        linked = gap < share
        if not linked.any():
            break
        n_close = np.count_nonzero(linked)
        if np.count_nonzero(gap < 2 * share) - n_close > _MOST_BY_CHANCE * n_close:
            continue  # which `_exceeds_chance` would find too, at more cost
        # A chain of neighbours is one time only if that time is within the error of them all.
        members, first = _chains(linked)
        latest_start = np.maximum.reduceat(time[members] - error[members], first)
        earliest_end = np.minimum.reduceat(time[members] + error[members], first)
        n_links = np.diff(first, append=len(members)) - 1
        linked[linked] = np.repeat(latest_start <= earliest_end, n_links)
        wider = gap[~linked & (gap < share * _WIDER_GAPS[-1])] / share
        if _exceeds_chance(int(linked.sum()), wider):
            return linked
    return np.zeros(len(gap), dtype=bool)


def _chains(linked: BoolArray) -> tuple[IntArray, IntArray]:
    """The positions that are `linked` to a neighbour, and where among those each chain starts."""
    to_previous = np.append(False, linked)
    members = np.flatnonzero(to_previous | np.append(linked, False))
    return members, np.flatnonzero(~to_previous[members])


def _representatives(
    codes: IntArray, linked: BoolArray, preferences: Sequence[FloatArray | BoolArray | IntArray]
) -> IntArray:
    """`codes`, with those of each `linked` chain replaced by the one that is preferred.

    `preferences` are indexed by code. The lowest value of the first wins, and the later ones
    break ties.
    """
    if not linked.any():
        return codes
    members, first = _chains(linked)
    size = np.diff(first, append=len(members))
    chain = np.repeat(np.arange(len(first)), size)
    own = codes[members]
    best_first = np.lexsort([*(key[own] for key in reversed(preferences)), chain])
    chosen = codes.copy()
    chosen[members] = own[best_first[first]][chain]
    return chosen


def _merged(
    subject: IntArray, time: FloatArray, error: FloatArray, is_rough: BoolArray, n_leading: int
) -> FloatArray:
    """The times with those that differ by rounding merged, within subjects and then across them.

    Parameters
    ----------
    subject, time, error : (row,) array
        The rows of all tables, with nothing missing, and the bound on each time's error.
    is_rough : (row,) array of bool
        The rows whose times give way to any other. After that, the time that is kept is a round
        number, then one of the first `n_leading` rows, and then the most frequent.
    """
    distinct, code, count = np.unique(time, return_inverse=True, return_counts=True)
    n = len(distinct)
    least_error = np.full(n, np.inf)
    np.minimum.at(least_error, code, error)
    only_rough = np.bincount(code[~is_rough], minlength=n) == 0
    with np.errstate(all="ignore"):
        decimals = np.clip(5 - np.floor(np.log10(_spread(distinct))), 0, 12)
        not_round = np.round(distinct, int(decimals)) != distinct
    not_leading = np.bincount(code[:n_leading], minlength=n) == 0
    preferences = (only_rough, not_round, not_leading, -count)

    visits, visit_of_row = np.unique(subject.astype(np.int64) * n + code, return_inverse=True)
    visit_subject, visit_code = np.divmod(visits, n)
    linked = _links(distinct[visit_code], least_error[visit_code], np.diff(visit_subject) == 0)
    code = _representatives(visit_code, linked, preferences)[visit_of_row]

    in_use = np.flatnonzero(np.bincount(code, minlength=n))
    linked = _links(distinct[in_use], least_error[in_use], True)
    kept = np.arange(n)
    kept[in_use] = _representatives(in_use, linked, preferences)
    return np.asarray(distinct[kept[code]])


def _may_need_merging(
    subject: IntArray, time: FloatArray, distinct: FloatArray, error: float
) -> bool:
    """A quick look that spares clean data the work, where all times have the same `error`."""
    is_close = np.diff(distinct) < 2 * error
    if not is_close.any():
        return False
    suspects = distinct[_chains(is_close)[0]]
    rows = np.flatnonzero(pd.Series(time, copy=False).isin(suspects))
    rows = rows[np.lexsort((time[rows], subject[rows]))]
    gap = np.diff(time[rows])
    if ((np.diff(subject[rows]) == 0) & (gap > 0) & (gap < 2 * error)).any():
        return True
    return bool(_links(distinct, np.full(len(distinct), error), True).any())


def settle_times(
    clocks: Sequence[ClockTimes], origin_size: float = 0.0, error: float | None = None
) -> Settled:
    """Merge the times that differ only by rounding, within and across `clocks`.

    Parameters
    ----------
    clocks : list of ClockTimes
        The response's comes first, since its times are preferred.
    origin_size : float
        The typical size of an origin that has been subtracted from the times.
    error : float, optional
        A bound on the error of any time, where that is known, as it is for dates. By default, it
        is that of numbers with 15 digits.
    """
    subject = np.concatenate([clock.subject for clock in clocks])
    time = np.concatenate([clock.time for clock in clocks])
    is_known = ~np.isnan(time) & (subject >= 0)
    unchanged = [clock.time for clock in clocks]
    if not is_known.any():
        return Settled(unchanged, 0, 0.0)
    known = slice(None) if is_known.all() else is_known
    subject = subject[known]
    given = time[known]
    ordered = np.sort(given)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    if error is None:
        error = _double_precision_error(distinct, origin_size)
    all_double = all(clock.extra_error is None for clock in clocks)
    if all_double and not _may_need_merging(subject, given, distinct, error):
        return Settled(unchanged, 0, error)

    extras = [np.zeros(len(c.time)) if c.extra_error is None else c.extra_error for c in clocks]
    extra = np.concatenate(extras)[known]
    # Two whole numbers are two times, however large they are.
    errors = np.where(given == np.floor(given), min(error, 0.25), error) + extra
    n_leading = int(is_known[: len(clocks[0].time)].sum())
    merged = _merged(subject, given, errors, extra > 0, n_leading)
    n_moved = int(np.count_nonzero(merged != given))
    time[known] = merged
    edges = np.cumsum([len(clock.time) for clock in clocks])[:-1]
    return Settled(np.split(time, edges), n_moved, float(errors.max()))


def settle_against(new: ClockTimes, settled: Sequence[ClockTimes], error: float) -> FloatArray:
    """The `new` times, merged with each other and with `settled` ones that must stay as they are.

    `error` is the bound that `settle_times` gave for the latter.
    """
    known = ~np.isnan(new.time)
    own_error = np.full(len(new.time), 2 * error)
    if new.extra_error is not None:
        own_error += new.extra_error
    subject = np.concatenate([*(clock.subject for clock in settled), new.subject[known]])
    time = np.concatenate([*(clock.time for clock in settled), new.time[known]])
    n_settled = len(time) - int(known.sum())
    errors = np.append(np.zeros(n_settled), own_error[known])
    is_new = np.arange(len(time)) >= n_settled
    result = new.time.copy()
    result[known] = _merged(subject, time, errors, is_new, n_settled)[n_settled:]
    return result


def rounding_notes(n_moved: int) -> list[str]:
    """The note on the rows whose times were merged with others, if there are any."""
    if not n_moved:
        return []
    return [
        f"Some times differed from others only by rounding (rows: {n_moved:,}). "
        "They count as the same time."
    ]
