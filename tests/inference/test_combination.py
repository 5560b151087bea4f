import numpy as np
import pytest

from vcasync.inference.combination import combine


def test_a_difference_of_independent_means_has_welchs_error_and_degrees_of_freedom():
    variance, df = np.array([0.5, 2.0]), np.array([9.0, 4.0])
    arrays = ([1.0, -1.0], [3.0, 1.0], np.diag(variance), np.diag(1 / df))
    found = combine(*(np.array([array]) for array in arrays))
    assert found.estimate == pytest.approx(2)
    assert found.se == pytest.approx(np.sqrt(2.5))
    assert found.df == pytest.approx(2.5**2 / (variance**2 / df).sum())


def test_no_leverage_means_normal_quantiles_and_no_weight_means_no_error():
    weights, covariance = np.array([[1.0, 1.0], [0.0, 0.0]]), np.full((2, 2, 2), 1.0)
    found = combine(weights, np.ones((2, 2)), covariance, np.zeros((2, 2, 2)))
    assert found.se.tolist() == [2, 0]
    assert np.isinf(found.df).all()
