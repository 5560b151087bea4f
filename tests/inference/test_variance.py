"""Draws and covariances against the dense influence that they stand for."""

import numpy as np
import pytest
from scipy import sparse

from vcasync.inference.influence import Influence
from vcasync.inference.variance import bootstrap


def example(n, density):
    rng = np.random.default_rng(0)
    local = rng.normal(size=(2, 3, n)) * (rng.random((3, n)) < density)
    shared, loading = rng.normal(size=(2, n)) / 5, rng.normal(size=(2, 3, 2))
    influence = Influence(shared, loading, tuple(map(sparse.csr_array, local)))
    return influence, local + loading @ shared, shared


def test_products_are_sums_over_subjects():
    influence, curves, constants = example(50, 0.5)
    by_time, among_constants = influence.products()
    for t in range(3):
        dense = np.vstack([curves[:, t], constants])
        np.testing.assert_allclose(by_time[t], dense @ dense.T)
    np.testing.assert_allclose(among_constants, constants @ constants.T)


@pytest.mark.parametrize("density", [0.02, 0.5])
@pytest.mark.parametrize(
    ("n", "multiplier"), [(200, "normal"), (200, "rademacher"), (3000, "normal")]
)
def test_draws_have_the_joint_covariance(n, multiplier, density):
    influence, curves, constants = example(n, density)
    dense = np.vstack([curves.reshape(6, n), constants])
    curve_draws, constant_draws = bootstrap(influence, multiplier, 20_000, seed=1)
    scale = np.linalg.norm(dense, axis=1)
    draws = np.hstack([curve_draws.reshape(-1, 6), constant_draws]) / scale
    expected = dense @ dense.T / np.outer(scale, scale)
    np.testing.assert_allclose(draws.T @ draws / len(draws), expected, atol=0.04)


def test_a_subject_has_one_multiplier_for_all_times_and_terms():
    influence, curves, constants = example(1, 1.0)
    curve_draws, constant_draws = bootstrap(influence, "rademacher", 20, seed=1)
    signs = constant_draws[:, 0] / constants[0, 0]
    assert set(signs) == {-1, 1}
    np.testing.assert_allclose(curve_draws, signs[:, None, None] * curves[..., 0])
