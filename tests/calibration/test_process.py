from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

from tests.calibration.cohorts import process_on, timelines
from vcasync.calibration import likelihood
from vcasync.calibration.covariance import Covariance, SubjectCovariances
from vcasync.calibration.kriging import krige, kriging_gradient, kriging_variance
from vcasync.calibration.likelihood import fit_mixed_model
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
    return fit_mixed_model(series, values, predictors, np.full(2, 1e-8), **{"seed": 0, **options})


def with_covariance(process, parameters, covariates=None):
    """`process` with other parameters: the common ones, then any log ratios for `covariates`."""
    if covariates is None:
        covariates = np.empty((len(process.series.size), 0))
    log_ratios = np.reshape(parameters[8:], (3, covariates.shape[1]))
    covariances = SubjectCovariances(Covariance(*parameters[:8]), log_ratios, covariates)
    return replace(process, covariances=covariances)


def own_parameters(parameters, covariate):
    """A subject's parameters, if the variances depend on one covariate."""
    level, serial, nugget = np.exp(np.multiply(parameters[8:], covariate))
    return parameters[:8] * np.array([level, level, serial, 1, 1, 1, 1, nugget])


@pytest.fixture(scope="module")
def process():
    return fit(*noisy_series(60, 0), tolerance=1e-6).process


@pytest.mark.parametrize("n_log_ratios", [0, 3])
def test_a_general_optimizer_cannot_improve_the_literal_likelihood(n_log_ratios):
    series, values = noisy_series(25, 1)
    group = np.resize([-1.0, 1.0], 25)
    covariates = group[:, None] if n_log_ratios else None
    found = fit(series, values, tolerance=1e-6, variance_covariates=covariates)
    mean, sd, lower, upper = (
        likelihood._rule(name, n_log_ratios) for name in ("start", "prior_sd", "lower", "upper")
    )

    def loss(parameters):
        total = 0.0
        for i in range(25):
            p = own_parameters(parameters[2:], group[i]) if n_log_ratios else parameters[2:]
            time, y = series.time[series.subject == i], values[series.subject == i]
            matrix = literal_covariance(p, time, time) + p[-1] * np.eye(len(time))
            normal = stats.Covariance.from_cholesky(np.linalg.cholesky(matrix))
            total -= stats.multivariate_normal.logpdf(
                y, np.polyval(parameters[1::-1], time), normal
            )
        deviates = (parameters[2:] - mean) / sd
        if n_log_ratios:  # the serial part's prior is centred on the level's
            deviates[9] = (deviates[9] - deviates[8]) / likelihood._SERIAL_RATIO_SD
        return total + 0.5 * np.sum(deviates**2)

    covariances = found.process.covariances
    ours = np.r_[found.coefficients, covariances.common, covariances.log_ratios.ravel()]
    bounds = [(None, None)] * 2 + list(zip(lower, upper, strict=True))
    best = optimize.minimize(loss, ours, bounds=bounds, options={"maxiter": 4})
    assert loss(ours) - best.fun < 1e-3


def test_kriging_is_the_conditional_mean_and_zero_without_measurements(process):
    series = replace(process.series, size=np.r_[process.series.size, 0])
    parameters = np.r_[process.covariances.common, 0.3, -0.2, 0.5]
    covariates = np.linspace(-2, 2, 61)[:, None]
    at = Timeline(np.repeat(np.arange(61), 3), np.tile([-0.2, 0.3, 0.9], 61))
    expected = [
        literal_kriging(
            own_parameters(parameters, covariates[i, 0]),
            series.time[series.subject == i],
            process.residuals[series.subject == i],
            series.standardize(at.time[:3]),
        )
        for i in range(61)
    ]
    np.testing.assert_allclose(
        krige(with_covariance(replace(process, series=series), parameters, covariates), at),
        np.ravel(expected),
    )


@pytest.mark.parametrize("log_ratios", [[], [0.3, -0.2, 0.5]])
def test_the_gradients_match_finite_differences(process, log_ratios):
    at = Timeline(np.repeat(np.arange(60), 2), np.tile([0.2, 0.7], 60))
    parameters = np.r_[process.covariances.common, log_ratios]
    covariates = np.linspace(-2, 2, 60)[:, None] if log_ratios else None

    def moved(step):
        residuals = process.residuals - process.predictors @ step[:2]
        return with_covariance(
            replace(process, residuals=residuals), parameters + step[2:], covariates
        )

    steps = 1e-6 * np.eye(2 + len(parameters))
    here = moved(0 * steps[0])
    expected = [(krige(moved(step), at) - krige(moved(-step), at)) / 2e-6 for step in steps]
    np.testing.assert_allclose(kriging_gradient(here, at).T, expected, atol=1e-6)
    expected = [
        (kriging_variance(moved(step), at)[0] - kriging_variance(moved(-step), at)[0]) / 2e-6
        for step in steps[2:]
    ]
    np.testing.assert_allclose(kriging_variance(here, at)[1].T, expected, atol=1e-6)


def test_tied_measurements_predict_as_separate_noisy_ones(process):
    clock = Timeline(np.zeros(4, int), np.array([0.1, 0.4, 0.4, 0.8]))
    series, residuals = Series.of(clock, np.ones(1)), np.array([0.3, -1.0, 0.2, 0.9])
    tied = replace(process, series=series, residuals=series.average(residuals))
    expected = literal_kriging(
        process.covariances.common,
        series.standardize(clock.time),
        residuals,
        series.standardize(np.array([0.5])),
    )
    np.testing.assert_allclose(krige(tied, Timeline(np.zeros(1, int), np.array([0.5]))), expected)


def test_a_long_series_is_predicted_from_the_measurements_around_each_time(process):
    rng = np.random.default_rng(2)
    clock, at = (Timeline(np.zeros(k, int), np.sort(rng.random(k))) for k in (300, 5000))
    series, residuals = Series.of(clock, np.ones(1)), process_on([clock], 3.0, rng)[0]
    # This process is Markov, so the two neighbours of a time say all that the 300 do.
    markov = Covariance(0.0, 0.0, 1.0, 0.0, 0.0, 1.0, 0.0, 1e-9)
    long = with_covariance(replace(process, series=series, residuals=residuals), markov)
    expected = literal_kriging(markov, series.time, residuals, series.standardize(at.time))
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
    change = krige(full.process, at) - krige(lowered.process, at)
    predicted = kriging_gradient(full.process, at) @ ((1 - weights) @ full.influence)
    assert np.linalg.norm(change - predicted) < 0.25 * np.linalg.norm(change)


def test_a_subsample_only_supplies_the_start(monkeypatch):
    series, values = noisy_series(300, 4)
    at = Timeline(np.arange(300), np.full(300, 0.5))
    whole = krige(fit(series, values, tolerance=1e-3).process, at)
    monkeypatch.setattr(likelihood, "SUBSAMPLE", 60)
    first, again, other = (
        krige(fit(series, values, tolerance=1e-3, seed=s).process, at) for s in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    np.testing.assert_allclose([first, other], [whole, whole], atol=0.01)


def test_a_sample_of_blocks_gives_the_information_of_all(monkeypatch):
    series, values = noisy_series(3000, 4)
    whole = fit(series, values, tolerance=1e-3)
    monkeypatch.setattr(likelihood, "SUBSAMPLE", 1000)
    sampled = fit(series, values, tolerance=1e-3)
    errors = [np.linalg.norm(process.influence, axis=0) for process in (sampled, whole)]
    assert not np.array_equal(*errors)
    np.testing.assert_allclose(*errors, rtol=0.1)
