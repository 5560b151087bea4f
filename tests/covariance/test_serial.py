import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.spline.dense import serial_matrix
from vcasync.covariance.serial import SerialCovariance, fit_serial
from vcasync.support.timeline import Timeline
from vcasync.workflows.simulate import ou_process, visit_times

variances = st.floats(0.01, 5)


@given(
    st.lists(st.tuples(st.integers(0, 3), st.integers(0, 12)), min_size=1, max_size=20),
    st.builds(SerialCovariance, variances, variances, variances, st.floats(0.1, 100)),
)
def test_products_and_solutions_match_the_dense_matrix(visits, covariance):
    subject, time = np.array(sorted(visits)).T
    visits = Timeline(subject, time.astype(float))
    matrix = serial_matrix(subject, time, **vars(covariance))
    values = np.random.default_rng(0).normal(size=(3, len(time)))
    solved, log_determinants = covariance.solve(visits, values)
    np.testing.assert_allclose(covariance.multiply(visits, values), values @ matrix, atol=1e-9)
    np.testing.assert_allclose(solved @ matrix, values, atol=1e-9)
    np.testing.assert_allclose(log_determinants.sum(), np.linalg.slogdet(matrix)[1], atol=1e-9)


def test_the_fit_recovers_a_known_covariance():
    rng = np.random.default_rng(0)
    subject, time = visit_times(4000, rng)
    residuals = rng.normal(size=4000)[subject] + 2**0.5 * ou_process(subject, time, 5.0, rng)
    residuals += rng.normal(0, 0.5, len(time))
    found = fit_serial(Timeline(subject, time), residuals, np.ones(4000))
    np.testing.assert_allclose(list(vars(found).values()), [1, 2, 0.25, 0.2], rtol=0.2)
