"""Which rows fall in each time's window, for the subjects seen there on every clock."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcasync.core.grid import MIN_SUBJECTS
from vcasync.core.timeline import Timeline
from vcasync.estimators.kernel.kernels import Smoother
from vcasync.support.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    batches,
    ranges,
    sum_runs,
)
from vcasync.support.limits import require_memory
from vcasync.support.progress import track

_ROUNDING = 1e-9
_BATCH = 2**20  # numbers held for one batch of times: large enough to amortize, small for cache
_MANY_ROWS = 20_000
_MOST_SLOTS = 100  # each takes a byte for every subject
_FEW = 0.4  # of the rows: if more are left, sifting does not pay


@dataclass(frozen=True)
class Entries:
    """The rows of one clock in a batch of windows; a row appears once per window."""

    row: IntArray  # (entry,)
    cell: IntArray  # (entry,)
    lag: FloatArray  # (entry,) in bandwidths
    weight: FloatArray  # (entry,)


@dataclass(frozen=True)
class Windows:
    """A batch of times. A cell is a (time, subject) with data on every clock, in that order."""

    times: slice
    bounds: IntArray  # (time + 1,) each time's cells
    subject: IntArray  # (cell,)
    entries: tuple[Entries, ...]  # (clock,)

    @property
    def cell_time(self) -> IntArray:
        """The position of each cell's time within the batch: (cell,)."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def rows(self, chosen: BoolArray) -> list[IntArray]:
        """By clock, the rows in the windows of the `chosen` times."""
        if chosen.all():
            return [entries.row for entries in self.entries]
        cells = chosen[self.cell_time]
        return [entries.row[cells[entries.cell]] for entries in self.entries]

    def total(self, clock: int, values: FloatArray | BoolArray) -> FloatArray:
        """Sum one clock's entries within each cell."""
        sums = np.bincount(self.entries[clock].cell, values, len(self.subject))
        return sums.astype(np.float64, copy=False)


def _partnered(
    timelines: Sequence[Timeline], n_subjects: int, reach: float
) -> list[IntArray] | None:
    """By clock, a few rows that include all with a partner within `reach` on every other clock.

    None if they would not be few. Time is cut into slots so long that partners are in the same
    one, or in neighbours.
    """
    fewest = min(len(timeline.time) for timeline in timelines)
    if len(timelines) == 1 or fewest < _MANY_ROWS:
        return None
    first = min(timeline.time.min() for timeline in timelines)
    span = max(timeline.time.max() for timeline in timelines) - first
    n_slots = int(min(0.99 * span / reach, _MOST_SLOTS))
    if 3 * fewest > _FEW * n_slots * n_subjects:  # even by chance, many would have one
        return None
    slots = []
    for timeline in timelines:
        slots.append(((timeline.time - first) * (n_slots / span)).astype(np.intp))
        slots[-1] += timeline.subject * (n_slots + 1)
    rows = []
    for clock, own in enumerate(slots):
        other = slots[clock - 1]
        # Mark each slot of the other clock and both of its neighbours, all shifted up by one.
        near = np.zeros(n_subjects * (n_slots + 1) + 2, bool)
        near[other] = near[1:][other] = near[2:][other] = True
        rows.append(np.flatnonzero(near[1:][own]))
    return rows if sum(map(len, rows)) <= _FEW * sum(map(len, slots)) else None


def _by_time(timeline: Timeline, rows: IntArray | None) -> tuple[IntArray, FloatArray, IntArray]:
    """`Timeline.by_time`, of only `rows` if they are given."""
    if rows is None:
        return timeline.by_time
    order, time, subject = Timeline(timeline.subject[rows], timeline.time[rows]).by_time
    return rows[order], time, subject


def windows(
    timelines: Sequence[Timeline],
    n_subjects: int,
    weights: FloatArray | None,
    smoother: Smoother,
    times: FloatArray,
    *,
    per_cell: int = 1,
    per_time: int = 0,
    per_tuple: int = 0,
    sift: bool = False,
) -> Iterator[Windows]:
    """The windows at `times`, in batches.

    Parameters
    ----------
    timelines : sequence of Timeline
        The visits on each clock, with the response's first.
    n_subjects : int
        The number of subjects.
    weights : (response row,) array or None
        Sampling weights, which multiply the kernel's.
    smoother : Smoother
        The kernel, and each clock's bandwidth.
    times : (time,) array
        The centres of the windows.
    per_cell, per_time, per_tuple : int
        How many numbers the caller will hold for each cell, each time, and each tuple of rows
        (one from every clock), so that a batch stays small.
    sift : bool
        Narrow windows on a large cohort pair few rows. Sifting finds those first, so that no other
        is sorted or looked at. It is for a single pass: many passes do better to share one sort of
        every row.
    """
    widths = smoother.widths_at(times)
    reach = 2 * smoother.kernel.radius * smoother.widths.max()
    sifted = _partnered(timelines, n_subjects, reach) if sift else None
    clocks = [_by_time(line, sifted[c] if sifted else None) for c, line in enumerate(timelines)]
    starts = []
    counts = []
    for (_, time, _), radius in zip(clocks, smoother.kernel.radius * widths, strict=True):
        start = np.searchsorted(time, times - radius, side="left")
        starts.append(start)
        counts.append(np.searchsorted(time, times + radius, side="right") - start)
    # Cells are foreseen as if the clocks were independent, which holds only of all their rows.
    n_rows = np.array([len(timeline.time) for timeline in timelines])
    n_sifted = np.array([len(order) for order, _, _ in clocks])
    visits = np.array(counts) * (n_rows / n_sifted.clip(1))[:, None] / n_subjects
    cells = n_subjects * np.minimum(visits, 1).prod(axis=0)
    tuples = n_subjects * visits.prod(axis=0)
    cost = per_cell * cells + per_tuple * tuples + 4 * np.sum(counts, axis=0) + per_time
    require_memory(
        32 * cost.max(initial=0), "One window", "Use a smaller bandwidth or fewer terms."
    )
    parts = batches(cost + n_subjects / 4, _BATCH)
    longest = max((part.stop - part.start for part in parts), default=0)
    cell_of = np.empty(longest * n_subjects, np.int32)

    for part in track(parts, "Fitting"):
        # A (time, subject) has the key time × n_subjects + subject. Each clock keeps only the keys
        # that the clocks before it have, so those of the last clock are the cells.
        offsets = np.arange(part.stop - part.start + 1) * n_subjects
        found = []
        seen = None
        for (_, _, subject), start, count in zip(clocks, starts, counts, strict=True):
            rank = ranges(start[part], count[part])
            key = np.repeat(offsets[:-1], count[part])
            key += subject[rank]
            if seen is not None:
                keep = np.flatnonzero(seen[key])
                rank = rank[keep]
                key = key[keep]
            seen = np.zeros(offsets[-1], bool)
            seen[key] = True
            found.append((rank, key))
        assert seen is not None
        cell_key = np.flatnonzero(seen)
        cell_of[cell_key] = np.arange(len(cell_key))
        bounds = np.searchsorted(cell_key, offsets)

        entries = []
        for clock, ((order, time, _), (rank, key)) in enumerate(zip(clocks, found, strict=True)):
            if clock < len(timelines) - 1:
                keep = np.flatnonzero(seen[key])
                rank = rank[keep]
                key = key[keep]
            # Keys rise from one time to the next, which is all that this search needs.
            count = np.diff(np.searchsorted(key, offsets))
            lag = time[rank] - np.repeat(times[part], count)
            lag /= np.repeat(widths[clock, part], count)
            row = order[rank]
            weight = smoother.kernel(lag)
            if clock == 0 and weights is not None:
                weight *= weights[row]
            entries.append(Entries(row, cell_of[key].astype(np.intp), lag, weight))
        subject = cell_key - np.repeat(offsets[:-1], np.diff(bounds))
        yield Windows(part, bounds, subject, tuple(entries))


class Support(NamedTuple):
    """How much data each time has around it: (time,)."""

    effective: FloatArray  # Kish's effective number of subjects, (Σ wᵢ)² / Σ wᵢ²
    imbalance: FloatArray  # the mean lag in standard deviations, on the clock where it is largest

    @property
    def is_thin(self) -> BoolArray:
        """Whether too few subjects effectively have data for a reliable interval."""
        return self.effective < MIN_SUBJECTS * (1 - _ROUNDING)

    def is_lopsided(self, limit: float = 1.0) -> BoolArray:
        """Whether the time lies so far to one side of its data that the fit extrapolates."""
        return self.imbalance > limit + _ROUNDING


def support(batch: Windows) -> Support:
    """The effective number of subjects in each window, and how far they lie to one side."""
    totals = [batch.total(c, entries.weight) for c, entries in enumerate(batch.entries)]
    weight = np.prod(totals, axis=0)
    total, squares = sum_runs(np.array([weight, weight * weight]), batch.bounds)
    total[total == 0] = np.nan
    imbalance = np.zeros(len(total))
    cell_time = batch.cell_time
    for entries, own in zip(batch.entries, totals, strict=True):
        time = cell_time[entries.cell]
        lagged = (weight / own)[entries.cell] * entries.weight * entries.lag
        mean = np.bincount(time, lagged, len(total)) / total
        variance = np.bincount(time, lagged * entries.lag, len(total)) / total - mean**2
        # The floor keeps visits tied at the time itself, whose lag and spread are rounding.
        imbalance = np.fmax(imbalance, np.abs(mean) / np.sqrt(np.maximum(variance, 1e-16)))
    return Support(np.nan_to_num(total**2 / squares), imbalance)
