from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from tests.calibration.cohorts import process_on, timelines
from vcasync.calibration import likelihood
from vcasync.calibration.covariance import Covariance
from vcasync.calibration.kriging import krige, kriging_gradient
from vcasync.calibration.likelihood import fit_process
from vcasync.calibration.series import MAX_BLOCK, Series
from vcasync.core.timeline import Timeline


def literal_covariance(p, s, t):
    level, slope, serial, pivot, log_range, shape, growth, _ = p
    spread = np.outer(np.exp(growth * np.tanh(s / 2)), np.exp(growth * np.tanh(t / 2)))
    decay = np.exp(-((np.abs(np.subtract.outer(s, t)) / np.exp(log_range)) ** shape))
    return level + slope * np.outer(s - pivot, t - pivot) + serial * spread * decay


def literal_kriging(p, times, residuals, targets):
    matrix = literal_covariance(p, times, times) + p[-1] * np.eye(len(times))
    return literal_covariance(p, targets, times) @ np.linalg.solve(matrix, residuals)


def noisy_series(n, seed):
    rng = np.random.default_rng(seed)
    (clock,) = timelines(n, 1, rng)
    values = 0.5 + 0.7 * process_on([clock], 3.0, rng)[0] + rng.normal(0, 0.4, len(clock.time))
    values += rng.normal(0, 0.5, n)[clock.subject]
    values += rng.normal(0, 1.0, n)[clock.subject] * (clock.time - 0.4)
    return Series.of(clock, np.ones(n)), values


def fit(series, values, **options):
    predictors = np.column_stack([np.ones(len(values)), series.time])
    return fit_process(series, values, predictors, np.full(2, 1e-8), **{"seed": 0, **options})


@pytest.fixture(scope="module")
def process():
    return fit(*noisy_series(60, 0), tolerance=1e-6)


def test_a_general_optimizer_cannot_improve_the_literal_likelihood():
    series, values = noisy_series(25, 1)
    process = fit(series, values, tolerance=1e-6)

    def loss(parameters):
        p, total = parameters[2:], 0.0
        for i in range(25):
            time, y = series.time[series.subject == i], values[series.subject == i]
            matrix = literal_covariance(p, time, time) + p[-1] * np.eye(len(time))
            normal = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
            total -= stats.multivariate_normal.logpdf(
                y, np.polyval(parameters[1::-1], time), normal
            )
        return total + 0.5 * likelihood._PULL @ (p - likelihood._START) ** 2

    ours = np.r_[process.coefficients, process.covariance]
    bounds = [(None, None)] * 2 + list(zip(likelihood._LOWER, likelihood._UPPER, strict=True))
    best = optimize.minimize(loss, ours, bounds=bounds, options={"maxiter": 4})
    assert loss(ours) - best.fun < 1e-3


def test_kriging_is_the_conditional_mean_and_zero_without_measurements(process):
    series = replace(process.series, size=np.r_[process.series.size, 0])
    at = Timeline(np.repeat(np.arange(61), 3), np.tile([-0.2, 0.3, 0.9], 61))
    expected = [
        literal_kriging(
            process.covariance,
            series.time[series.subject == i],
            process.residuals[series.subject == i],
            series.rescale(at.time[:3]),
        )
        for i in range(61)
    ]
    np.testing.assert_allclose(krige(replace(process, series=series), at), np.ravel(expected))


def test_the_gradient_matches_finite_differences(process):
    at = Timeline(np.repeat(np.arange(60), 2), np.tile([0.2, 0.7], 60))

    def moved(step):
        residuals = process.residuals - process.predictors @ step[:2]
        covariance = Covariance(*(process.covariance + step[2:]))
        return krige(replace(process, residuals=residuals, covariance=covariance), at)

    expected = [(moved(step) - moved(-step)) / 2e-6 for step in 1e-6 * np.eye(10)]
    np.testing.assert_allclose(kriging_gradient(process, at).T, expected, atol=1e-6)


def test_tied_measurements_predict_as_separate_noisy_ones(process):
    clock = Timeline(np.zeros(4, int), np.array([0.1, 0.4, 0.4, 0.8]))
    series, residuals = Series.of(clock, np.ones(1)), np.array([0.3, -1.0, 0.2, 0.9])
    tied = replace(process, series=series, residuals=series.average(residuals))
    expected = literal_kriging(
        process.covariance, series.rescale(clock.time), residuals, series.rescale(np.array([0.5]))
    )
    np.testing.assert_allclose(krige(tied, Timeline(np.zeros(1, int), np.array([0.5]))), expected)


def test_a_long_series_is_predicted_from_the_measurements_around_each_time(process):
    rng = np.random.default_rng(2)
    clock, at = (Timeline(np.zeros(k, int), np.sort(rng.random(k))) for k in (300, 5000))
    series, residuals = Series.of(clock, np.ones(1)), process_on([clock], 3.0, rng)[0]
    # This process is Markov, so the two neighbours of a time say all that the 300 do.
    markov = Covariance(0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0, 1e-9)
    long = replace(process, series=series, residuals=residuals, covariance=markov)
    expected = literal_kriging(markov, series.time, residuals, series.rescale(at.time))
    np.testing.assert_allclose(krige(long, at), expected, atol=1e-6)


def test_blocks_cover_every_row_once_and_share_the_subjects_weight():
    subject = np.repeat([0, 2, 3], [1, 2000, 33])
    series = Series.of(Timeline(subject, np.arange(2034.0)), np.array([1.0, 5.0, 2.0, 3.0]))
    start, size, weights = series.blocks()
    assert size.max() <= MAX_BLOCK
    assert np.array_equal(np.r_[start, 2034], np.r_[0, np.cumsum(size)])
    np.testing.assert_allclose(np.bincount(subject[start], weights), [1, 0, 2, 3])


def test_influence_is_the_change_on_lowering_a_subjects_weight():
    series, values = noisy_series(400, 3)
    full = fit(series, values, tolerance=1e-9)
    at = Timeline(np.arange(400), np.full(400, 0.5))
    weights = np.where(np.arange(400) % 3 == 0, 0.9, 1.0)
    lowered = fit(replace(series, weights=weights), values, tolerance=1e-9)
    change = krige(full, at) - krige(lowered, at)
    predicted = kriging_gradient(full, at) @ ((1 - weights) @ full.influence)
    assert np.linalg.norm(change - predicted) < 0.25 * np.linalg.norm(change)


def test_a_subsample_only_supplies_the_start(monkeypatch):
    series, values = noisy_series(300, 4)
    at = Timeline(np.arange(300), np.full(300, 0.5))
    whole = krige(fit(series, values, tolerance=1e-3), at)
    monkeypatch.setattr(likelihood, "SUBSAMPLE", 60)
    first, again, other = (
        krige(fit(series, values, tolerance=1e-3, seed=s), at) for s in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    np.testing.assert_allclose([first, other], [whole, whole], atol=0.01)


def test_a_sample_of_blocks_gives_the_information_of_all(monkeypatch):
    series, values = noisy_series(3000, 4)
    whole = fit(series, values, tolerance=1e-3)
    monkeypatch.setattr(likelihood, "SUBSAMPLE", 1000)
    sampled = fit(series, values, tolerance=1e-3, quick=True)
    errors = [np.linalg.norm(process.influence, axis=0) for process in (sampled, whole)]
    assert not np.array_equal(*errors)
    np.testing.assert_allclose(*errors, rtol=0.1)
