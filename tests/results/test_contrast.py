import math
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import vcasync as vc
from tests.results.cohort import GRID, fitted


def test_a_contrast_of_one_curve_is_that_curve():
    res = fitted()
    contrast = res.contrast({"z": 1}, name="z")
    xr.testing.assert_allclose(contrast.curves, res.curves.sel(term=["z"]))
    xr.testing.assert_allclose(contrast.bands(), res.bands().sel(term=["z"]))
    pd.testing.assert_frame_equal(contrast.test_linear(), res.test_linear("z"))


def test_a_difference_of_levels_is_the_fit_with_another_reference_level():
    contrast = fitted("y ~ tv(C(g))").contrast({"C(g)[T.c]": 1, "C(g)[T.b]": -1})
    recoded = fitted("y ~ tv(C(g, contr.treatment('b')))")
    for name in ("estimate", "se"):
        np.testing.assert_allclose(contrast.curves[name][0], recoded.curves[name][2], rtol=1e-6)
    ratio = contrast.curves["df"][0].values / recoded.curves["df"][2].values
    assert 0.7 < ratio.min() <= ratio.max() < 1.6
    name = recoded.curves["term"].values[2]
    assert contrast.test_zero()["statistic"].item() == pytest.approx(
        recoded.test_zero(name)["statistic"].item(), rel=0.1
    )


def test_a_curve_plus_a_constant_is_the_fit_with_a_shifted_covariate():
    contrast = fitted("y ~ tv(x) + w").contrast({"Intercept": 1, "w": 3})
    shifted = fitted("y ~ tv(x) + I(w - 3)")
    for name in ("estimate", "se"):
        np.testing.assert_allclose(contrast.curves[name][0], shifted.curves[name][0], rtol=1e-6)
    np.testing.assert_allclose(contrast.bands()["upper"][0], shifted.bands()["upper"][0], atol=0.02)


@pytest.mark.parametrize("weight", [np.exp, math.exp, lambda t: math.exp(t) if t > 0 else 0])
def test_a_weight_may_be_any_function_of_time(weight):
    res = fitted()
    contrast = pickle.loads(pickle.dumps(res.contrast({"x": weight})))
    np.testing.assert_allclose(contrast.curves["se"][0], np.exp(GRID) * res.curves["se"][1])


def test_a_weight_that_vanishes_at_a_time_leaves_the_tests_defined():
    contrast = fitted().contrast({"z": lambda t: t - 0.5})
    assert contrast.bands()["upper"].sel(time=0.5).item() == 0
    assert contrast.test_constant()["pvalue"].item() == 1 / 400


def test_a_contrast_of_constants_is_flat():
    contrast = fitted().contrast({"w": 2})
    np.testing.assert_allclose(contrast.curves["se"], 2 * fitted().bse["w"])
    assert contrast.test_constant()["pvalue"].item() == 1
    assert "standard error" in repr(contrast)
    assert (
        repr(fitted().contrast({"x": 2}))
        == "<Contrast 'contrast' of 'x', at 17 times from 0.1 to 0.9>"
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("x - z", "mapping from term to weight"),
        ({}, "no weight other than zero"),
        ({"x": 0}, "no weight other than zero"),
        ({"X": 1}, "Did you mean 'x'"),
        ({"C(g)": 1}, "several columns"),
        ({"x": "1"}, "must be a number"),
        ({"x": [1, 2]}, "must be a number"),
        ({"x": lambda t: t[:3]}, "a number for each time"),
        ({"x": lambda t: 1 / (t - 0.5)}, "not finite at time 0.5"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(vc.VcasyncError, match=message):
        fitted().contrast(weights)


@pytest.mark.parametrize("formula", ["y ~ x + w", "y ~ x + w + tv(async(z))"])
def test_a_contrast_of_constants_is_one_row_with_a_p_value(formula):
    res = fitted(formula, cov_type="sandwich")
    weights = pd.Series({"x": 0.1, "w": -0.2}).reindex(res.params.index, fill_value=0)
    estimate = weights @ res.params
    se = np.sqrt(weights @ res.cov_params() @ weights)
    contrast = res.contrast({"x": 0.1, "w": -0.2})
    (row,) = contrast.to_frame().to_dict("records")
    assert not row["varying"]
    assert np.isnan(row["time"])
    np.testing.assert_allclose(
        [row["estimate"], row["se"], row["ci_upper"], row["pvalue"]],
        [estimate, se, estimate + norm.isf(0.025) * se, 2 * norm.sf(abs(estimate) / se)],
    )
    assert contrast.to_frame(times=[0.3, 0.6])["pvalue"].tolist() == pytest.approx(
        [row["pvalue"]] * 2
    )
    assert vc.compare({"a": contrast}).constants["pvalue"].item() == row["pvalue"]


def test_constants_with_a_weight_that_changes_are_a_curve():
    assert fitted().contrast({"w": lambda t: t}).to_frame()["varying"].all()


def test_profiles_that_differ_in_a_constant_have_its_p_value():
    gap = fitted().profiles({"a": {"w": 1}, "b": {"w": 0}}).difference("a", "b")
    np.testing.assert_allclose(gap.to_frame()["pvalue"], fitted().pvalues["w"])
