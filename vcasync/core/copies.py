"""Columns that two clocks both hold, perhaps in different units."""

import numpy as np

from vcasync.core.design import Clock
from vcasync.core.timeline import Timeline, interpolate, position
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_FEWEST_SHARED = 10  # visits, below which two columns could agree by chance
_ROUNDING = 1e-10  # in the correlation of a column with its copy, even in single precision


def _is_at(visits: Timeline, subject: IntArray, time: FloatArray) -> BoolArray:
    first, last = (position(visits, subject, time, after=after) for after in (False, True))
    return np.asarray(first < last)


def copies(a: Clock, b: Clock) -> list[list[int]]:
    """The pairs of factors, one from each clock, that are linear in each other at shared visits.

    Most of the smaller table must be shared. One visit a subject is a baseline value, which may
    stand beside the later ones, unless it is most of the larger table too.
    """
    small, large = sorted((a, b), key=lambda clock: len(clock.time))
    step = len(small.time) // 100 + 1  # a glance settles it for clocks that are truly apart
    subject, time = small.subject[::step], small.time[::step]
    if not _is_at(large.timeline.of(np.unique(subject)), subject, time).any():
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
