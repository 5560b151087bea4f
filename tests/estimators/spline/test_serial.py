import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.estimators.spline.dense import serial_matrix
from vcasync.core.timeline import Timeline
from vcasync.estimators.spline.serial import SerialCovariance, fit_serial
from vcasync.studies.simulate import ou_process, visit_times

variances = st.floats(0.01, 5)
cohorts = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 12)), min_size=1, max_size=20)
covariances = st.builds(SerialCovariance, variances, variances, variances, st.floats(0.1, 100))


@given(cohorts, covariances)
def test_products_and_solutions_match_the_dense_matrix(visits, covariance):
    subject, time = np.array(sorted(visits)).T
    visits = Timeline(subject, time.astype(float))
    matrix = serial_matrix(subject, time, **vars(covariance))
    values = np.random.default_rng(0).normal(size=(3, len(time)))
    np.testing.assert_allclose(covariance.multiply(visits, values), values @ matrix, atol=1e-9)
    np.testing.assert_allclose(covariance.solve(visits, values) @ matrix, values, atol=1e-9)


@given(cohorts, covariances)
def test_the_deviance_and_its_gradient_match_the_dense_likelihood(visits, covariance):
    subject, time = np.array(sorted(visits)).T
    rng = np.random.default_rng(0)
    residuals, weights = rng.normal(size=len(time)), rng.uniform(0.5, 2, len(set(subject)))

    def dense(x):
        squares = log_determinant = rows = 0.0
        for label, weight in zip(np.unique(subject), weights, strict=True):
            own = subject == label
            matrix = serial_matrix(subject[own], time[own], *x[:3], np.exp(x[3]))
            squares += weight * residuals[own] @ np.linalg.solve(matrix, residuals[own])
            log_determinant += weight * np.linalg.slogdet(matrix)[1]
            rows += weight * own.sum()
        return np.log(squares / rows) + log_determinant / rows

    *three, scale = vars(covariance).values()
    x = np.array([*three, np.log(scale)])
    slopes = [(dense(x + step) - dense(x - step)) / 2e-6 for step in 1e-6 * np.eye(4)]
    visits = Timeline(subject, time.astype(float))
    _, deviance, gradient = covariance.profile(visits, residuals, weights)
    np.testing.assert_allclose(deviance, dense(x), atol=1e-9)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-4, atol=1e-6)


def test_the_fit_recovers_a_known_covariance():
    rng = np.random.default_rng(0)
    subject, time = visit_times(4000, rng)
    residuals = rng.normal(size=4000)[subject] + 2**0.5 * ou_process(subject, time, 5.0, rng)
    residuals += rng.normal(0, 0.5, len(time))
    found = fit_serial(Timeline(subject, time), residuals, np.ones(4000))
    np.testing.assert_allclose(list(vars(found).values()), [1, 2, 0.25, 0.2], rtol=0.2)
