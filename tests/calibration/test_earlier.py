"""Predictions from earlier readings: that none looks ahead, and that they are kriging's."""

from dataclasses import replace

import numpy as np
import pytest

import vcasync as vc
from tests.event_cohort import SURV, tables
from vcasync.calibration import earlier
from vcasync.calibration.calibrate import CalibratedDesign, calibrate
from vcasync.calibration.covariance import Covariance
from vcasync.calibration.earlier import from_earlier_readings

EVERY_KIND = (
    "x + dose + async(z) + async(I(z**2)) + async(z, lag=(0, 0.3)) + slope(async(z), over=0.2)"
    " + async(u, lag=0.1)"
)


def design_of(terms, n):
    readings, subjects = tables(n)
    doses = readings[["id", "time"]].assign(time=readings["time"] * 0.9, dose=readings["u"] > 0)
    clocks = {"z": readings[["id", "time", "z"]], "u": readings[["id", "time", "u"]].iloc[::2]}
    data = vc.LongitudinalData(None, clocks | {"doses": doses}, subjects)
    model = vc.VaryingCoefficientModel(SURV + terms, data)
    return model._frame.design


def everything_predicted(model, design):
    """The calibrated columns and the variances of their errors, with a column for each piece."""
    predictions = list(from_earlier_readings(model, design))
    columns = CalibratedDesign.of(design, model, predictions).one_clock().columns()
    variances = [np.einsum("jjr->jr", own.errors[0]) for own in predictions]
    return np.vstack([columns, *variances])


@pytest.fixture(scope="module")
def simple():
    design = design_of("x + async(z)", 60)
    return design, calibrate(design, 0)


@pytest.mark.parametrize("table", ["z", "u", "sync"])
def test_changing_readings_changes_no_prediction_before_them(table, every_kind):
    design, model, before = every_kind
    clocks = []
    for clock in design.clocks:
        values = clock.values
        arguments = clock.arguments
        if clock.name == table == "sync":  # the dose that is carried forward
            is_dose = np.array(["dose" in label for label in clock.labels])
            values = values + np.outer(is_dose, design.pieces.start >= 0.4)
        elif clock.name == table:
            shift = clock.time >= 0.4
            values = values + shift
            arguments = tuple(
                tuple(replace(one, values=one.values + shift) for one in own) for own in arguments
            )
        clocks.append(replace(clock, values=values, arguments=arguments))
    after = everything_predicted(model, replace(design, clocks=tuple(clocks)))
    is_earlier = design.pieces.start < 0.4
    # A new step in the dose moves the points at which a window's quadrature is cut.
    quadrature = 1e-5 if table == "sync" else 0.0
    np.testing.assert_allclose(after[:, is_earlier], before[:, is_earlier], rtol=0, atol=quadrature)
    z = design.names.index("z")
    assert np.mean(after[z, ~is_earlier] != before[z, ~is_earlier]) > 0.3


@pytest.fixture(scope="module")
def every_kind():
    design = design_of(EVERY_KIND, 40)
    model = calibrate(design, 0).model
    return design, model, everything_predicted(model, design)


def test_a_prediction_is_the_normal_conditional_mean_given_the_earlier_readings(simple):
    design, calibration = simple
    (predictions,) = calibration.predictions
    model = predictions.paths.model
    c = model.covariance
    readings = design.clocks[1]

    def covariance(s, t):
        s = model.trend.standardize(s)[:, None]
        t = model.trend.standardize(t)
        growth = np.exp(c.growth * (np.tanh(s / 2) + np.tanh(t / 2)))
        serial = c.serial * growth * np.exp(-((np.abs(s - t) / np.exp(c.log_range)) ** c.shape))
        return model.trend.scale**2 * (c.level + c.slope * (s - c.pivot) * (t - c.pivot) + serial)

    def mean(subject, time):
        x = np.repeat(predictions.paths.predictors.baseline[:, [subject]], len(time), axis=1)
        fixed = model.fixed_effects.evaluate(time, x, model.coefficients)
        return model.trend.mean(time) + model.trend.scale * fixed

    for row in range(0, len(design.response), 23):
        subject = design.clocks[0].subject[row]
        start = design.pieces.start[row]
        target = np.array([max(design.clocks[0].time[row], start)])
        known = (readings.subject == subject) & (readings.time <= start)
        time = readings.time[known]
        noise = model.trend.scale**2 * c.nugget * np.eye(len(time))
        cross = covariance(time, target)[:, 0]
        weights = np.linalg.solve(covariance(time, time) + noise, cross)
        expected = mean(subject, target) + weights @ (
            readings.values[0, known] - mean(subject, time)
        )
        assert predictions.means[0][row] == pytest.approx(expected[0], abs=1e-3)
        variance = covariance(target, target)[0, 0] - weights @ cross
        assert predictions.errors[0][0, 0, row] == pytest.approx(variance, abs=1e-3)


def test_the_gradient_is_the_finite_difference_in_any_batches(simple, monkeypatch):
    design, calibration = simple
    monkeypatch.setattr(earlier, "_BATCH", 500)
    (one,) = calibration.model.variables
    parameters = np.r_[one.alone.coefficients, one.alone.covariance]
    direction = np.random.default_rng(0).normal(size=len(parameters))

    def predictions_at(step):
        coefficients, covariance = np.split(parameters + step * direction, [-8])
        moved = replace(one.alone, coefficients=coefficients, covariance=Covariance(*covariance))
        model = replace(calibration.model, variables=(replace(one, alone=moved),))
        return next(from_earlier_readings(model, design))

    rows = slice(101, 900)
    change = (predictions_at(1e-7).means[0] - predictions_at(-1e-7).means[0]) / 2e-7
    gradient = predictions_at(0.0).gradients(rows)[0]
    np.testing.assert_allclose(gradient @ direction, change[rows], atol=1e-4)
