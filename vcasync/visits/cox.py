"""The Cox model on (start, stop] intervals, with Efron's ties and robust errors.

For the ties, see Efron (1977), JASA 72, 557-565.

statsmodels' PHReg counts an interval as at risk at its own start, so a subject with back-to-back
intervals is in the risk set of their own visit twice. It also loops over the event times in Python.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcasync.errors import EstimationError
from vcasync.inference import clustered
from vcasync.inference.units import SUBJECTS, Units
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.wording import quoted

_MAX_STEPS = 50
_MAX_HALVINGS = 40
_TOLERANCE = 1e-8  # of a step in the standardized coefficients
_SINGULAR = 1e-10  # information for each event, in standardized columns
_NO_SPREAD = 1e-3  # a sandwich error, over the one that the information gives
_RIDGE = 1e-3  # on the standardized coefficients of nuisance columns


@dataclass(frozen=True)
class Intervals:
    """Stretches of time at risk. An event happens at its interval's `stop`."""

    subject: IntArray
    start: FloatArray
    stop: FloatArray
    event: BoolArray


class RiskSets:
    """Who is at risk at each distinct event time, and sums over them.

    An interval is at risk over a run of consecutive event times. So a sum over every risk set is
    one cumulative sum, and costs no more than a pass over the intervals.

    Attributes
    ----------
    event : (event,)
        The intervals that end in an event.
    times, count : (time,)
        The distinct event times, and the number of events at each.
    tie : (event,)
        Each event's position in `times`.
    first, last : (interval,)
        Interval i is at risk at ``times[first[i]:last[i]]``.
    efron_share : (event,)
        Efron's correction: the k-th of d tied events finds k/d of each gone from the risk set.
    """

    def __init__(self, intervals: Intervals) -> None:
        self.event = np.flatnonzero(intervals.event)
        self.times, self.tie, self.count = np.unique(
            intervals.stop[self.event], return_inverse=True, return_counts=True
        )
        self.first = np.searchsorted(self.times, intervals.start, side="right")
        self.last = np.searchsorted(self.times, intervals.stop, side="right")
        rank = np.argsort(np.argsort(self.tie, kind="stable"))
        n_earlier = np.cumsum(self.count) - self.count
        self.efron_share = (rank - n_earlier[self.tie]) / self.count[self.tie]

    def total(self, values: FloatArray) -> FloatArray:
        """The sum of the (interval,) `values` over those at risk: (time,)."""
        size = len(self.times) + 1
        change = np.bincount(self.last, values, size) - np.bincount(self.first, values, size)
        # Summing from the last time backward keeps the small late risk sets accurate.
        return np.cumsum(change[:0:-1])[::-1]

    def n_at_risk(self) -> FloatArray:
        """The size of each risk set: (time,)."""
        return self.total(np.ones(len(self.first)))

    def at_events(self, values: FloatArray) -> FloatArray:
        """`total` as each event finds it, after Efron's correction: (event,)."""
        tied = np.bincount(self.tie, values[self.event])
        return np.asarray(self.total(values)[self.tie] - self.efron_share * tied[self.tie])

    def over_intervals(self, values: FloatArray) -> FloatArray:
        """The transpose of `at_events`: each interval's sum of the (event,) `values`."""
        running = np.append(0, np.cumsum(np.bincount(self.tie, values)))
        sums = running[self.last] - running[self.first]
        sums[self.event] -= np.bincount(self.tie, self.efron_share * values)[self.tie]
        return np.asarray(sums)

    def cumulative_hazard(self, risk: FloatArray) -> FloatArray:
        """The cumulative baseline hazard, from 0 before the first event time: (time + 1,).

        This is Breslow's estimator with Efron's correction, given each interval's relative `risk`.
        """
        return np.append(0, np.cumsum(np.bincount(self.tie, 1 / self.at_events(risk))))


@dataclass(frozen=True)
class CoxFit:
    """A fitted Cox model."""

    coefficients: FloatArray  # (column,) log rate ratios
    se: FloatArray  # (column,) from the sandwich
    df: FloatArray  # (column,) infinite unless the units are clusters
    risk: FloatArray  # (interval,) exp(linear predictor), up to a factor
    sets: RiskSets


class _Likelihood(NamedTuple):
    """The log partial likelihood at some coefficients, with its derivatives and their parts."""

    value: float
    score: FloatArray  # (column,)
    information: FloatArray  # (column, column)
    risk: FloatArray  # (interval,)
    expected: FloatArray  # (interval,) the expected number of events
    total: FloatArray  # (event,) the risk set's total risk
    means: FloatArray  # (column, event) over the risk set, weighted by risk


def _likelihood(sets: RiskSets, x: FloatArray, beta: FloatArray, ridge: FloatArray) -> _Likelihood:
    """The log partial likelihood of (column, interval) `x` at `beta`, less Σ ridge β² / 2."""
    with np.errstate(all="ignore"):  # a step that overflows is halved
        predictor = beta @ x
        risk = np.where(sets.last > sets.first, np.exp(predictor), 0)
        total = sets.at_events(risk)
        means = np.array([sets.at_events(risk * column) for column in x]) / total
        expected = risk * sets.over_intervals(1 / total)
        return _Likelihood(
            value=predictor[sets.event].sum() - np.log(total).sum() - ridge @ beta**2 / 2,
            score=x[:, sets.event].sum(axis=1) - x @ expected - ridge * beta,
            information=(x * expected) @ x.T - means @ means.T + np.diag(ridge),
            risk=risk,
            expected=expected,
            total=total,
            means=means,
        )


def _influence(sets: RiskSets, x: FloatArray, at: _Likelihood, subject: IntArray) -> FloatArray:
    """The influence on the coefficients, from the score residuals: (column, subject).

    `x` is (column, interval), `at` is the likelihood at its maximum, and `subject` is (interval,).
    The method is that of Lin and Wei (1989), JASA 84, 1074-1078.
    """
    scores = []
    for column, mean in zip(x, at.means, strict=True):
        residual = at.risk * sets.over_intervals(mean / at.total) - column * at.expected
        tied_mean = np.bincount(sets.tie, mean) / sets.count
        residual[sets.event] += column[sets.event] - tied_mean[sets.tie]
        scores.append(np.bincount(subject, residual))
    return np.asarray(np.linalg.solve(at.information, np.array(scores)), float)


def fit_cox(
    intervals: Intervals, columns: FloatArray, names: list[str], units: Units = SUBJECTS
) -> CoxFit:
    """Maximize Cox's partial likelihood by Newton's method, with step halving.

    Parameters
    ----------
    intervals
        The time at risk, in the counting-process form of Andersen and Gill (1982), Annals of
        Statistics 10, 1100-1120.
    columns
        (column, interval) The covariates during each interval.
    names
        The names of the first columns. Any further ones are nuisances. A slight ridge keeps their
        coefficients finite, and at zero if the named columns make them redundant.
    units
        The units of independence, for the errors.
    """
    sets = RiskSets(intervals)
    n_named = len(names)
    scale = columns.std(axis=1)
    scale[scale == 0] = 1
    x = (columns - columns.mean(axis=1, keepdims=True)) / scale[:, None]
    ridge = np.zeros(len(x))
    ridge[n_named:] = _RIDGE
    beta = np.zeros(len(x))
    at = _likelihood(sets, x, beta, ridge)
    for iteration in range(_MAX_STEPS):
        eigenvalues, vectors = np.linalg.eigh(at.information)
        # If the fit fails, it is along the direction in which the likelihood is flattest.
        flattest = np.abs(vectors[:n_named, 0])
        at_fault = quoted(names[j] for j in np.flatnonzero(flattest >= 0.3 * flattest.max()))
        if eigenvalues[0] < min(_SINGULAR * len(sets.tie), _RIDGE / 1e3):
            if iteration:
                break
            raise EstimationError(
                f"The Cox model cannot estimate {at_fault}: among the subjects at risk at one "
                "time, a term is constant or follows from the others. Leave it out."
            )
        step = vectors @ (at.score @ vectors / eigenvalues)
        if np.abs(step[:n_named]).max() < _TOLERANCE:
            influence = _influence(sets, x, at, intervals.subject)
            se = np.linalg.norm(influence, axis=1)
            model_based_se = np.sqrt(vectors**2 @ (1 / eigenvalues))
            if (se < _NO_SPREAD * model_based_se)[:n_named].all():
                raise EstimationError(
                    f"The Cox model has no contrast from which to estimate {quoted(names)}: those "
                    "at risk together all have the event together, as on a fixed schedule. There "
                    "is then nothing to correct, so leave these weights out."
                )
            df = np.full(len(se), np.inf)
            if not units.are_subjects:
                at_risk = np.unique(intervals.subject)
                se, df = clustered.errors(influence[:, at_risk], units.restricted(at_risk))
            return CoxFit(beta / scale, se / scale, df, at.risk, sets)
        for _ in range(_MAX_HALVINGS):
            trial = _likelihood(sets, x, beta + step, ridge)
            is_finite = np.isfinite(trial.value) and np.isfinite(trial.information).all()
            if is_finite and trial.value >= at.value - 1e-10 * abs(at.value):
                beta = beta + step
                at = trial
                break
            step = step / 2
    raise EstimationError(
        f"The Cox model did not converge: the coefficient of {at_fault} grows without bound, as "
        "when a group has no events or a term predicts them perfectly. Merge rare levels, or "
        "leave the term out."
    )
