import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import vcasync as vc
from vcasync.studies.simulate import cohort, ou_process, true_curves, visit_times

N = 20_000
PAPER = {
    "i": (lambda t: 3 * (t - 0.4) ** 2, lambda t: np.sin(2 * np.pi * t)),
    "ii": (lambda t: 0.4 * t + 0.5, lambda t: t**0.5),
}


def scans(data):
    return data.asynchronous["asynchronous"]


def assert_mean_is_zero(values):
    """Within four standard errors, for values that are independent of each other."""
    values = np.asarray(values)
    assert abs(values.mean()) < 4 * values.std() / np.sqrt(len(values))


def random_pairs(first, second):
    """One pair of rows for each subject."""
    left = first.sample(frac=1, random_state=1).drop_duplicates("id")
    right = second.sample(frac=1, random_state=2).drop_duplicates("id")
    pairs = left.merge(right, on="id", suffixes=("", "_2"))
    return pairs.assign(lag=(pairs["time"] - pairs["time_2"]).abs())


@pytest.fixture(scope="module", params=PAPER)
def setting(request):
    return vc.simulate(N, request.param, seed=3), *PAPER[request.param]


def test_each_clock_has_one_plus_poisson_five_uniform_visits(setting):
    tables = setting[0].sync, scans(setting[0])
    counts = [table.groupby("id").size().to_numpy() for table in tables]
    for table, count in zip(tables, counts, strict=True):
        assert len(count) == N
        for k in range(10):
            assert_mean_is_zero((count - 1 == k) - stats.poisson.pmf(k, 5))
        assert stats.kstest(table["time"], "uniform").pvalue > 1e-4
    assert_mean_is_zero((counts[0] - 6) * (counts[1] - 6))


def test_means_and_covariances_are_the_papers(setting):
    data, beta, gamma = setting
    visits, other = data.sync, scans(data)
    t = visits["time"]
    visits["rest"] = visits["y"] - visits["x"] * beta(t) - 2 * (t - 0.5) ** 2 * gamma(t)
    other["z"] -= 2 * (other["time"] - 0.5) ** 2

    p = random_pairs(visits, visits)
    assert_mean_is_zero(p["x"])
    assert_mean_is_zero(p["x"] * p["x_2"] - np.exp(-p["lag"]))
    assert_mean_is_zero(p["rest"] * p["x_2"])
    through_z = gamma(p["time"]) * gamma(p["time_2"]) * np.exp(-p["lag"])
    assert_mean_is_zero(p["rest"] * p["rest_2"] - through_z - 2 ** -p["lag"])
    p = random_pairs(other, other)
    assert_mean_is_zero(p["z"])
    assert_mean_is_zero(p["z"] * p["z_2"] - np.exp(-p["lag"]))
    p = random_pairs(visits, other)
    assert_mean_is_zero(p["x"] * p["z"])
    slope = gamma(p["time"])
    assert_mean_is_zero(slope * (p["rest"] * p["z"] - slope * np.exp(-p["lag"])))


@pytest.mark.parametrize("name", PAPER)
def test_true_curves_are_the_papers(name):
    t = np.linspace(0, 1, 11)
    for term, expected in zip("xz", PAPER[name], strict=True):
        np.testing.assert_allclose(true_curves(name)[term](t), expected(t))


@given(
    rows=st.lists(st.tuples(st.integers(0, 3), st.integers(-5, 5)), min_size=1, max_size=12),
    rate=st.floats(0.01, 50),
)
def test_the_process_has_exactly_its_covariance_in_any_row_order_with_ties(rows, rate):
    subject, time = np.array(rows).T

    class UnitVector:
        def __init__(self, k):
            self.standard_normal = lambda size: np.eye(size)[k]

    root = np.array([ou_process(subject, time / 4, rate, UnitVector(k)) for k in range(len(rows))])
    expected = (subject[:, None] == subject) * np.exp(-rate * np.abs(time[:, None] - time) / 4)
    np.testing.assert_allclose(root.T @ root, expected, atol=1e-12)


def test_a_cohort_takes_other_visits_curves_and_a_correlation():
    def schedule(n, rng):
        return np.repeat(np.arange(n), 2), np.tile([0.0, 2.0], n)

    options = {"visits": schedule, "z_mean": 0.0, "response": lambda mean, *_: mean}
    data = cohort(N, np.random.default_rng(0), beta=2.0, gamma=np.cos, intercept=np.exp, **options)
    rows = data.sync.merge(scans(data))
    expected = np.exp(rows["time"]) + 2 * rows["x"] + np.cos(rows["time"]) * rows["z"]
    np.testing.assert_allclose(rows["y"], expected)

    data = cohort(N, np.random.default_rng(0), correlation=0.6, measurement_error=0.5, **options)
    first = data.sync.merge(scans(data)).query("time == 0")
    assert_mean_is_zero(first["x"] * first["z"] - 0.6)
    assert_mean_is_zero(first["z"] ** 2 - 1.25)


def test_visits_come_sorted():
    subject, time = visit_times(50, np.random.default_rng(0))
    np.testing.assert_array_equal(np.lexsort([time, subject]), np.arange(len(time)))


def test_the_seed_decides_the_cohort():
    first = vc.simulate(10, seed=5)
    pd.testing.assert_frame_equal(first.sync, vc.simulate(10, seed=np.random.default_rng(5)).sync)
    assert not first.sync.equals(vc.simulate(10, seed=6).sync)
    assert list(scans(first).columns) == ["id", "time", "z"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 2}, "3 or more"),
        ({"n": 10.5}, "whole number"),
        ({"n": 10**13}, "GB"),
        ({"n": 10, "setting": "iii"}, "'i', 'ii'"),
        ({"n": 10, "seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(vc.VcasyncError, match=message):
        vc.simulate(**arguments)
