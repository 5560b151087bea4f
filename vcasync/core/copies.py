"""Columns that two clocks both hold, perhaps in different units.

A column and its copy on another clock are not collinear in a fit, because pairs of nearby visits
tell them apart. The fit would split the effect between them, so they are looked for beforehand.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from vcasync.core.design import ABSENT, Clock, Design
from vcasync.core.lag import NO_LAG
from vcasync.core.timeline import Timeline, interpolate, position
from vcasync.errors import DataError
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_FEWEST_SHARED = 10  # visits, below which two columns could agree by chance
_ROUNDING = 1e-10  # in the correlation of a column with its copy, even in single precision

_Factor = tuple[int, int]  # a clock, and a factor on it


def _is_at(visits: Timeline, subject: IntArray, time: FloatArray) -> BoolArray:
    """Whether each (subject, time) is one of the `visits`."""
    first = position(visits, subject, time, after=False)
    last = position(visits, subject, time, after=True)
    return np.asarray(first < last)


def _unit_length(values: FloatArray) -> FloatArray:
    """Each (factor, row) factor centred and scaled, so that inner products are correlations."""
    values = values - values[:, :1]  # so that a constant is exactly zero
    values -= values.mean(axis=1, keepdims=True)
    return np.asarray(values / np.linalg.norm(values, axis=1, keepdims=True))


def copies(a: Clock, b: Clock) -> list[list[int]]:
    """The pairs of factors, one from each clock, that are linear in each other at shared visits.

    Most of the smaller table must be shared. One visit a subject is a baseline value, which may
    stand beside the later ones, unless it is most of the larger table too.
    """
    small, large = sorted((a, b), key=lambda clock: len(clock.time))
    step = len(small.time) // 100 + 1  # a glance settles it for clocks that are truly apart
    subject = small.subject[::step]
    if not _is_at(large.timeline.of(np.unique(subject)), subject, small.time[::step]).any():
        return []
    is_shared = _is_at(large.timeline, small.subject, small.time)
    shared = Timeline(small.subject[is_shared], small.time[is_shared])
    has_repeats = (np.diff(shared.subject) == 0).any()
    whole = small if has_repeats else large
    if len(shared.time) < _FEWEST_SHARED or 2 * len(shared.time) <= len(whole.time):
        return []
    with np.errstate(all="ignore"):  # a constant has no correlation
        of_a = _unit_length(interpolate(a.values, a.timeline, shared))
        of_b = _unit_length(interpolate(b.values, b.timeline, shared))
        pairs: list[list[int]] = np.argwhere(np.abs(of_a @ of_b.T) > 1 - _ROUNDING).tolist()
    return pairs


def _originals(clocks: Sequence[Clock]) -> dict[_Factor, _Factor]:
    """For each factor that copies one on an earlier clock, the earliest that it copies."""
    original: dict[_Factor, _Factor] = {}
    for c, d in itertools.combinations(range(len(clocks)), 2):
        if not (clocks[c].lag.is_point and clocks[d].lag.is_point):
            continue
        for i, j in copies(clocks[c], clocks[d]):
            original.setdefault((d, j), original.get((c, i), (c, i)))
    return original


def check_copies_across_clocks(design: Design, response: str) -> tuple[str, list[str]]:
    """Look for a column that repeats another column, or the response, on a different clock.

    Two asynchronous copies are refused at once. An asynchronous copy of a synchronous column is
    fine for a method that reads only earlier values, so that refusal is left to `fit`.

    Returns
    -------
    refusal : str
        The message for `fit` to raise, or "" if no column repeats another.
    warnings : list of str
        One for each column that repeats the response.
    """
    if len(design.clocks) == 1:
        return "", []
    own, *others = design.shifted().clocks
    with_response = replace(own, values=np.vstack([own.values, design.response]))
    response_factor = (0, len(own.values))
    original = _originals([with_response, *others])

    seen: dict[tuple[_Factor, ...], int] = {}  # columns, by the originals of their factors
    refusal = ""
    for j, factors in enumerate(design.factors.T.tolist()):
        used = [(c, factor) for c, factor in enumerate(factors) if factor != ABSENT]
        key = tuple(sorted(original.get(factor, factor) for factor in used))
        if key in seen:
            refusal = (
                f"{design.names[seen[key]]} and {design.names[j]} are the same column on two "
                "clocks: at the visits that their tables share, they differ at most in their unit. "
                "Leave one out of the formula. If one stands for earlier values, give it a lag: "
                "async(z, lag=1)."
            )
            if design.is_asynchronous[[seen[key], j]].all():
                raise DataError(refusal)
        seen[key] = j

    warnings = list(_lagged_responses(design, response))
    if (response_factor,) in seen:
        name = design.names[seen[(response_factor,)]]
        warnings.append(
            f"{name} repeats the response {response} on another clock, so the response explains "
            "itself. Leave it out, unless the method is 'half-kernel', which takes only "
            "earlier values."
        )
    return refusal, warnings


def _lagged_responses(design: Design, response: str) -> Iterator[str]:
    """A warning for each lagged column that is the response itself."""
    own = replace(design.clocks[0], values=design.response[None])
    for clock in design.clocks:
        if clock.lag == NO_LAG:
            continue
        for _, j in copies(own, clock):
            yield (
                f"{clock.lag.name(clock.labels[j])} is the response {response} at other times. "
                "A calibrated value draws on the very response that it is to explain, and so may "
                "a wide kernel. Use a positive lag with 'half-kernel' or 'weighted-last-value', "
                "which take only earlier values."
            )
