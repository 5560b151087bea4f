"""The grid times that the windows support, and what to say of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vcasync.core.design import Design
from vcasync.core.timeline import Timeline, position
from vcasync.estimators.kernel.kernels import Smoother
from vcasync.estimators.kernel.regression import Selection
from vcasync.estimators.kernel.windows import support, windows
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.wording import counted

_STRAY = 0.05  # the share of a window's visits, on each side, that is too few to fill a hole
# Evenly spread visits give 1.9 in the interior, and 7 at the very end of the data.
_MAX_INFLATION = 10.0
_REACH = 3.0  # bandwidths; the Gaussian kernel has no end, but 1% of its weight there
_SAMPLES = (2_000, 6_000, 20_000, 100_000)  # subjects


@dataclass(frozen=True)
class Grid:
    """The times that were considered, and which of them are kept."""

    start: FloatArray  # (time,) all that were considered
    keep: BoolArray  # (time,)
    is_given: bool = False  # by the user, so that none may be dropped
    holes: FloatArray = field(default_factory=lambda: np.zeros(0))  # see `empty_between`

    @classmethod
    def given(cls, times: FloatArray) -> "Grid":
        return cls(times, np.ones(len(times), bool), is_given=True)

    @property
    def times(self) -> FloatArray:
        return self.start[self.keep]

    @property
    def segment(self) -> IntArray:
        """A number for each kept time, which rises at each gap."""
        index = np.flatnonzero(self.keep)
        breaks = np.diff(index, prepend=index[:1]) > 1
        breaks[np.searchsorted(self.times, self.holes)] = True
        return np.cumsum(breaks)

    def narrowed(self, keep: BoolArray) -> "Grid":
        """The grid with only some of its kept times."""
        mask = self.keep.copy()
        mask[self.keep] = keep
        return replace(self, keep=mask)


def supported(selections: Sequence[Selection], times: FloatArray, factor: float = 1.0) -> BoolArray:
    """The times that enough subjects surround, at `factor` times each pilot bandwidth."""
    keep = np.ones(len(times), bool)
    for selection in selections:
        design, smoother = selection.regression.arrange(
            selection.regression.design, selection.pilot.scaled(factor)
        )
        timelines = [clock.timeline for clock in design.clocks]
        for batch in windows(timelines, design.n_subjects, design.weights, smoother, times):
            found = support(batch)
            keep[batch.times] &= ~(found.is_thin | found.is_lopsided())
    return keep


def surrounded(design: Design, smoother: Smoother, times: FloatArray) -> BoolArray:
    """The times that lie in no hole wider than the bandwidth, on any clock.

    A window that just reaches two bunches of visits looks balanced from between them, but its
    estimate is an average of the two, with a bias that the standard error does not show.
    """
    keep = np.ones(len(times), bool)
    for clock, width in zip(design.clocks, smoother.widths_at(times), strict=True):
        ordered = clock.timeline.by_time[1]
        first, last = np.searchsorted(ordered, [times - width, times + width])
        middle = (np.searchsorted(ordered, times) + np.searchsorted(ordered, times, "right")) // 2
        # The hole runs between the nearest visits on each side, once a few strays are passed over.
        strays = 1 + (_STRAY * (last - first)).astype(np.intp)
        before, after = np.take(ordered, [middle - strays, middle + strays - 1], mode="clip")
        keep &= after - before <= width
    return keep


def _filled(timelines: Sequence[Timeline], smoother: Smoother) -> tuple[FloatArray, FloatArray]:
    """The starts and ends of the stretches of time whose windows hold someone on every clock."""
    reach = min(smoother.kernel.radius, _REACH)
    radii = [reach * smoother.widths_at(line.time)[c] for c, line in enumerate(timelines)]
    starts = []
    ends = []
    for own, radius in zip(timelines, radii, strict=True):
        # From when a visit enters the window, until the subject's latest on any clock leaves.
        start = own.time - radius
        end = own.time + radius
        for other, other_radius in zip(timelines, radii, strict=True):
            if other is not own:
                entering = Timeline(other.subject, other.time - other_radius)
                row = position(entering, own.subject, start, after=True) - 1
                leaves = np.append(other.time + other_radius, -np.inf)[row]
                is_theirs = np.append(other.subject, -1)[row] == own.subject
                end = np.minimum(end, np.where(is_theirs, leaves, -np.inf))
        starts.append(start[start <= end])
        ends.append(end[start <= end])
    # Merge the intervals that overlap.
    start = np.sort(np.concatenate(starts))
    end = np.sort(np.concatenate(ends))
    opens_stretch = start > np.append(-np.inf, end[:-1])
    closes_stretch = end < np.append(start[1:], np.inf)
    return start[opens_stretch], end[closes_stretch]


def empty_between(design: Design, smoother: Smoother, grid: Grid) -> FloatArray:
    """A time with an empty window, in each hole between neighbouring times that have data."""
    times = grid.times
    neighbours = np.diff(grid.segment) == 0
    strides = [1 + design.n_subjects // size for size in _SAMPLES]  # a sample clears most
    for stride in dict.fromkeys((*strides, 1)):
        sample = np.arange(0, design.n_subjects, stride)
        starts, ends = _filled([clock.timeline.of(sample) for clock in design.clocks], smoother)
        stretch = np.searchsorted(starts, times, side="right") - 1
        has_data = times <= np.append(ends, -np.inf)[stretch]
        if has_data.all() and not np.diff(stretch)[neighbours].any():
            return np.zeros(0)
    holes = (ends[:-1] + starts[1:]) / 2
    between = np.r_[False, neighbours & has_data[:-1] & has_data[1:], False]
    return np.asarray(holes[between[np.searchsorted(times, holes)]])


def determined(design: Design, smoother: Smoother, times: FloatArray) -> BoolArray:
    """The times at which the polynomial's level has a mild variance inflation factor.

    Between two bunches of visits, a window can be full and balanced and still say nothing about
    the curvature, which is then read off the few days that each bunch spans.
    """
    size = smoother.degree + 1
    sums = np.zeros((len(times), 2 * size - 1))
    timelines = [design.clocks[0].timeline]
    for batch in windows(timelines, design.n_subjects, design.weights, smoother, times):
        (entries,) = batch.entries
        time = batch.cell_time[entries.cell]
        term = entries.weight
        for power in range(2 * size - 1):
            sums[batch.times, power] = np.bincount(time, term, len(batch.bounds) - 1)
            term = term * entries.lag
    moments = sums / np.where(sums[:, :1] > 0, sums[:, :1], 1.0)
    gram = moments[:, np.add.outer(range(size), range(size))] + 1e-12 * np.eye(size)
    return np.asarray(np.linalg.inv(gram)[:, 0, 0] <= _MAX_INFLATION)


def round_up(width: float) -> float:
    """To two significant digits, upward, so that the bandwidth quoted is one that works."""
    unit = 10.0 ** (np.floor(np.log10(width)) - 1)
    return float(np.ceil(width / unit - 1e-9) * unit)


def _closing_width(
    selections: Sequence[Selection], holes: FloatArray, length: float
) -> float | None:
    """About the smallest bandwidth past each pilot at which all of `holes` would be kept.

    It is None if that would take more than `length`, the length of the grid.
    """
    widest = 0.0
    for selection in selections:
        width = pilot = float(selection.pilot.widths.max())
        missing = holes
        while len(missing):
            if width > length:
                return None
            width = round_up(1.3 * width)
            widest = max(widest, width)
            missing = missing[~supported([selection], missing, width / pilot)]
    return widest


def gap_notes(selections: Sequence[Selection], grid: Grid) -> list[str]:
    """A note on the times that have no curve. Each selection's pilot is the bandwidth used."""
    start = grid.start
    keep = grid.keep
    index = np.flatnonzero(keep)
    sentences = []
    if not keep.all():
        n_clocks = max(len(selection.regression.design.clocks) for selection in selections)
        where = f" on all {n_clocks} clocks at once" if n_clocks > 2 else ""
        sentences.append(
            f"Curves are given at {len(index)} of {len(start)} grid times. At the others, too few "
            f"subjects are seen{where}, or their visits lie to one side. Bands and tests say "
            "nothing about those times."
        )
    n_gaps = len(np.unique(np.searchsorted(start, grid.holes)))
    if n_gaps:
        sentences.append(
            f"An empty window between neighbouring grid times makes {counted(n_gaps, 'gap')}."
        )
    inside = slice(index[0], index[-1])
    holes = np.union1d(start[inside][~keep[inside]], grid.holes)
    if len(holes):
        width = _closing_width(selections, holes, start[-1] - start[0])
        sentences.append(
            "No bandwidth would close the gaps."
            if width is None
            else f"A bandwidth of about {width:g} would close the gaps, at the price of bias."
        )
    return [" ".join(sentences)] if sentences else []
