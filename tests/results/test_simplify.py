import numpy as np
import pytest

import vcasync as vc
from tests.results.cohort import GRID, cohort, fitted


def shape_of(formula):
    """Each term's label, and whether it varies."""
    terms = vc.VaryingCoefficientModel(formula, cohort())._frame.terms
    return {term["label"]: term["varying"] for term in terms}


def test_the_true_model_is_suggested():
    res = fitted("y ~ tv(x + w + noise + C(g) + async(z))")
    truth = "y ~ tv(x) + w + C(g) + tv(async(z))"
    assert shape_of(res.simplify(0.01)) == shape_of(truth)


def test_a_constant_without_an_effect_is_dropped_and_the_intercept_is_left():
    assert shape_of(fitted("y ~ w + noise").simplify(0.01)) == shape_of("y ~ w")
    assert shape_of(fitted("y ~ const(1) + noise").simplify(0.01)) == shape_of("y ~ const(1)")


def refit(formula, response):
    visits = cohort().sync
    errors = np.random.default_rng(1).normal(size=len(visits))
    data = vc.LongitudinalData(visits.assign(y=response(visits) + errors))
    return vc.VaryingCoefficientModel(formula, data).fit(bandwidth=0.05, grid=GRID, n_boot=399)


def test_a_weak_constant_effect_that_the_supremum_misses_is_kept():
    res = refit("y ~ tv(w)", lambda v: 0.08 * v["w"])
    assert res.test_zero("w")["pvalue"].item() > 0.01
    assert shape_of(res.simplify(0.01)) == shape_of("y ~ w")


@pytest.mark.parametrize(
    ("effect", "expected"), [(np.ones_like, "y ~ x*w"), (lambda t: np.sin(6 * t), "y ~ tv(x*w)")]
)
def test_the_parts_of_an_interaction_stay_as_free_as_it_is(effect, expected):
    res = refit("y ~ tv(x*w)", lambda v: effect(v["time"]) * v["x"] * v["w"])
    assert shape_of(res.simplify(0.01)) == shape_of(expected)


def test_a_curve_that_cannot_be_tested_stays():
    assert shape_of(fitted("y ~ tv(noise)", grid=(0.5,)).simplify()) == shape_of("y ~ tv(noise)")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ 0 + tv(noise)",
        "y ~ 0 + tv(C(g)) + tv(C(w > 0))",
        "y ~ 0 + tv(C(g)) + tv(noise)",
        "y ~ const(1) + tv(noise) + tv(noise:async(z))",
        "np.abs(y) ~ tv(poly(x, 2)) + w:C(g)",
    ],
)
def test_every_suggestion_can_be_fitted(formula):
    for alpha in (0.005, 0.3, 0.9):
        assert set(shape_of(fitted(formula).simplify(alpha))) <= {"Intercept", *shape_of(formula)}
