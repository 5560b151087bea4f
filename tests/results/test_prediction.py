import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import vcasync as vc
from tests.results.cohort import GRID, cohort, fitted, with_gap

NEW = pd.DataFrame(
    {"time": [0.1, 0.333, 0.9], "x": [1, -2, 0.5], "w": [0, 1, 2], "g": list("bca"), "z": 0.7},
    index=["p", "q", "q"],
)


def by_hand(res, rows):
    """X(t)'β(t) + Z(t)'γ(t) for the mixed model."""
    columns = [1, rows["x"], rows["g"] == "b", rows["g"] == "c", rows["z"]]
    curves = [np.interp(rows["time"], GRID, curve) for curve in res.curves["estimate"].values]
    return sum(map(np.multiply, columns, curves)) + res.params["w"] * rows["w"]


def test_a_prediction_is_the_covariates_times_the_interpolated_coefficients():
    pd.testing.assert_series_equal(fitted().predict(NEW), by_hand(fitted(), NEW))


def test_its_interval_is_that_of_the_same_contrast():
    res = fitted()
    frame = res.get_prediction(NEW).summary_frame(0.1)
    assert frame.columns.tolist() == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    contrast = res.contrast({"Intercept": 1, "x": 0.5, "w": 2, "z": 0.7})
    last = contrast.bands(0.1, "pointwise").isel(term=0, time=-1)
    expected = [last["estimate"], contrast.curves["se"][0, -1], last["lower"], last["upper"]]
    np.testing.assert_allclose(frame.iloc[-1], expected)


@pytest.mark.parametrize(
    ("response", "family"), [("y", "Gaussian"), ("event", "Binomial"), ("count", "Poisson")]
)
def test_constants_alone_predict_as_statsmodels_does_with_clustered_errors(response, family):
    visits, offset = cohort().sync, "exposure" if family == "Poisson" else None
    model = vc.VaryingCoefficientModel(
        f"{response} ~ const(1) + x + w", cohort(), family=family.lower(), offset=offset
    )
    res = model.fit(cov_type="sandwich", n_boot=99)
    peer = smf.glm(
        f"{response} ~ x + w",
        visits,
        family=getattr(sm.families, family)(),
        offset=visits[offset] if offset else None,
    ).fit(cov_type="cluster", cov_kwds={"groups": visits["id"], "use_correction": False})
    new = NEW.assign(exposure=0.4, time=99.0).reset_index(drop=True)
    expected = peer.get_prediction(new, offset=0.4 if offset else None).summary_frame()
    pd.testing.assert_frame_equal(res.get_prediction(new).summary_frame(), expected, rtol=1e-5)
    np.testing.assert_allclose(res.resid, peer.resid_response, atol=1e-6)


def test_a_logistic_curve_predicts_probabilities():
    res = fitted("event ~ tv(x) + w", "binomial")
    intercept, slope = res.at(0.333)["estimate"].values[:, 0]
    expected = special.expit(intercept - 2 * slope + res.params["w"])
    assert res.predict(NEW).iloc[1] == pytest.approx(expected)


def test_times_without_curves_give_nan_and_one_warning():
    new = pd.DataFrame({"time": [0.2, -1, 0.5, 7], "x": 1.0})
    with pytest.warns(vc.VcasyncWarning, match="2 outside the grid.*1 in a gap") as caught:
        frame = with_gap().get_prediction(new).summary_frame()
    assert len(caught) == 1
    assert frame.notna().sum(axis=1).tolist() == [4, 0, 0, 0]


def test_a_missing_covariate_gives_nan_and_no_rows_give_no_predictions():
    frame = fitted().get_prediction(NEW.assign(x=[1, np.nan, 1])).summary_frame()
    assert frame.notna().sum(axis=1).tolist() == [4, 0, 4]
    assert fitted().get_prediction(NEW.iloc[:0]).summary_frame().shape == (0, 4)


def test_residuals_line_up_with_the_callers_rows():
    visits = cohort().sync.sample(frac=1, random_state=0).rename(index="row {}".format)
    visits.iloc[:5, visits.columns.get_loc("x")] = np.nan
    visits.iloc[5:7, visits.columns.get_loc("time")] = np.nan
    model = vc.VaryingCoefficientModel("y ~ tv(x)", vc.LongitudinalData(visits))
    res = model.fit(bandwidth=0.1, grid=GRID, n_boot=99)
    used = visits.iloc[7:]
    intercept, slope = (
        np.interp(used["time"], GRID, curve, np.nan, np.nan) for curve in res.curves["estimate"]
    )
    with pytest.warns(vc.VcasyncWarning, match="outside the grid"):
        mean, resid, again = res.fittedvalues, res.resid, res.predict(model.data)
    pd.testing.assert_series_equal(mean, intercept + slope * used["x"], check_names=False)
    pd.testing.assert_series_equal(resid, used["y"] - mean)
    pd.testing.assert_series_equal(again[used.index], mean)


@pytest.mark.parametrize(
    ("shift", "time", "shown", "extent"),
    [
        (0, 4 / 3, "1.333", "0.3333 to 0.6667"),
        (0, 0.666_668, "0.666668", "0.3333 to 0.666667"),
        (2000, 4 / 3, "2001.333", "2000.333 to 2000.667"),
    ],
)
def test_messages_give_times_only_the_digits_that_they_need(shift, time, shown, extent):
    visits = cohort().sync
    data = vc.LongitudinalData(visits.assign(time=visits["time"] + shift))
    grid = [shift + 1 / 3, shift + 2 / 3]
    res = vc.VaryingCoefficientModel("y ~ tv(x)", data).fit(bandwidth=0.3, grid=grid, n_boot=19)
    with pytest.warns(vc.VcasyncWarning, match=rf"\(time {shown}\).* from {extent}\. "):
        res.predict(pd.DataFrame({"time": [shift + time], "x": 1}))
    with pytest.raises(vc.VcasyncError, match=rf"Time {shown} is.* from {extent}\. "):
        res.at(shift + time)
