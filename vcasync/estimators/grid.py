"""The times at which curves are reported: by default, only where the data are."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vcasync.errors import EstimationError
from vcasync.estimators.step import Plan, quantiles
from vcasync.smoothing.design import Design
from vcasync.smoothing.kernels import Smoother
from vcasync.smoothing.windows import support, windows
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.timeline import Timeline

DEFAULT_TIMES = 101
MIN_SUBJECTS = 15  # effective subjects in a window
_SHARED_BY = 0.05  # the share of subjects, at least, who make a tied time a scheduled one
_STRAY = 0.05  # the share of a window's visits, on each side, that is too few to fill a hole


@dataclass(frozen=True)
class Grid:
    """The times that were considered, and which of them are kept."""

    start: FloatArray
    keep: BoolArray
    is_given: bool = False

    @classmethod
    def given(cls, times: FloatArray) -> "Grid":
        return cls(times, np.ones(len(times), bool), is_given=True)

    @property
    def times(self) -> FloatArray:
        return self.start[self.keep]

    @property
    def segment(self) -> IntArray:
        index = np.flatnonzero(self.keep)
        return np.cumsum(np.diff(index, prepend=index[:1]) > 1)

    def narrowed(self, keep: BoolArray) -> "Grid":
        """The grid with only some of its kept times."""
        mask = self.keep.copy()
        mask[self.keep] = keep
        return Grid(self.start, mask)


def _enough(n_subjects: int) -> int:
    return max(MIN_SUBJECTS, int(_SHARED_BY * n_subjects))


def _missed_bunches(timeline: Timeline, n_subjects: int, even: FloatArray) -> FloatArray:
    """The middle of each tight bunch of visits that falls between two of the even times."""
    ordered, step = timeline.by_time[1], even[1] - even[0]
    around = even[:-1, None] + step * np.array([-2.5, -0.5, 1.5, 3.5])
    outer_start, start, stop, outer_stop = np.searchsorted(ordered, around.T)
    count = stop - start
    tight = np.flatnonzero(
        (count >= _enough(n_subjects)) & (count > 0.8 * (outer_stop - outer_start))
    )
    lower, middle, upper = (ordered[start[tight] + count[tight] * k // 4] for k in (1, 2, 3))
    return np.asarray(middle[(even[tight] < lower) & (upper < even[tight + 1])])


def _shared_times(timeline: Timeline, n_subjects: int) -> FloatArray:
    enough = _enough(n_subjects)
    ordered = timeline.by_time[1]
    if not (ordered[enough - 1 :] == ordered[: max(len(ordered) - enough + 1, 0)]).any():
        return np.zeros(0)
    first = (np.diff(timeline.time, prepend=np.nan) != 0) | (
        np.diff(timeline.subject, prepend=-1) > 0
    )
    times, counts = np.unique(timeline.time[first], return_counts=True)
    return times[counts >= enough]


def starting_times(design: Design, count: int) -> FloatArray:
    """Even steps within the 5th to 95th percentile of every clock, and any scheduled times."""
    limits = np.array([quantiles(c.timeline.by_time[1], [0.05, 0.95]) for c in design.clocks])
    low, high = limits[:, 0].max(), limits[:, 1].min()
    even = np.unique(np.linspace(low, high, count if low <= high else 0))
    shared = np.unique(
        np.concatenate([_shared_times(c.timeline, design.n_subjects) for c in design.clocks])
    )
    if len(even) > 1:
        shared = np.union1d(
            shared, _missed_bunches(design.clocks[0].timeline, design.n_subjects, even)
        )
    if len(shared) > count:
        shared = shared[np.linspace(0, len(shared) - 1, count).round().astype(np.intp)]
    if len(shared):
        even = even[np.abs(even[:, None] - shared).min(axis=1) > 1e-9 * (high - low)]
    if not len(even) and not len(shared):
        ranges = "; ".join(
            f"{clock.name!r} from {first:.4g} to {last:.4g}"
            for clock, (first, last) in zip(design.clocks, limits, strict=True)
        )
        raise EstimationError(
            f"The clocks have no stretch of time in common. Their middle 90% run: {ranges}. "
            "Check that they use one unit and one origin, or give `grid` yourself."
        )
    return np.union1d(even, shared)


def backed(plans: Sequence[Plan], times: FloatArray, factor: float = 1.0) -> BoolArray:
    """The times that enough subjects surround, at `factor` times each step's pilot bandwidth."""
    keep = np.ones(len(times), bool)
    for plan in plans:
        design, smoother = plan.step.arrange(plan.step.design, plan.pilot.scaled(factor))
        timelines = [clock.timeline for clock in design.clocks]
        for batch in windows(timelines, design.n_subjects, design.weights, smoother, times):
            effective, imbalance = support(batch)
            keep[batch.times] &= (effective >= MIN_SUBJECTS * (1 - 1e-9)) & (imbalance <= 1 + 1e-9)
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
        strays = 1 + (_STRAY * (last - first)).astype(np.intp)
        before, after = np.take(ordered, [middle - strays, middle + strays - 1], mode="clip")
        keep &= after - before <= width
    return keep


def round_up(width: float) -> float:
    """To two significant digits, upward, so that the bandwidth quoted is one that works."""
    unit = 10.0 ** (np.floor(np.log10(width)) - 1)
    return float(np.ceil(width / unit - 1e-9) * unit)


def _closing_width(plans: Sequence[Plan], holes: FloatArray, length: float) -> float | None:
    """About the smallest bandwidth past each pilot at which all of `holes` would be kept."""
    widest = 0.0
    for plan in plans:
        width = pilot = float(plan.pilot.widths.max())
        missing = holes
        while len(missing):
            if width > length:
                return None
            widest = max(widest, width := round_up(1.3 * width))
            missing = missing[~backed([plan], missing, width / pilot)]
    return widest


def gap_notes(plans: Sequence[Plan], grid: Grid) -> list[str]:
    """A note on the times that were not kept. Each plan's pilot is the bandwidth used."""
    start, keep, index = grid.start, grid.keep, np.flatnonzero(grid.keep)
    if keep.all():
        return []
    note = (
        f"Curves are given at {len(index)} of {len(start)} grid times. At the others, too few "
        "subjects are seen"
    )
    n_clocks = max(len(plan.step.design.clocks) for plan in plans)
    note += f" on all {n_clocks} clocks at once" if n_clocks > 2 else ""
    note += ", or their visits lie to one side."
    inside = slice(index[0], index[-1])
    if len(holes := start[inside][~keep[inside]]):
        width = _closing_width(plans, holes, start[-1] - start[0])
        note += (
            " No bandwidth would close the gaps."
            if width is None
            else f" A bandwidth of about {width:g} would close the gaps, at the price of bias."
        )
    return [note]
