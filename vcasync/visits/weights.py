"""Weights that undo visits and dropout which follow a subject's history."""

from collections.abc import Sequence

import numpy as np

from vcasync.core.timeline import Timeline, position
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.visits.cox import CoxFit, Intervals


def split_follow_up(
    entry: FloatArray, end: FloatArray, changes: Sequence[Timeline]
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Each subject's (entry, end], cut at every time of `changes`: subject, start and stop.

    A subject whose `entry` or `end` is NaN has no interval.
    """
    followed = np.flatnonzero(entry < end)
    cuts = [followed + 1j * entry[followed], followed + 1j * end[followed]]
    for clock in changes:
        inside = (entry[clock.subject] < clock.time) & (clock.time < end[clock.subject])
        cuts.append(clock.subject[inside] + 1j * clock.time[inside])
    ordered = np.sort(np.concatenate(cuts), kind="stable")
    subject, time = ordered.real.astype(np.intp), ordered.imag
    begins = np.flatnonzero((subject[1:] == subject[:-1]) & (time[1:] > time[:-1]))
    return subject[begins], time[begins], time[begins + 1]


def ending_at(subject: IntArray, stop: FloatArray, visits: Timeline) -> IntArray:
    """The interval that stops at each visit, or -1 for a visit at entry."""
    found = position(Timeline(subject, stop), visits.subject, visits.time, after=False)
    found = found.clip(max=len(stop) - 1)
    return np.where((subject[found] == visits.subject) & (stop[found] == visits.time), found, -1)


def inverse_intensity(fit: CoxFit) -> FloatArray:
    """At each interval's visit, the mean rate of those at risk over the subject's own rate."""
    sets, weights = fit.sets, np.ones(len(fit.risk))
    mean = sets.total(fit.risk) / sets.total(weights)
    weights[sets.event] = mean[sets.tie] / fit.risk[sets.event]
    return weights


def inverse_dropout(fit: CoxFit, intervals: Intervals) -> FloatArray:
    """The chance of staying from entry to each interval's stop, over that given the history."""
    sets = fit.sets
    own, overall = (sets.cumulative_hazard(r) for r in (fit.risk, np.ones(len(fit.risk))))
    excess = fit.risk * (own[sets.last] - own[sets.first])
    excess -= overall[sets.last] - overall[sets.first]
    running = np.cumsum(excess)
    at_entry = (running - excess)[np.searchsorted(intervals.subject, intervals.subject)]
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(running - at_entry))


def share_seen_together(fit: CoxFit) -> float:
    """At a typical event, the share of the others at risk who have theirs at the same time."""
    sets = fit.sets
    others = (sets.total(np.ones(len(fit.risk))) - 1).clip(1)
    return float(np.median(((sets.count - 1) / others)[sets.tie]))
