import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.estimators.kernel import literal
from vcasync.estimators.kernel.kernels import KERNELS
from vcasync.estimators.kernel.neighbours import local_means


@given(st.integers(0, 10**6), st.sampled_from(sorted(KERNELS)), st.floats(0.002, 3), st.booleans())
def test_local_means_are_weighted_averages(seed, kernel, width, tied):
    rng = np.random.default_rng(seed)
    time = rng.random(300).round(2) + 1e-7 * np.pi if tied else rng.random(300)
    values, weights = 1e6 + rng.normal(size=(2, 300)), rng.uniform(0.5, 2, 300)
    widths = width * (np.sqrt(2) + time)
    weight = literal.KERNELS[kernel]((time - time[:, None]) / widths[:, None]) * weights
    found = local_means(time, values, widths, KERNELS[kernel], weights)
    np.testing.assert_allclose(found, values @ weight.T / weight.sum(axis=1), rtol=0, atol=1e-7)


def test_the_gaussian_kernel_is_interpolated_past_two_thousand_times():
    rng = np.random.default_rng(0)
    time, values = rng.random(2500), rng.normal(size=(1, 2500))
    weight = literal.KERNELS["gaussian"]((time - time[:, None]) / 0.05)
    found = local_means(time, values, 0.05, KERNELS["gaussian"])
    assert found[0] == pytest.approx(weight @ values[0] / weight.sum(axis=1), abs=1e-3)
