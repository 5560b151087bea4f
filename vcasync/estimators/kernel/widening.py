"""Bandwidths that are too small for the data: widening ours, and refusing the user's."""

from collections.abc import Callable, Sequence

import numpy as np

from vcasync.core.design import Design
from vcasync.core.grid import DEFAULT_TIMES, MIN_SUBJECTS, starting_times
from vcasync.errors import EstimationError
from vcasync.estimators.kernel.bandwidth import Bandwidth, KernelOptions
from vcasync.estimators.kernel.cautions import clock_advice
from vcasync.estimators.kernel.grid import round_up, supported, surrounded
from vcasync.estimators.kernel.pairs import neighbours, paired_rows
from vcasync.estimators.kernel.regression import (
    Regression,
    Selection,
    default_candidates,
    follow_up,
)
from vcasync.support.arrays import FloatArray

_WIDER = 1.3

# Whether a selection will do, for the model's design and the user's grid times, if any.
Criterion = Callable[[Selection, Design, FloatArray | None], bool]


def _has_pairs(selection: Selection) -> bool:
    """Whether enough subjects have a pair of visits within the pilot bandwidth."""
    design, smoother = selection.regression.arrange(selection.regression.design, selection.pilot)
    spans = neighbours(tuple(clock.timeline for clock in design.clocks), smoother)
    rows = paired_rows(len(design.response), spans)
    n_paired = np.count_nonzero(np.diff(design.clocks[0].subject[rows], prepend=-1))
    return bool(n_paired >= min(MIN_SUBJECTS, selection.regression.design.n_on_every_clock))


def pilot_is_supported(selection: Selection, whole: Design, times: FloatArray | None) -> bool:
    """Whether the pilot bandwidth supports any of `times` or of the default grid, or has pairs."""
    if selection.regression.range.is_rule:
        return _has_pairs(selection)
    times = starting_times(whole, DEFAULT_TIMES) if times is None else times
    return bool(supported([selection], times).any())


def _pilot_works(selection: Selection, whole: Design, times: FloatArray | None) -> bool:
    """Whether the pilot bandwidth is supported and, for a model with constants, has pairs.

    Constants need visits within one bandwidth of each other, though those in a window can be two
    bandwidths apart.
    """
    return pilot_is_supported(selection, whole, times) and (
        bool(selection.regression.design.varying.all()) or _has_pairs(selection)
    )


def _narrowest(selection: Selection) -> Selection:
    """The selection with only the narrowest bandwidth that the fit could come to use."""
    narrowest = selection.scale(selection.candidates[0], selection.factor)
    return selection.narrowed(narrowest, selection.source)


def every_candidate_works(selection: Selection, whole: Design, times: FloatArray | None) -> bool:
    """Whether even the narrowest candidate works, at `times` or on the default grid."""
    return _pilot_works(_narrowest(selection), whole, times)


def spans_the_holes(selection: Selection, whole: Design, times: FloatArray | None) -> bool:
    """Whether every candidate works, and does so at some default grid time that is in no hole."""
    regression = selection.regression
    if times is None and not regression.range.is_rule:
        design, smoother = regression.arrange(regression.design, _narrowest(selection).pilot)
        times = starting_times(whole, DEFAULT_TIMES)
        times = times[surrounded(design, smoother, times)] if len(design.response) else times[:0]
        if not len(times):
            return False
    return every_candidate_works(selection, whole, times)


def _can_widen(selection: Selection, whole: Design) -> bool:
    """Whether some free bandwidth is still within the length of the follow-up."""
    length = follow_up(whole)
    return bool(selection.free.any() and selection.pilot.widths[selection.free].min() <= length)


def widen(
    selection: Selection, works: Criterion, whole: Design, times: FloatArray | None = None
) -> Selection | None:
    """The selection widened until it `works`, or None if no bandwidth does."""
    while not works(selection, whole, times):
        if not _can_widen(selection, whole):
            return None
        selection = selection.widened(_WIDER)
    return selection


def widen_together(selections: Sequence[Selection], whole: Design) -> list[Selection] | None:
    """The default candidates of every step a notch wider, or None if none can be."""
    wider = list(selections)
    any_widened = False
    for i, selection in enumerate(selections):
        is_searched = selection.is_default and not selection.regression.range.is_rule
        if is_searched and _can_widen(selection, whole):
            wider[i] = selection.widened(_WIDER)
            any_widened = True
    return wider if any_widened else None


def given_times(options: KernelOptions) -> FloatArray | None:
    """The times of the grid, if the user gave them."""
    return options.grid if isinstance(options.grid, np.ndarray) else None


def too_little(options: KernelOptions) -> str:
    """The opening of an error about bandwidths that leave too little data."""
    if isinstance(options.bandwidth, Bandwidth):
        return "The bandwidth is too small for the data"
    return "The bandwidths that were tried are too small for the data"


def refusal(
    regressions: Sequence[Regression], options: KernelOptions, whole: Design, problem: str
) -> EstimationError:
    """An error that states the `problem` with the bandwidth, and a range that would work."""
    advice = clock_advice(regressions)
    times = given_times(options)
    selections = [
        widen(default_candidates(regression, options, whole), _pilot_works, whole, times)
        for regression in regressions
    ]
    widths = [selection.pilot.widths.max() for selection in selections if selection is not None]
    if len(widths) < len(selections):
        return EstimationError(
            f"{problem} No bandwidth puts {MIN_SUBJECTS} subjects' worth of data around any grid "
            f"time ({whole.n_on_every_clock:,} subjects are on every clock). Fit constants "
            f"only, or give a `bandwidth` and a `grid` of times within the data.{advice}"
        )
    low = round_up(max(widths))
    return EstimationError(
        f"{problem} For these data, bandwidths from about {low:g} to {2 * low:g} work, in the "
        f"unit of time.{advice}"
    )
