import math
import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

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
    assert repr(contrast) == "<Contrast 'contrast' of 'w', at 17 times from 0.1 to 0.9>"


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
