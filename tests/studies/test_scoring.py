import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from vcasync.studies.scoring import score


def outcome(time, error, segment=None, margin=1.0):
    """A fit of the curve t whose errors are known."""
    time = np.asarray(time, dtype=float)
    estimate, ones = time + error, np.ones_like(time)
    curve = np.array([estimate, 0.5 * ones, margin * ones, 2 * margin * ones, time])
    segment = 0 * ones if segment is None else np.asarray(segment, dtype=float)
    estimates = {"time": time, "segment": segment, "curves": {"x": curve}, "params": {}}
    return [{"estimates": estimates, "failure": "", "warnings": []}]


def scored(outcomes, times=None):
    return score(outcomes, ["fit"], {"x": lambda t: t}, times).sel(fit="fit", term="x")


def test_grids_that_differ_are_scored_on_their_own_times_and_never_across_a_gap():
    study = scored(
        [
            outcome([0, 1, 2, 3], [0, 0, 0, 4]),
            outcome([0, 1, 3], [1.5, 0.5, 0.5], segment=[0, 0, 1]),
            outcome([1, 2, 3], [0.2, np.nan, 0.2]),
        ],
        np.array([0.5, 2.0, 3.0, 9.0]),
    )
    assert study["n_estimates"].values.tolist() == [2, 1, 3, 0]
    np.testing.assert_allclose(study["bias"], [0.5, 0, 4.7 / 3, np.nan])
    np.testing.assert_allclose(study["coverage"], [1, 1, 2 / 3, np.nan])
    assert study["rase"] == pytest.approx((2 + np.sqrt(2.75 / 3) + 0.2) / 3)
    assert study["mean_coverage"] == pytest.approx((3 / 4 + 2 / 3 + 1) / 3)
    assert study["pointwise_joint_coverage"] == pytest.approx(1 / 3)
    assert study["band_coverage"] == pytest.approx(2 / 3)
    assert study["mean_n_times"] == 3


def test_a_scheduled_day_that_all_grids_share_stays_on_the_default_axis():
    study = scored([outcome([-0.123, a, 2 * a], 0, segment=[0, 1, 1]) for a in (1.0, 1.1, 1.2)])
    assert study["n_estimates"].sel(time=-0.123) == 3
    assert study["time"].max() == pytest.approx(2.2)
    assert (study["n_estimates"].sel(time=slice(0, 0.9)) == 0).all()


@pytest.mark.parametrize("draw", ["standard_normal", "laplace"])
def test_monte_carlo_errors_match_the_spread_between_repeated_studies(draw):
    # Each time is an independent study of 300 replicates.
    errors = getattr(np.random.default_rng(0), draw)(size=(300, 500))
    study = scored([outcome(np.arange(500), error) for error in errors])
    for name in ("bias", "sd", "coverage"):
        typical = np.sqrt((study[f"{name}_mcse"] ** 2).mean())
        assert study[name].std() / typical == pytest.approx(1, abs=0.13)


@given(st.permutations(range(5)))
def test_the_order_of_replicates_changes_nothing(order):
    rng = np.random.default_rng(1)
    outcomes = [outcome(np.sort(rng.random(4)), rng.normal(size=4)) for _ in range(5)]
    first, second = scored(outcomes), scored([outcomes[i] for i in order])
    for name in ("time", "bias", "sd_mcse", "coverage", "rase", "band_coverage"):
        np.testing.assert_allclose(first[name], second[name], atol=1e-7)
