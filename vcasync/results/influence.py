"""The subjects and the readings that drive a fit. Only a live result knows their ids."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from vcasync.smoothing.design import Clock, Design
from vcasync.smoothing.fit import Fit
from vcasync.smoothing.influence import Products
from vcasync.support.arrays import FloatArray, IntArray, batches
from vcasync.support.wording import counted, first_few, number

_BATCH = 2**19
_NAMED = 3  # subjects, or readings of one column
_TAIL = 0.02  # of the readings: no more than this can be far from all others
_GAP = 2.0  # times the others' range
_MIN_READINGS = 30


class Finding(NamedTuple):
    """A sentence in two forms: a saved file and a report must hold no id and no row."""

    named: str
    anonymous: str


@dataclass(frozen=True)
class SubjectInfluence:
    table: pd.DataFrame  # subject id by design column
    findings: tuple[Finding, ...]


def _shares(fit: Fit, covariance: Products) -> tuple[FloatArray, FloatArray]:
    """Each subject's largest influence over its standard error, and its time: (estimate, subject).

    The estimates are the curves and then the constants.
    """
    influence, p = fit.influence, len(fit.curves)
    n = influence.parameters.shape[1]
    shares, when = (
        np.zeros((p + len(fit.constants), n)),
        np.full((p + len(fit.constants), n), np.nan),
    )
    for j in range(p):
        se = np.sqrt(covariance.by_time[:, j, j].clip(0))
        known = np.flatnonzero(se > 0)
        for part in batches(np.full(len(known), n), _BATCH):
            times = known[part]
            moves = influence.loading[j, times] @ influence.parameters
            if influence.local:
                moves += influence.local[j][times].toarray()
            for time, share in zip(fit.times[times], moves / se[times, None], strict=True):
                larger = np.flatnonzero(np.abs(share) > np.abs(shares[j]))
                shares[j, larger], when[j, larger] = share[larger], time
    se = np.sqrt(np.diag(covariance.constants))[:, None]
    np.divide(influence.parameters[: len(se)], se, out=shares[p:], where=se > 0)
    return shares, when


def _drivers(moves: FloatArray, when: FloatArray, names: list[str], ids: pd.Index) -> list[Finding]:
    largest = np.abs(moves).max(axis=0)
    subjects = np.flatnonzero(largest > 1)
    subjects = subjects[np.argsort(-largest[subjects], kind="stable")]
    findings = []
    for i in subjects[:_NAMED]:
        j = np.abs(moves[:, i]).argmax()
        place = "" if np.isnan(when[j, i]) else f" at time {number(when[j, i])}"
        size = f"{largest[i]:.1f}" if largest[i] < 1000 else "over 1,000"
        text = (
            f"alone {'raises' if moves[j, i] > 0 else 'lowers'} {names[j]!r}{place} by {size} "
            "standard errors."
        )
        findings.append(Finding(f"Subject {ids[i]} {text}", f"One subject {text}"))
    if (more := len(subjects) - _NAMED) > 0:
        text = f"Some estimate moves by more than its error for {counted(more, 'other subject')}."
        findings.append(Finding(text, text))
    return findings


def _far_out(values: FloatArray, subject: IntArray) -> tuple[IntArray, float, float]:
    """The rows that a wide gap parts from all others, the worst first, and the others' range."""
    # A baseline value stands in each of its subject's rows, and is one reading.
    rows = np.flatnonzero(np.append(True, (np.diff(values) != 0) | (np.diff(subject) != 0)))
    ordered, tail = np.sort(values[rows]), int(np.ceil(_TAIL * len(rows)))
    if len(rows) < _MIN_READINGS or ordered[tail] == ordered[-tail - 1]:
        return rows[:0], np.nan, np.nan
    limits = []
    for side in (-ordered[::-1], ordered):
        upper = side[-tail - 1 :]
        gaps = np.flatnonzero(np.diff(upper) > _GAP * (upper[:-1] - side[tail]))
        limits.append(upper[gaps[0] if len(gaps) else -1])
    low, high = -limits[0], limits[1]
    beyond = np.maximum(low - values[rows], values[rows] - high)
    far = np.flatnonzero(beyond > 0)
    return rows[far[np.argsort(-beyond[far], kind="stable")]], low, high


def _columns(design: Design, response: str) -> Iterator[tuple[str, Clock, FloatArray]]:
    """The response, and each covariate that is a term of one column."""
    yield response, design.clocks[0], design.response
    for term in design.terms:
        if len(term.columns) == len(term.factors) == 1:
            factors = design.factors[:, term.columns[0]]
            clock = design.clocks[factors.argmax()]
            yield term.label, clock, clock.values[factors.max()]


def _readings(design: Design, response: str, ids: pd.Index) -> Iterator[Finding]:
    for name, clock, values in _columns(design, response):
        rows, low, high = _far_out(values, clock.subject)
        if len(rows):
            text = (
                f"{name!r} has {counted(len(rows), 'reading')} far outside all others, which run "
                f"from {number(low)} to {number(high)}"
            )
            places = (
                f"{number(values[row])} (subject {ids[clock.subject[row]]}, time "
                f"{number(clock.time[row])})"
                for row in rows
            )
            yield Finding(f"{text}: {first_few(places, _NAMED)}.", f"{text}.")


def subject_influence(
    design: Design, fit: Fit, covariance: Products, response: str, ids: pd.Index
) -> SubjectInfluence:
    """Each subject's DFBETAS, and what stands out. `ids` are in the design's order of subjects.

    A subject's influence is part of the standard error, and can never exceed it. So the unit is
    the error that the other subjects leave.
    """
    shares, when = _shares(fit, covariance)
    moves = shares / np.sqrt((1 - shares**2).clip(1e-12))
    names = [*design.curve_names, *design.constant_names]
    table = pd.DataFrame(moves.T, ids, pd.Index(names, name="term"))[list(design.names)]
    with suppress(TypeError):  # ids of mixed types have no order
        table = table.sort_index()
    findings = (*_readings(design, response, ids), *_drivers(moves, when, names, ids))
    return SubjectInfluence(table, findings)
