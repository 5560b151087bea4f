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
_WIDE = 0.2  # of the grid
_BEYOND_CHANCE = 4.0  # standard errors, at one time of a kernel fit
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


class _Moves(NamedTuple):
    """Each is (estimate, subject), with the curves and then the constants."""

    largest: FloatArray  # over the grid, with its sign
    time: FloatArray  # at which it is; NaN for a constant
    extent: FloatArray  # the share of the grid over which the move is more than 1


def _dfbetas(share: FloatArray) -> FloatArray:
    """From influence over the standard error, which it is part of and so can never exceed."""
    return np.asarray(share / np.sqrt((1 - share**2).clip(1e-12)))


def _moves(fit: Fit, covariance: Products) -> _Moves:
    influence, p = fit.influence, len(fit.curves)
    n = influence.parameters.shape[1]
    shares, when, extent = np.zeros((3, p + len(fit.constants), n))
    for j in range(p):
        se = np.sqrt(covariance.by_time[:, j, j].clip(0))
        known = np.flatnonzero(se > 0)
        for part in batches(np.full(len(known), n), _BATCH):
            times = known[part]
            block = influence.loading[j, times] @ influence.parameters
            if influence.local:
                block += influence.local[j][times].toarray()
            for time, share in zip(fit.times[times], block / se[times, None], strict=True):
                size = np.abs(share)
                larger = np.flatnonzero(size > np.abs(shares[j]))
                shares[j, larger], when[j, larger] = share[larger], time
                extent[j, size > 0.5**0.5] += 1 / len(known)
    se = np.sqrt(np.diag(covariance.constants))[:, None]
    np.divide(influence.parameters[: len(se)], se, out=shares[p:], where=se > 0)
    when[p:], extent[p:] = np.nan, 1
    return _Moves(_dfbetas(shares), when, extent)


def _drivers(moves: _Moves, names: list[str], ids: pd.Index, *, local: bool) -> Iterator[Finding]:
    sizes = np.abs(moves.largest)
    if local:  # a window holds few subjects, and in some window one of them passes 1 by chance
        sizes = sizes * ((moves.extent >= _WIDE) | (sizes > _BEYOND_CHANCE))
    largest = sizes.max(axis=0)
    subjects = np.flatnonzero(largest > 1)
    for i in subjects[np.argsort(-largest[subjects], kind="stable")][:_NAMED]:
        j = sizes[:, i].argmax()
        place = "" if np.isnan(moves.time[j, i]) else f" at time {number(moves.time[j, i])}"
        size = f"{largest[i]:.1f}" if largest[i] < 1000 else "over 1,000"
        verb = "raises" if moves.largest[j, i] > 0 else "lowers"
        text = f"alone {verb} {names[j]!r}{place} by {size} standard errors."
        yield Finding(f"Subject {ids[i]} {text}", f"One subject {text}")
    if (more := len(subjects) - _NAMED) > 0:
        text = f"Some estimate moves by more than its error for {counted(more, 'other subject')}."
        yield Finding(text, text)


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
    """Each subject's DFBETAS, and what stands out. `ids` are in the design's order of subjects."""
    moves, names = _moves(fit, covariance), [*design.curve_names, *design.constant_names]
    table = pd.DataFrame(moves.largest.T, ids, pd.Index(names, name="term"))[list(design.names)]
    with suppress(TypeError):  # ids of mixed types have no order
        table = table.sort_index()
    drivers = _drivers(moves, names, ids, local=bool(fit.influence.local))
    return SubjectInfluence(table, (*_readings(design, response, ids), *drivers))
