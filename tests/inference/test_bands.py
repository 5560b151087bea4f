from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tests.inference.synthetic_curves import errors, make_curve
from vcasync.errors import VcasyncError, VcasyncWarning
from vcasync.inference.bands import KINDS, check_draws, half_width
from vcasync.inference.curve import Curve


def test_each_kind_matches_its_definition():
    curve = make_curve(df=np.linspace(4, 60, 12))
    # Of 199 draws, the 190th smallest is the 95% point of the 200 values that include the truth.
    flat = sorted(max(abs(q) for q in draw) for draw in curve.draws)[189]
    c = sorted(max(abs(draw) / curve.se) for draw in curve.draws)[189]
    expected = {
        "flat": np.full(12, flat),
        "studentized": curve.se * stats.t.ppf(stats.norm.cdf(c), curve.df),
        "pointwise": curve.se * stats.t.ppf(0.975, curve.df),
    }
    for kind in KINDS:
        np.testing.assert_allclose(half_width(curve, 0.05, kind), expected[kind], rtol=1e-7)


def test_independent_times_give_sidaks_critical_value():
    draws = np.random.default_rng(0).standard_normal((40_000, 10))
    curve = Curve(np.arange(10.0), np.zeros(10), np.ones(10), np.full(10, np.inf), draws)
    sidak = stats.norm.ppf((1 + 0.95**0.1) / 2)
    np.testing.assert_allclose(half_width(curve, 0.05, "studentized"), sidak, atol=0.025)


@pytest.mark.parametrize("kind", ["studentized", "flat"])
def test_a_band_covers_fresh_errors_at_its_level(kind):
    curve = make_curve(n_draws=20_000)
    fresh, _ = errors(np.random.default_rng(1), 20_000, curve.time)
    covered = (np.abs(fresh) <= half_width(curve, 0.1, kind)).all(axis=1)
    assert covered.mean() == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("kind", KINDS)
def test_unidentified_times_are_nan_and_leave_the_others_as_if_absent(kind):
    curve, keep = make_curve(df=20.0), np.arange(12) % 4 != 3
    arrays = (curve.estimate, curve.se, curve.df, curve.draws)
    holed = Curve(curve.time, *(np.where(keep, array, np.nan) for array in arrays))
    absent = Curve(curve.time[keep], *(array[..., keep] for array in arrays))
    width = half_width(holed, 0.05, kind)
    assert np.isnan(width[~keep]).all()
    np.testing.assert_array_equal(width[keep], half_width(absent, 0.05, kind))


def test_a_time_without_error_has_a_band_of_no_width():
    curve, live = make_curve(), np.arange(12) > 0
    exact = replace(curve, se=curve.se * live, draws=curve.draws * live)
    width = half_width(exact, 0.05, "studentized")
    assert width[0] == 0
    assert (width[1:] > 2 * curve.se[1:]).all()


def test_a_level_that_the_draws_cannot_reach_warns_and_no_draws_is_an_error():
    check_draws(19, 0.05)
    with pytest.warns(VcasyncWarning, match="too small for 18 bootstrap draws.*n_boot=200"):
        check_draws(18, 0.05)
    with pytest.warns(VcasyncWarning, match=r"Use a larger alpha\.$"):
        check_draws(1000, 1e-320)
    with pytest.raises(VcasyncError, match="n_boot"):
        check_draws(0, 0.05)
