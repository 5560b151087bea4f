import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from tests.lagged_cohort import cohort, fit, frames, said
from vcasync.estimators.registry import BACKENDS

PAIRING = [method for method in BACKENDS if method not in ("spline", "calibrated")]


def by_hand(**lags):
    visits, scans, baseline = frames()
    tables = {
        name: pd.DataFrame({"id": scans["id"], "time": scans["time"] + lag, name: scans["z"]})
        for name, lag in lags.items()
    }
    return vc.LongitudinalData(visits, tables, baseline)


def assert_same_numbers(found, expected):
    found, expected = (res.to_frame().select_dtypes("number") for res in (found, expected))
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("method", PAIRING)
def test_a_lag_is_the_table_shifted_by_hand(method):
    found = fit("y ~ x + tv(async(z, lag=0.2))", method, grid=7)
    assert_same_numbers(found, fit("y ~ x + tv(async(a))", method, by_hand(a=0.2), grid=7))


@pytest.mark.parametrize("method", ["one-step", "half-kernel"])
def test_several_lags_are_shifted_copies_of_the_table(method):
    lagged = "y ~ async(z, lag=-0.1) + g * tv(async(z, lag=0.3))"
    found = fit(lagged, method, bandwidth=0.25)
    copies = fit("y ~ async(a) + g * tv(async(b))", method, by_hand(a=-0.1, b=0.3), bandwidth=0.25)
    assert_same_numbers(found, copies)
    assert "a lag with no effect can look significant" in said(found, "notes")
    assert_same_numbers(fit(lagged, method, bandwidth=found.bandwidth), found)


def test_the_check_of_dependence_pairs_at_the_lag():
    found = vc.VaryingCoefficientModel("y ~ x + async(z, lag=0.2)", cohort()).check_dependence()
    expected = vc.VaryingCoefficientModel("y ~ x + async(a)", by_hand(a=0.2)).check_dependence()
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_rounding_does_not_hide_a_scheduled_measurement_from_the_last_value():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(120, 8))
    table = pd.DataFrame({"id": np.repeat(range(120), 8), "time": np.tile(np.arange(8) / 10, 120)})
    visits = table.assign(y=2 * np.roll(z, 1, axis=1).ravel()).query("time > 0")
    data = vc.LongitudinalData(visits, table.assign(z=z.ravel()))
    res = fit("y ~ const(1) + async(z, lag=0.1)", "last-value", data, grid=None)
    assert res.params["z (lag 0.1)"] == pytest.approx(2, abs=1e-10)
    assert "At lag 0.1, 0 of 840 responses" in said(res, "notes")


@pytest.mark.parametrize("method", PAIRING)
def test_a_window_needs_calibration(method):
    with pytest.raises(vc.EstimationError, match=r'z \(lag 0 to 0.5\) is a mean.*"spline"'):
        fit("y ~ x + async(z, lag=(0, 0.5))", method)


def test_lags_within_a_bandwidth_are_warned_of():
    formula = "y ~ async(z) + async(z, lag=0.2)"
    assert "too close for a bandwidth" in said(fit(formula, "one-step", bandwidth=0.25), "warnings")
    assert "too close" not in said(fit(formula, "one-step", bandwidth=0.1), "warnings")


def test_visit_weights_and_their_check_read_the_true_times():
    visits, scans, baseline = frames()
    data = vc.LongitudinalData(visits, scans, baseline)
    weights = vc.InverseIntensity("previous(z, 0)", end=1.0)
    plain, lagged = (
        vc.VaryingCoefficientModel(f"y ~ x + async(z, lag={lag})", data, visit_weights=weights)
        for lag in (0, 0.3)
    )
    pd.testing.assert_series_equal(lagged.visit_weights, plain.visit_weights)
    pd.testing.assert_frame_equal(lagged.check_visits(), plain.check_visits())
