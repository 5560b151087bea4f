from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from tests.inference.synthetic_curves import errors, make_curve
from vcasync.inference.bands import half_width
from vcasync.inference.curve import Curve
from vcasync.inference.shapes import (
    average_pvalue,
    fitted_shape,
    is_testable,
    shape_in_band,
    shape_test,
)

SEEDS = st.integers(0, 10_000)
DEGREES = {"zero": None, "constant": 0, "linear": 1}


def literal_test(curves, degree):
    observed, drawn = [], []
    for curve in curves:

        def left(values, curve=curve):
            if degree is None:
                return values
            fit = np.polyfit(curve.time, values, degree, w=1 / curve.se)
            return values - np.polyval(fit, curve.time)

        draws = np.array([left(draw) for draw in curve.draws])
        se = curve.se * np.sqrt((draws**2).mean(axis=0) / (curve.draws**2).mean(axis=0))
        observed.append(stats.norm.isf(stats.t.sf(abs(left(curve.estimate)) / se, curve.df)))
        drawn.append(abs(draws) / se)
    statistic = np.max(observed)
    count = sum(max(z[b].max() for z in drawn) >= statistic for b in range(199))
    return statistic, (1 + count) / 200


@pytest.mark.parametrize("shape", DEGREES)
@pytest.mark.parametrize("n_levels", [1, 3])
def test_the_tests_match_a_literal_implementation(shape, n_levels):
    df = np.linspace(5, 50, 12)
    curves = [make_curve(seed, lambda t: 0.3 * t**2, df=df) for seed in range(n_levels)]
    assert shape_test(curves, shape) == pytest.approx(literal_test(curves, DEGREES[shape]))


@pytest.mark.parametrize(
    ("shape", "truth"), [("zero", [0]), ("constant", [3]), ("linear", [-2, 1])]
)
def test_a_true_hypothesis_has_a_uniform_pvalue(shape, truth):
    curve = make_curve(n_draws=1999)
    fresh, _ = errors(np.random.default_rng(1), 300, curve.time)
    estimates = np.polyval(truth, curve.time) + fresh
    pvalues = [shape_test([replace(curve, estimate=e)], shape)[1] for e in estimates]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@given(SEEDS, st.sampled_from([0.01, 0.05, 0.2]))
def test_zero_is_rejected_exactly_when_it_leaves_the_studentized_band(seed, alpha):
    curve = make_curve(seed, 0.15, df=np.linspace(5, 50, 12))
    fits = shape_in_band(curve, half_width(curve, alpha, "studentized"), "zero") is not None
    assert fits == (shape_test([curve], "zero")[1] > alpha)


@given(SEEDS)
def test_the_linear_test_ignores_units_origins_and_added_lines(seed):
    curve = make_curve(seed, np.sin)
    estimate = 1e-6 * (curve.estimate + 40 - 7 * curve.time)
    moved = Curve(1.6e9 + 3e7 * curve.time, estimate, 1e-6 * curve.se, curve.df, 1e-6 * curve.draws)
    assert shape_test([moved], "linear") == pytest.approx(shape_test([curve], "linear"))


@settings(max_examples=40)
@given(SEEDS, st.sampled_from(["constant", "linear"]))
def test_a_shape_is_found_in_the_band_whenever_linear_programming_finds_one(seed, shape):
    curve = make_curve(seed)
    width = np.random.default_rng(seed).uniform(1, 2.5, 12) * curve.se
    basis = np.vander(curve.time, DEGREES[shape] + 1)
    limits = np.r_[curve.estimate + width, width - curve.estimate]
    program = optimize.linprog(0 * basis[0], np.r_[basis, -basis], limits, bounds=(None, None))
    line = shape_in_band(curve, width, shape)
    assert (line is not None) == program.success
    if line is not None:
        assert (abs(line(curve.time) - curve.estimate) <= width + 1e-9).all()


def test_any_constant_counts_and_not_only_the_fitted_one():
    estimate, ones = np.array([0.0, 0.0, 0.0, 1.8]), np.ones(4)
    curve = Curve(np.arange(4.0), estimate, ones, ones, np.ones((1, 4)))
    assert fitted_shape(curve, "constant").level == pytest.approx(0.45)
    assert shape_in_band(curve, ones, "constant").level == pytest.approx(0.8)


def test_the_fitted_line_is_weighted_least_squares():
    curve = make_curve(truth=np.cos)
    expected = np.polyval(np.polyfit(curve.time, curve.estimate, 1, w=1 / curve.se), curve.time)
    np.testing.assert_allclose(fitted_shape(curve, "linear")(curve.time), expected)


def with_first_time_scaled(factor):
    curve, factors = make_curve(truth=np.cos), np.r_[factor, np.ones(11)]
    arrays = (curve.estimate * factors, curve.se * factors, curve.df, curve.draws * factors)
    return Curve(curve.time, *arrays), Curve(curve.time[1:], *(a[..., 1:] for a in arrays))


def test_times_with_nan_are_left_out():
    curve, absent = with_first_time_scaled(np.nan)
    assert shape_test([curve], "linear") == shape_test([absent], "linear")


@pytest.mark.parametrize("factor", [0, 1e-17])
def test_a_tested_shape_goes_through_a_time_with_no_error(factor):
    curve, others = with_first_time_scaled(factor)
    # The curve is known to be zero at the first time, so zero is the only constant left.
    assert shape_test([curve], "constant") == pytest.approx(shape_test([others], "zero"))
    lag = others.time - curve.time[0]
    slope = np.sum(lag * others.estimate / others.se**2) / np.sum(lag**2 / others.se**2)
    np.testing.assert_allclose(fitted_shape(curve, "linear")(others.time), slope * lag, atol=1e-8)


def test_a_curve_that_is_constant_by_construction_is_not_rejected_by_rounding():
    draws = np.random.default_rng(0).normal(size=(199, 1)) * np.ones(12)
    curve = Curve(np.linspace(0, 1, 12), np.full(12, 70.1), np.ones(12), np.full(12, 9.0), draws)
    assert shape_test([curve], "constant") == (0, 1)


def test_a_shape_needs_more_times_than_it_has_parameters():
    found = [[is_testable(make_curve(n_times=n), shape) for shape in DEGREES] for n in (1, 2, 3)]
    assert found == [[True, False, False], [True, True, False], [True, True, True]]


def test_the_average_is_tested_with_its_true_variance():
    curve = make_curve(truth=0.1, n_draws=40_000)
    weight = curve.se**-2 / (curve.se**-2).sum()
    correlation = np.exp(-abs(curve.time[:, None] - curve.time) / 0.15)
    z = weight @ curve.estimate / np.sqrt((weight * curve.se) @ correlation @ (weight * curve.se))
    assert stats.norm.isf(average_pvalue([curve]) / 2) == pytest.approx(abs(z), rel=0.015)
