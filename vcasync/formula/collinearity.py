"""Columns that no fit could tell apart."""

import itertools
from dataclasses import replace

import numpy as np

from vcasync.errors import DataError
from vcasync.smoothing.design import ABSENT, Clock, Design
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.timeline import Timeline, interpolate, position

_FEWEST_SHARED = 10  # visits, below which two columns could agree by chance
_ROUNDING = 1e-10  # in the correlation of a column with its copy, even in single precision


def _is_constant(values: FloatArray) -> bool:
    return bool((values[:64] == values[0]).all() and (values == values[0]).all())


def _equal(a: FloatArray, b: FloatArray) -> bool:
    return bool(a[0] == b[0] and (a[:64] == b[:64]).all() and (a == b).all())


def refuse_degenerate_columns(design: Design, response: str) -> None:
    """Refuse a constant column, two equal columns, and a column that is the response."""
    if _is_constant(design.response):
        raise DataError(
            f"The response {response} is constant: it is {design.response[0]:g} in every row that "
            "is used, so there is nothing to explain. Check the column."
        )
    # For each clock, every factor's first equal; a constant one counts as no factor.
    same = []
    for clock in design.clocks:
        first = np.arange(len(clock.values))
        for i, j in itertools.combinations(range(len(first)), 2):
            if first[j] == j and _equal(clock.values[i], clock.values[j]):
                first[j] = i
        first[[_is_constant(values) for values in clock.values]] = ABSENT
        same.append(np.append(first, ABSENT))

    seen: dict[tuple[int, ...], str] = {}
    for name, factors in zip(design.names, design.factors.T, strict=True):
        used = [(c, f) for c, f in enumerate(factors) if f != ABSENT]
        key = tuple(int(first[f]) for first, f in zip(same, factors, strict=True))
        is_zero = any(key[c] == ABSENT and design.clocks[c].values[f, 0] == 0 for c, f in used)
        if is_zero or (used and set(key) == {ABSENT} and design.is_intercept.any()):
            raise DataError(
                f"{name} is constant: it is {'0' if is_zero else 'the same'} in every row that is "
                "used. Leave it out of the formula"
                + (", or merge levels so that every combination has rows." if ":" in name else ".")
            )
        if key in seen:
            raise DataError(
                f"{seen[key]} and {name} are the same column in the rows that are used, so their "
                "effects cannot be told apart. Leave one out of the formula."
            )
        seen[key] = name
        on_response_clock = [c for c, _ in used] == [0]
        if on_response_clock and _equal(design.clocks[0].values[factors[0]], design.response):
            raise DataError(
                f"{name} is the same column as the response {response}. Leave it out of the terms."
            )


def check_copies_across_clocks(design: Design, response: str) -> list[str]:
    """Refuse a column that repeats another, and give a warning for one that repeats the response.

    Pairs of nearby visits tell a column from its copy, so a fit would split the effect.
    """
    if len(design.clocks) == 1:
        return []
    own = design.clocks[0]
    clocks = [replace(own, values=np.vstack([own.values, design.response])), *design.clocks[1:]]
    original: dict[tuple[int, int], tuple[int, int]] = {}  # by (clock, factor)
    for c, d in itertools.combinations(range(len(clocks)), 2):
        for i, j in _copies(clocks[c], clocks[d]):
            original.setdefault((d, j), original.get((c, i), (c, i)))
    seen: dict[tuple[tuple[int, int], ...], str] = {}
    for name, factors in zip(design.names, design.factors.T.tolist(), strict=True):
        used = [(c, f) for c, f in enumerate(factors) if f != ABSENT]
        key = tuple(sorted(original.get(factor, factor) for factor in used))
        if key in seen:
            raise DataError(
                f"{seen[key]} and {name} are the same column on two clocks: at the visits that "
                "their tables share, they differ at most in their unit. Leave one out of the "
                "formula. If one stands for earlier values, add the lag to its table's times."
            )
        seen[key] = name
    if (copy := seen.get(((0, len(own.values)),))) is None:
        return []
    return [
        f"{copy} repeats the response {response} on another clock, so the response explains "
        "itself. Leave it out, unless the method is 'half-kernel', which takes only earlier values."
    ]


def _is_at(visits: Timeline, subject: IntArray, time: FloatArray) -> BoolArray:
    first, last = (position(visits, subject, time, after=after) for after in (False, True))
    return np.asarray(first < last)


def _copies(a: Clock, b: Clock) -> list[list[int]]:
    """The pairs of factors, one from each clock, that are linear in each other at shared visits.

    Most of the smaller table must be shared. One visit a subject is a baseline value, which may
    stand beside the later ones, unless it is most of the larger table too.
    """
    small, large = sorted((a, b), key=lambda clock: len(clock.time))
    step = len(small.time) // 100 + 1  # a glance settles it for clocks that are truly apart
    if not _is_at(large.timeline, small.subject[::step], small.time[::step]).any():
        return []
    is_shared = _is_at(large.timeline, small.subject, small.time)
    shared = Timeline(small.subject[is_shared], small.time[is_shared])
    whole = small if (np.diff(shared.subject) == 0).any() else large
    if len(shared.time) < _FEWEST_SHARED or 2 * len(shared.time) <= len(whole.time):
        return []
    with np.errstate(all="ignore"):  # a constant has no correlation
        x, y = (_unit_length(interpolate(c.values, c.timeline, shared)) for c in (a, b))
        pairs: list[list[int]] = np.argwhere(np.abs(x @ y.T) > 1 - _ROUNDING).tolist()
    return pairs


def _unit_length(values: FloatArray) -> FloatArray:
    values = values - values[:, :1]  # so that a constant is exactly zero
    values -= values.mean(axis=1, keepdims=True)
    return np.asarray(values / np.linalg.norm(values, axis=1, keepdims=True))
