"""Which rows fall in each time's window, for the subjects seen there on every clock."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcasync.smoothing.grid import MIN_SUBJECTS
from vcasync.smoothing.kernel.kernels import Smoother
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, batches, ranges, sum_runs
from vcasync.support.limits import require_memory
from vcasync.support.progress import track
from vcasync.support.timeline import Timeline

_ROUNDING = 1e-9
_BATCH = 2**20  # numbers held for one batch of times: large enough to amortize, small for cache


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
) -> Iterator[Windows]:
    """The windows at `times`, in batches.

    The caller says how many numbers it will hold for each cell, each time, and each tuple of
    rows (one from every clock), so that a batch stays small.
    """
    widths = smoother.widths_at(times)
    starts, counts = [], []
    for timeline, radius in zip(timelines, smoother.kernel.radius * widths, strict=True):
        start = np.searchsorted(timeline.by_time[1], times - radius, side="left")
        starts.append(start)
        counts.append(np.searchsorted(timeline.by_time[1], times + radius, side="right") - start)
    visits = np.array(counts) / n_subjects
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
        offsets = np.arange(part.stop - part.start + 1) * n_subjects
        found = []
        seen = None
        for timeline, start, count in zip(timelines, starts, counts, strict=True):
            rank = ranges(start[part], count[part])
            key = np.repeat(offsets[:-1], count[part])
            key += timeline.by_time[2][rank]
            if seen is not None:
                keep = np.flatnonzero(seen[key])
                rank, key = rank[keep], key[keep]
            seen = np.zeros(offsets[-1], bool)
            seen[key] = True
            found.append((rank, key))
        assert seen is not None
        cell_key = np.flatnonzero(seen)
        cell_of[cell_key] = np.arange(len(cell_key))
        bounds = np.searchsorted(cell_key, offsets)

        entries = []
        for clock, (timeline, (rank, key)) in enumerate(zip(timelines, found, strict=True)):
            if clock < len(timelines) - 1:
                keep = np.flatnonzero(seen[key])
                rank, key = rank[keep], key[keep]
            # Keys rise from one time to the next, which is all that this search needs.
            count = np.diff(np.searchsorted(key, offsets))
            lag = timeline.by_time[1][rank] - np.repeat(times[part], count)
            lag /= np.repeat(widths[clock, part], count)
            row, weight = timeline.by_time[0][rank], smoother.kernel(lag)
            if clock == 0 and weights is not None:
                weight *= weights[row]
            entries.append(Entries(row, cell_of[key].astype(np.intp), lag, weight))
        subject = cell_key - np.repeat(offsets[:-1], np.diff(bounds))
        yield Windows(part, bounds, subject, tuple(entries))


class Support(NamedTuple):
    """How much data each time has around it: (time,)."""

    effective: FloatArray  # the effective number of subjects, (Σ wᵢ)² / Σ wᵢ²
    imbalance: FloatArray  # the mean lag in standard deviations, on the clock where it is largest

    @property
    def is_thin(self) -> BoolArray:
        return self.effective < MIN_SUBJECTS * (1 - _ROUNDING)

    def is_lopsided(self, limit: float = 1.0) -> BoolArray:
        """Whether the time lies so far to one side of its data that the fit extrapolates."""
        return self.imbalance > limit + _ROUNDING


def support(batch: Windows) -> Support:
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
