"""Whether a response predicts the time to the next visit, or that there is no next visit.

Both questions are put to the visits alone, without the times at which follow-up ended.
"""

from typing import Any

import numpy as np

from vcasync.core.design import Design
from vcasync.errors import EstimationError
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import wald_pvalue
from vcasync.visits.cox import Intervals, fit_cox

QUESTIONS = ("next visit", "leaving")
_ENOUGH = 10  # subjects on each side of a comparison
_QUICK_ROWS, _QUICK_SUBJECTS = 20_000, 2_000  # a sample keeps at least these
_PERIODS = 10  # within which last visits are compared with the others
_CLIPPED = 0.005  # of each tail, so that one wild reading decides nothing


def _at_visits(design: Design) -> tuple[Intervals, FloatArray, FloatArray]:
    """Each visit's stretch until the next one, which is its event, and two sets of columns.

    The first is the residual, time and the covariates. The second bends the trend in time.
    """
    clock = design.clocks[0]
    subject, time = clock.subject, clock.time
    first = np.flatnonzero(np.append(True, (np.diff(subject) > 0) | (np.diff(time) > 0)))
    offset = [] if design.offset is None else [design.offset]
    rows = np.vstack([design.response, clock.values, *offset])
    values = np.add.reduceat(rows, first, axis=1) / np.diff(first, append=len(time))
    subject, time = subject[first], (time[first] - time.min()) / (np.ptp(time) or 1)

    response = values[0].clip(*np.quantile(values[0], [_CLIPPED, 1 - _CLIPPED]))
    covariates = values[1:][np.ptp(values[1:], axis=1) > 0]
    covariates = (covariates.T - covariates.mean(axis=1)).T / covariates.std(axis=1)[:, None]
    knots = np.unique(np.quantile(time, np.linspace(0, 1, 8)))
    trend = [np.interp(time, knots, unit) for unit in np.eye(len(knots))]
    known = np.vstack([*trend, covariates, covariates * (time - time.mean())])
    residual = response - np.linalg.lstsq(known @ known.T, known @ response, rcond=1e-12)[0] @ known
    is_noise = residual.std() <= 1e-8 * values[0].std()
    residual = 0 * residual if is_noise else residual / residual.std()

    returns = np.append(np.diff(subject) == 0, False)
    stretches = Intervals(subject, time, np.where(returns, np.roll(time, -1), np.inf), returns)
    return stretches, np.vstack([residual, time, covariates]), np.array(trend)[1:-1]


def _effect(intervals: Intervals, columns: FloatArray) -> dict[str, float] | None:
    """The log rate ratio of the first column, given the others."""
    try:
        fit = fit_cox(intervals, columns, ["residual"])
    except (EstimationError, np.linalg.LinAlgError):
        return None
    estimate, se = fit.coefficients[:1], fit.se[:1]
    df = len(np.unique(intervals.subject[intervals.event])) - 1
    pvalue = wald_pvalue(estimate, se[:, None] ** 2, df)
    return {"estimate": float(estimate[0]), "se": float(se[0]), "pvalue": float(pvalue)}


def _next_visit(visits: Intervals, columns: FloatArray) -> dict[str, float] | None:
    """Among the visits that have a next one, a Cox model of the wait for it."""
    subject, wait = visits.subject[visits.event], (visits.stop - visits.start)[visits.event]
    wait = wait.round(9).clip(1e-9)  # equal waits stay tied in any unit of time
    if len(np.unique(subject[wait != np.median(wait)])) < _ENOUGH:
        return None
    waits = Intervals(subject, 0 * wait, wait, np.ones(len(wait), bool))
    return _effect(waits, columns[:, visits.event])


def _leaving(visits: Intervals, columns: FloatArray) -> dict[str, float] | None:
    """Among the visits that left time for another, a grouped Cox model of being the last.

    Time is left until the cohort's last time, and until its longest follow-up: on a scale such as
    age, a panel's last wave falls at any time.
    """
    long_wait = np.quantile((visits.stop - visits.start)[visits.event], 0.9)
    followed = visits.start - visits.start[np.searchsorted(visits.subject, visits.subject)]
    early = np.minimum(1 - visits.start, followed.max() - followed) + 1e-9 >= long_wait
    time, subject, last = visits.start[early].round(9), visits.subject[early], ~visits.event[early]
    if min(last.sum(), len(np.unique(subject[~last]))) < _ENOUGH:
        return None
    edges = np.quantile(time, np.arange(1, _PERIODS) / _PERIODS, method="lower")
    period = np.searchsorted(edges, time).astype(float)
    return _effect(Intervals(subject, period, period + 1, last), columns[:, early])


def check_visits(design: Design) -> dict[str, Any]:
    """For each of `QUESTIONS` that the data can answer, the effect of a residual of one SD.

    The residual is what time and the covariates of the response's clock leave of the response.
    `adjusted_pvalue` is Holm's.
    """
    visits, columns, bends = _at_visits(design)
    if not visits.event.any():
        return {}
    # Each model must follow time as freely as the residual's trend did, or its error is too small.
    effects = _next_visit(visits, np.vstack([columns, bends])), _leaving(visits, columns)
    found = {name: effect for name, effect in zip(QUESTIONS, effects, strict=True) if effect}
    adjusted = 0.0
    for rank, effect in enumerate(sorted(found.values(), key=lambda effect: effect["pvalue"])):
        adjusted = min(max(adjusted, (len(found) - rank) * effect["pvalue"]), 1.0)
        effect["adjusted_pvalue"] = adjusted
    return found


def quick_check(design: Design) -> dict[str, Any]:
    """`check_visits`, in a large cohort on only one in `every` so many subjects."""
    subject = design.clocks[0].subject
    every = max(min(len(subject) // _QUICK_ROWS, design.n_subjects // _QUICK_SUBJECTS), 1)
    return {**check_visits(design.take(subject % every == 0)), "every": every}
