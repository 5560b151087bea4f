"""The Cox model on (start, stop] intervals, with Efron's ties and errors clustered by subject.

statsmodels' PHReg counts an interval as at risk at its own start, so a subject with back-to-back
intervals is in the risk set of their own visit twice. It also loops over the event times in Python.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcasync.errors import EstimationError
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.wording import quoted

_MAX_STEPS = 50
_TOLERANCE = 1e-8  # of a step in the standardized coefficients
_SINGULAR = 1e-10  # information for each event, in standardized columns
_NO_SPREAD = 1e-3  # a sandwich error, over the one that the information gives
_RIDGE = 1e-3


@dataclass(frozen=True)
class Intervals:
    """Stretches of time at risk. An event happens at its interval's `stop`."""

    subject: IntArray
    start: FloatArray
    stop: FloatArray
    event: BoolArray


class RiskSets:
    """Interval i is at risk at the event times ``times[first[i]:last[i]]``."""

    def __init__(self, intervals: Intervals) -> None:
        self.event = np.flatnonzero(intervals.event)
        self.times, self.tie, self.count = np.unique(
            intervals.stop[self.event], return_inverse=True, return_counts=True
        )
        self.first = np.searchsorted(self.times, intervals.start, side="right")
        self.last = np.searchsorted(self.times, intervals.stop, side="right")
        # Efron: the k-th of d tied events finds k/d of each of them gone from the risk set.
        rank = np.argsort(np.argsort(self.tie, kind="stable"))
        self.gone = (rank - (np.cumsum(self.count) - self.count)[self.tie]) / self.count[self.tie]

    def total(self, values: FloatArray) -> FloatArray:
        """The sum of the intervals' `values` over those at risk: (time,)."""
        size = len(self.times) + 1
        change = np.bincount(self.last, values, size) - np.bincount(self.first, values, size)
        return np.cumsum(change[:0:-1])[::-1]

    def at_events(self, values: FloatArray) -> FloatArray:
        """`total` as each event finds it: (event,)."""
        tied = np.bincount(self.tie, values[self.event])
        return np.asarray(self.total(values)[self.tie] - self.gone * tied[self.tie])

    def over_intervals(self, values: FloatArray) -> FloatArray:
        """The transpose of `at_events`: each interval's sum of the events' `values`."""
        running = np.append(0, np.cumsum(np.bincount(self.tie, values)))
        sums = running[self.last] - running[self.first]
        sums[self.event] -= np.bincount(self.tie, self.gone * values)[self.tie]
        return np.asarray(sums)

    def cumulative_hazard(self, risk: FloatArray) -> FloatArray:
        """The baseline's, from 0 before the first event time: (time + 1,)."""
        return np.append(0, np.cumsum(np.bincount(self.tie, 1 / self.at_events(risk))))


@dataclass(frozen=True)
class CoxFit:
    coefficients: FloatArray  # (column,) log rate ratios
    se: FloatArray  # (column,)
    risk: FloatArray  # (interval,) exp(linear predictor), up to a factor
    sets: RiskSets


class _Likelihood(NamedTuple):
    value: float
    score: FloatArray
    information: FloatArray
    risk: FloatArray  # (interval,)
    expected: FloatArray  # (interval,) events
    total: FloatArray  # (event,) of the risk
    means: FloatArray  # (column, event) over the risk set


def _likelihood(sets: RiskSets, x: FloatArray, beta: FloatArray, ridge: FloatArray) -> _Likelihood:
    with np.errstate(all="ignore"):  # a step that overflows is halved
        predictor = beta @ x
        risk = np.where(sets.last > sets.first, np.exp(predictor), 0)
        total = sets.at_events(risk)
        means = np.array([sets.at_events(risk * column) for column in x]) / total
        expected = risk * sets.over_intervals(1 / total)
        return _Likelihood(
            predictor[sets.event].sum() - np.log(total).sum() - ridge @ beta**2 / 2,
            x[:, sets.event].sum(axis=1) - x @ expected - ridge * beta,
            (x * expected) @ x.T - means @ means.T + np.diag(ridge),
            risk,
            expected,
            total,
            means,
        )


def _errors(sets: RiskSets, x: FloatArray, at: _Likelihood, subject: IntArray) -> FloatArray:
    """The sandwich, from each subject's score residuals."""
    scores = []
    for column, mean in zip(x, at.means, strict=True):
        residual = at.risk * sets.over_intervals(mean / at.total) - column * at.expected
        tied_mean = np.bincount(sets.tie, mean) / sets.count
        residual[sets.event] += column[sets.event] - tied_mean[sets.tie]
        scores.append(np.bincount(subject, residual))
    return np.asarray(np.linalg.norm(np.linalg.solve(at.information, np.array(scores)), axis=1))


def fit_cox(intervals: Intervals, columns: FloatArray, names: list[str]) -> CoxFit:
    """Maximize the partial likelihood of (column, interval) `columns`, by Newton's method.

    Columns beyond those that have `names` are nuisances. A slight ridge keeps their coefficients
    finite, and at zero if the named columns make them redundant.
    """
    sets, scale = RiskSets(intervals), columns.std(axis=1)
    scale[scale == 0] = 1
    x = (columns - columns.mean(axis=1, keepdims=True)) / scale[:, None]
    ridge, beta = np.zeros((2, len(x)))
    ridge[len(names) :] = _RIDGE
    at = _likelihood(sets, x, beta, ridge)
    for iteration in range(_MAX_STEPS):
        values, vectors = np.linalg.eigh(at.information)
        flattest = np.abs(vectors[: len(names), 0])
        at_fault = quoted(names[j] for j in np.flatnonzero(flattest >= 0.3 * flattest.max()))
        if values[0] < min(_SINGULAR * len(sets.tie), _RIDGE / 1e3):
            if iteration:
                break
            raise EstimationError(
                f"The Cox model cannot estimate {at_fault}: among the subjects at risk at one "
                "time, a term is constant or follows from the others. Leave it out."
            )
        step = vectors @ (at.score @ vectors / values)
        if np.abs(step[: len(names)]).max() < _TOLERANCE:
            se = _errors(sets, x, at, intervals.subject)
            expected = np.sqrt(vectors**2 @ (1 / values))
            if (se < _NO_SPREAD * expected)[: len(names)].all():
                raise EstimationError(
                    f"The Cox model has no contrast from which to estimate {quoted(names)}: those "
                    "at risk together all have the event together, as on a fixed schedule. There "
                    "is then nothing to correct, so leave these weights out."
                )
            return CoxFit(beta / scale, se / scale, at.risk, sets)
        for _ in range(40):
            trial = _likelihood(sets, x, beta + step, ridge)
            is_finite = np.isfinite(trial.value) and np.isfinite(trial.information).all()
            if is_finite and trial.value >= at.value - 1e-10 * abs(at.value):
                beta, at = beta + step, trial
                break
            step = step / 2
    raise EstimationError(
        f"The Cox model did not converge: the coefficient of {at_fault} grows without bound, as "
        "when a group has no events or a term predicts them perfectly. Merge rare levels, or "
        "leave the term out."
    )
