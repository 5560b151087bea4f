import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.duration.hazard_regression import PHReg

import vcasync as vc
from vcasync.visits.cox import Intervals, fit_cox


def sample(seed, n=120):
    """Intervals on whole numbers, so that starts, stops and events are often tied."""
    rng = np.random.default_rng(seed)
    x, start = rng.normal(size=(2, n)), rng.integers(0, 6, n).astype(float)
    stop = start + np.ceil(rng.exponential(3 * np.exp(-0.5 * x[0])))
    return Intervals(np.arange(n) // 3, start, stop, rng.random(n) < 0.7), x


@given(st.integers(0, 1000))
def test_tied_intervals_agree_with_statsmodels_once_its_starts_are_open(seed):
    rows, x = sample(seed)
    peer = PHReg(rows.stop, x.T, rows.event, entry=rows.start + 0.5, ties="efron").fit()
    np.testing.assert_allclose(fit_cox(rows, x, ["a", "b"]).coefficients, peer.params, atol=1e-6)


def literal_score(rows, x, beta, weights):
    """Efron's score with a weight for each interval, one event time after another."""
    risk, score = weights * np.exp(beta @ x), x @ (weights * rows.event)
    for time in np.unique(rows.stop[rows.event]):
        at_risk, tied = (rows.start < time) & (time <= rows.stop), rows.event & (rows.stop == time)
        for k in range(tied.sum()):
            part = risk * (at_risk - tied * k / tied.sum())
            score -= weights[tied].mean() * (x @ part) / part.sum()
    return score


def test_errors_are_those_of_the_infinitesimal_jackknife_over_subjects():
    rows, x = sample(1)
    fit, ones, h = fit_cox(rows, x, ["a", "b"]), np.ones(120), 1e-6
    beta = fit.coefficients
    slope = [literal_score(rows, x, beta + h * unit, ones) / h for unit in np.eye(2)]
    moves = [literal_score(rows, x, beta, ones + h * (rows.subject == i)) / h for i in range(40)]
    expected = np.linalg.norm(np.linalg.solve(slope, np.transpose(moves)), axis=1)
    np.testing.assert_allclose(fit.se, expected, rtol=2e-3)


def test_a_group_without_events_is_named_unless_it_is_a_nuisance():
    rows, x = sample(2)
    columns = np.vstack([x, ~rows.event & (rows.subject < 20)])
    with pytest.raises(vc.EstimationError, match="did not converge: the coefficient of 'c' "):
        fit_cox(rows, columns, ["a", "b", "c"])
    kept = columns[2] == 0
    rest = Intervals(*(values[kept] for values in vars(rows).values()))
    np.testing.assert_allclose(
        fit_cox(rows, columns, ["a", "b"]).coefficients[:2],
        fit_cox(rest, x[:, kept], ["a", "b"]).coefficients,
        atol=1e-3,
    )


def test_collinear_columns_are_named():
    rows, x = sample(3)
    with pytest.raises(vc.EstimationError, match="cannot estimate 'b', 'c'"):
        fit_cox(rows, np.vstack([x, 2 * x[1] + 1]), ["a", "b", "c"])
