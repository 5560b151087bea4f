from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.calibration.cohorts import design_of, process_on, simple_design, timelines
from vcasync.calibration.calibrate import calibrate
from vcasync.calibration.mean import natural_spline, place_knots
from vcasync.core.timeline import Timeline
from vcasync.errors import EstimationError


def predicted(design):
    return calibrate(design, 0).design.columns()


def truth_on_predictions(design):
    """The coefficients of the true Z on the calibrated columns: 1 on its own, 0 on the others."""
    fitted = np.linalg.lstsq(predicted(design).T, design.response, rcond=None)[0]
    return dict(zip(design.names, fitted, strict=True))


def with_covariates(design, **more):
    home, other = design.clocks
    factors = [{"x": home.values[0], **more}, {"z": other.values[0]}]
    return design_of(design.response, [home.timeline, other.timeline], factors)


def test_noise_and_correlation_with_x_leave_the_predictions_calibrated():
    design = simple_design(1500, 0, error=0.5, correlation=0.6)
    slopes = truth_on_predictions(design)
    assert slopes["z"] == pytest.approx(1, abs=0.05)
    assert slopes["x"] == pytest.approx(0, abs=0.04)


def two_covariates(n, *, one_clock):
    rng = np.random.default_rng(1)
    clocks = timelines(n, 3, rng)
    if one_clock:
        clocks[2] = clocks[1]
    u, v = process_on(clocks, 2.0, rng), process_on(clocks, 2.0, rng)
    a = u[1] + rng.normal(0, 0.4, len(u[1]))
    b = 0.7 * u[2] + 0.7 * v[2] + rng.normal(0, 0.4, len(u[2]))
    if one_clock:
        orders = [{}, {"a": a, "b": b}], [{}, {"b": b, "a": a}]
        return [design_of(u[0], clocks[:2], factors) for factors in orders]
    return [
        design_of(u[0], clocks, [{}, {"a": a}, {"b": b}]),
        design_of(u[0], [clocks[0], clocks[2], clocks[1]], [{}, {"b": b}, {"a": a}]),
    ]


@pytest.mark.parametrize("one_clock", [True, False])
def test_a_covariates_prediction_error_does_not_load_on_a_correlated_one(one_clock):
    slopes = truth_on_predictions(two_covariates(1200, one_clock=one_clock)[0])
    assert slopes["a"] == pytest.approx(1, abs=0.06)
    assert slopes["b"] == pytest.approx(0, abs=0.06)


@pytest.mark.parametrize("one_clock", [True, False])
def test_the_order_of_covariates_changes_nothing(one_clock):
    first, second = two_covariates(60, one_clock=one_clock)
    np.testing.assert_allclose(predicted(first), predicted(second)[[0, 2, 1]], atol=1e-8)


SMALL = simple_design(50, 2, error=0.3, correlation=0.5)
scales = st.floats(-6, 6).map(lambda power: 10**power)


@settings(max_examples=8)
@given(scales, scales, scales, st.floats(-1e4, 1e4), st.sampled_from([-1, 1]))
def test_units_and_offsets_change_nothing(time_unit, x_unit, z_unit, offset, sign):
    clocks = tuple(
        replace(
            clock,
            timeline=Timeline(clock.subject, (clock.time + offset) * time_unit),
            values=(clock.values - offset) * unit * sign,
        )
        for clock, unit in zip(SMALL.clocks, (x_unit, z_unit), strict=True)
    )
    converted = predicted(replace(SMALL, clocks=clocks))[2]
    np.testing.assert_allclose(converted / z_unit * sign + offset, predicted(SMALL)[2], atol=1e-5)


def test_time_itself_and_constant_covariates_add_nothing():
    time = SMALL.clocks[0].time
    extended = with_covariates(SMALL, time=2000 + time, same=np.full(len(time), 0.1))
    np.testing.assert_allclose(predicted(extended)[-1], predicted(SMALL)[-1], atol=1e-10)


def test_age_says_what_age_at_baseline_says():
    home = SMALL.clocks[0]
    at_baseline = np.random.default_rng(3).normal(70, 8, 50)[home.subject]
    age = (at_baseline + home.time).astype(np.float32).astype(float)
    np.testing.assert_allclose(
        predicted(with_covariates(SMALL, age=age))[-1],
        predicted(with_covariates(SMALL, age=at_baseline))[-1],
        atol=1e-5,
    )


def test_awkward_synchronous_covariates_cost_little_accuracy():
    design, rng = simple_design(300, 4), np.random.default_rng(4)
    home = design.clocks[0]
    arm, age = rng.integers(0, 2, 300)[home.subject], rng.normal(70, 8, 300)[home.subject]
    awkward = with_covariates(
        design,
        twice=2 * home.values[0],
        arm=arm,
        other_arm=1 - arm,
        arm_by_time=arm * home.time,
        age_squared=(age + home.time) ** 2,
        whole_years=np.floor(age + home.time),
        log_time=np.log(home.time),
        noise=rng.normal(size=len(arm)),
    )
    errors = [np.std(predicted(one)[-1] - design.response) for one in (awkward, design)]
    assert errors[0] < 1.05 * errors[1]


def test_an_unmeasured_subject_gets_the_regression_on_time_and_baseline():
    rng = np.random.default_rng(5)
    home, other = timelines(300, 2, rng)
    other = Timeline(other.subject[other.subject >= 20], other.time[other.subject >= 20])
    arm = np.arange(300) % 2
    mean = [np.sin(5 * c.time) + 3 * arm[c.subject] * c.time for c in (home, other)]
    z = mean[1] + 0.3 * process_on([other], 1.0, rng)[0]
    design = design_of(mean[0], [home, other], [{"arm": arm[home.subject]}, {"z": z}])
    unmeasured = home.subject < 20
    np.testing.assert_allclose(predicted(design)[2, unmeasured], mean[0][unmeasured], atol=0.15)


def test_a_covariate_that_never_changes_is_recovered():
    rng = np.random.default_rng(6)
    home, other = timelines(60, 2, rng)
    z = rng.normal(size=60)
    design = design_of(z[home.subject], [home, other], [{}, {"z": z[other.subject]}])
    np.testing.assert_allclose(predicted(design)[1], design.response, atol=1e-3)


def test_one_subject_with_2000_measurements_does_not_take_over():
    design, rng = simple_design(200, 7), np.random.default_rng(7)
    home, other = design.clocks
    rest = other.subject > 0
    long = Timeline(np.zeros(2000, int), np.sort(rng.random(2000)))
    clock = Timeline(np.r_[long.subject, other.subject[rest]], np.r_[long.time, other.time[rest]])
    z = np.r_[3 + process_on([long], 1.0, rng)[0], other.values[0, rest]]
    dense = design_of(design.response, [home.timeline, clock], [{"x": home.values[0]}, {"z": z}])
    change = (predicted(dense)[2] - predicted(design)[2])[home.subject > 0]
    assert np.sqrt(np.mean(change**2)) < 0.03


def test_repeated_rows_change_no_prediction(monkeypatch):
    monkeypatch.setattr("vcasync.calibration.model._TOLERANCE", 1e-5)
    home, other = SMALL.clocks
    twice = replace(SMALL, clocks=(home, other.take(np.repeat(np.arange(len(other.time)), 2))))
    np.testing.assert_allclose(predicted(twice), predicted(SMALL), atol=0.002)


def test_a_weight_of_two_is_close_to_entering_the_subject_twice(monkeypatch):
    # The number of knots follows the number of rows, which a weight cannot change.
    monkeypatch.setattr("vcasync.calibration.mean._MAX_KNOTS", 7)
    design = simple_design(200, 8, error=0.5, correlation=0.5)
    home = design.clocks[0]
    # The doubled subjects are the ones with high values, so that the weights matter.
    chosen = np.bincount(home.subject, design.response) > 0
    number = 199 + np.cumsum(chosen)
    clocks, factors = [], []
    for clock in design.clocks:
        again = clock.take(chosen[clock.subject])
        subject = np.r_[clock.subject, number[again.subject]]
        clocks.append(Timeline(subject, np.r_[clock.time, again.time]))
        factors.append({clock.labels[0]: np.r_[clock.values[0], again.values[0]]})
    twice = predicted(design_of(np.zeros(len(clocks[0].time)), clocks, factors))[2]
    weights = 1000.0 * (1 + chosen[home.subject])
    weighted, unweighted = predicted(replace(design, weights=weights))[2], predicted(design)[2]
    target = twice[: len(weights)]
    assert np.linalg.norm(weighted - target) < 0.2 * np.linalg.norm(unweighted - target)


def test_weights_that_differ_within_a_subject_count_by_their_mean():
    subject = SMALL.clocks[0].subject
    weights = np.random.default_rng(0).exponential(size=len(subject))
    means = np.array([weights[subject == one].mean() for one in subject])
    by_row, by_subject = (predicted(replace(SMALL, weights=w)) for w in (weights, means))
    np.testing.assert_allclose(by_row, by_subject, rtol=1e-7, atol=1e-9)


def test_the_spline_does_not_swing_between_bunches_of_visits():
    rng = np.random.default_rng(9)
    time = rng.choice([0.0, 1.0, 5.0], 3000) + rng.normal(0, 0.01, 3000)
    basis = partial(natural_spline, place_knots(time, np.ones(3000)))
    coefficients = np.linalg.lstsq(basis(time), rng.normal(size=3000), rcond=None)[0]
    assert np.abs(basis(np.linspace(-3, 9, 200)) @ coefficients).max() < 0.25


def test_single_measurements_are_refused():
    home, other = SMALL.clocks
    once = other.take(np.diff(other.subject, prepend=-1) > 0)
    with pytest.raises(EstimationError, match=r"Table 't1' has 0.*one-step"):
        calibrate(replace(SMALL, clocks=(home, once)), 0)


def test_a_function_of_time_is_refused():
    home, other = SMALL.clocks
    clock = replace(other, values=3 * other.time[None])
    with pytest.raises(EstimationError, match="'z' in table 't1' is the same for every subject"):
        calibrate(replace(SMALL, clocks=(home, clock)), 0)
