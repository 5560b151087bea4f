"""Stabilized inverse-probability weights, from a fitted Cox model of visits or of dropout."""

import numpy as np

from vcasync.support.arrays import FloatArray
from vcasync.visits.cox import CoxFit, Intervals


def inverse_intensity(fit: CoxFit) -> FloatArray:
    """The inverse-intensity weight of the visit that ends each interval: (interval,).

    It is the mean rate of visits among those at risk, over the subject's own rate, so the baseline
    intensity cancels. An interval that ends without a visit gets 1. The method is that of Lin,
    Scharfstein and Rosenheck (2004), JRSS B 66, 791-813.
    """
    sets = fit.sets
    weights = np.ones(len(fit.risk))
    mean_risk = sets.total(fit.risk) / sets.n_at_risk()
    weights[sets.event] = mean_risk[sets.tie] / fit.risk[sets.event]
    return weights


def inverse_dropout(fit: CoxFit, intervals: Intervals) -> FloatArray:
    """The inverse-probability-of-censoring weight at each interval's stop: (interval,).

    It is the chance of staying from entry until then, over that chance given the subject's
    history. Each chance is exp(−cumulative hazard), so the weight is the exponential of the hazard
    that the subject has run up beyond the cohort's. See Robins and Finkelstein (2000), Biometrics
    56, 779-788.
    """
    sets = fit.sets
    baseline = sets.cumulative_hazard(fit.risk)
    marginal = sets.cumulative_hazard(np.ones(len(fit.risk)))
    excess = fit.risk * (baseline[sets.last] - baseline[sets.first])
    excess -= marginal[sets.last] - marginal[sets.first]
    # One running sum serves all subjects, once its value at each subject's entry is taken off.
    running = np.cumsum(excess)
    first_interval = np.searchsorted(intervals.subject, intervals.subject)
    at_entry = (running - excess)[first_interval]
    with np.errstate(over="ignore"):
        return np.asarray(np.exp(running - at_entry))


def share_seen_together(fit: CoxFit) -> float:
    """At a typical event, the share of the others at risk who have theirs at the same time."""
    sets = fit.sets
    others = (sets.n_at_risk() - 1).clip(min=1)
    share = (sets.count - 1) / others
    return float(np.median(share[sets.tie]))
