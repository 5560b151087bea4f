import numpy as np
import pytest
import xarray as xr
from scipy import stats

import vcasync as vc
from tests.results.cohort import GRID, fitted, with_gap

CURVES = ["Intercept", "x", "C(g)[T.b]", "C(g)[T.c]", "z"]


def test_curves_and_bands_are_over_term_and_time():
    res = fitted()
    assert list(res.curves.data_vars) == ["estimate", "se", "df", "n_subjects"]
    assert res.bands()["lower"].dims == res.curves["se"].dims == ("term", "time")
    assert res.bands()["term"].values.tolist() == CURVES


def test_pointwise_limits_are_t_intervals_and_simultaneous_ones_lie_between_them_and_bonferroni():
    res = fitted()
    curves = res.curves

    def upper(alpha):
        return curves["estimate"] + curves["se"] * stats.t.isf(alpha / 2, curves["df"])

    np.testing.assert_allclose(res.bands(0.1, "pointwise")["upper"], upper(0.1))
    assert (res.bands(0.1)["upper"] > upper(0.1)).all()
    assert (res.bands(0.1)["upper"] < upper(0.05 / len(GRID))).all()
    flat = res.bands(kind="flat")
    assert (flat["upper"] - flat["lower"]).std("time").max() < 1e-12


def test_the_tests_find_the_true_shapes():
    res = fitted()
    constant = res.test_constant(alpha=0.01)
    assert constant.index.tolist() == CURVES
    assert constant.columns.tolist() == ["statistic", "pvalue", "inside_band", "constant"]
    assert constant.loc["z", "pvalue"] == 1 / 400
    assert constant["inside_band"].tolist()[2:] == [True, True, False]
    assert constant.loc["C(g)[T.b]", "constant"] == pytest.approx(1, abs=0.3)
    assert not res.test_zero("C(g)[T.b]")["inside_band"].item()
    z = res.curves.sel(term="z")
    line = res.test_linear("z").loc["z", ["slope", "intercept"]].to_numpy(float)
    np.testing.assert_allclose(line, np.polyfit(GRID, z["estimate"], 1, w=1 / z["se"].values))


def test_a_factor_is_tested_jointly_under_its_own_name():
    res = fitted()
    joint, levels = res.test_constant(["C(g)", "x"]), res.test_constant(CURVES[2:4])
    assert joint.index.tolist() == ["C(g)", "x"]
    assert joint.loc["C(g)", "statistic"] == levels["statistic"].max()
    assert joint.loc["C(g)", "pvalue"] > levels["pvalue"].min()
    assert np.isnan(joint.loc["C(g)", "constant"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.test_zero("w"), "'w' has a constant coefficient.*tv"),
        (lambda res: res.test_zero("intercpt"), "Did you mean 'Intercept'"),
        (lambda res: res.test_zero("tv(async(z))"), "Did you mean 'z'"),
        (lambda res: res.test_zero("g"), r"Did you mean 'C\(g\)'"),
        (lambda res: res.test_zero(0.05), "no term 0.05"),
        (lambda res: res.test_linear(kind="wide"), "'studentized', 'flat', 'pointwise'"),
        (lambda res: res.bands(95), "between 0 and 1"),
        (lambda res: res.bands(exponentiate=True), "no meaning with the identity link"),
        (lambda res: res.at([0.5, 2]), "Time 2 is outside the grid, which runs from 0.1 to 0.9"),
        (lambda res: res.at("2020-01-01"), "finite number"),
        (lambda res: res.at([np.nan]), "finite number"),
    ],
)
def test_a_bad_request_says_what_to_do(call, message):
    with pytest.raises(vc.VcasyncError, match=message):
        call(fitted())


def test_too_few_times_for_a_test_is_an_error():
    res = fitted("y ~ tv(x)", grid=(0.3, 0.6))
    assert len(res.test_constant()) == 2
    with pytest.raises(vc.VcasyncError, match="3 or more times, and 'x' has one at 2"):
        res.test_linear("x")


def test_a_level_beyond_the_draws_warns_once_but_not_for_pointwise_intervals():
    fitted().bands(1e-4, "pointwise")
    for call in (fitted().bands, fitted().test_zero):
        with pytest.warns(vc.VcasyncWarning, match="too small for 399") as caught:
            call(alpha=1e-4)
        assert len(caught) == 1


def test_a_model_without_curves_has_empty_bands_and_tests():
    res = fitted("y ~ const(1) + x")
    assert res.bands().sizes == {"term": 0, "time": 0}
    assert res.test_linear().shape == (0, 5)
    with pytest.raises(vc.VcasyncError, match="every coefficient of this model is constant"):
        res.at(0.5)


def test_at_interpolates_linearly():
    res, times = fitted(), [0.9, 0.123, 0.5]
    expected = res.curves.drop_vars("segment").interp(time=times)
    xr.testing.assert_allclose(res.at(times), expected)
    assert np.isinf(fitted(cov_type="sandwich").at(times)["df"]).all()


def test_at_gives_nan_and_a_warning_in_a_gap():
    with pytest.warns(vc.VcasyncWarning, match="Time 0.5 is in a gap"):
        estimate = with_gap().at([0.2, 0.5])["estimate"].sel(term="x")
    assert np.isnan(estimate).values.tolist() == [False, True]


def test_exponentiated_bands_are_the_exponential_of_the_bands():
    res = fitted("event ~ tv(x) + w", "binomial")
    xr.testing.assert_allclose(res.bands(exponentiate=True), np.exp(res.bands()))
    np.testing.assert_allclose(res.conf_int(exponentiate=True), np.exp(res.conf_int()))
