"""The spline estimator against a dense implementation, statsmodels, refits and known truths."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

import vcasync as vc
from benchmarks.cohorts import table
from benchmarks.spline import RIVALS, chang_li_li
from tests.estimators.spline import dense
from tests.estimators.spline.cohort import GRID, figures, fit, rows
from vcasync.calibration.calibrate import calibrate
from vcasync.results.curves import fitted
from vcasync.studies.simulate import cohort, ou_process
from vcasync.support.warning_filters import collecting_warnings


@pytest.mark.parametrize("balance", [True, False])
def test_it_matches_a_dense_implementation(balance):
    data = rows()
    results = fit("y ~ tv(x) + w", data, balance=balance)
    weights = dense.balance(data["id"].values, data["time"].values) ** balance
    covariance = vars(fitted(results).record.spline.residual_covariance)
    expected = dense.DenseFit(data, results.to_xarray()["spline_knots"].values, covariance, weights)
    assert max(expected.excess) > 1
    np.testing.assert_allclose(figures(results), expected.at(GRID), rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(
        results.smoothness["edf"], expected.edf[:-1].reshape(2, -1).sum(axis=1), rtol=1e-4
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_straight_lines_match_statsmodels_gee(family):
    data, rng = rows(), np.random.default_rng(1)
    data["offset"] = rng.uniform(-0.3, 0.3, len(data))
    data["weight"] = 1.0 + data["id"] % 4
    peer_family = getattr(sm.families, family.title())()
    mean = peer_family.link.inverse(data["mean"] / 2)
    if family != "gaussian":
        data["y"] = rng.poisson(mean) if family == "poisson" else rng.binomial(1, mean)
    t, x = data["time"], data["x"]
    peer = sm.GEE(
        data["y"],
        np.column_stack([t**0, t, x, x * t, data["w"]]),
        data["id"],
        family=peer_family,
        offset=data["offset"],
        weights=data["weight"],
    ).fit(ctol=1e-10)
    line = np.column_stack([GRID**0, GRID])
    readout = np.block([[np.kron(np.eye(2), line), np.zeros((10, 1))], [np.eye(5)[-1:]]])
    expected = readout @ peer.params, np.sqrt(np.diag(readout @ peer.cov_params() @ readout.T))

    weights = data[["id", "weight"]].drop_duplicates()
    data = vc.LongitudinalData(data.drop(columns="weight"), baseline=weights)
    model = {"family": family, "weights": "weight", "offset": "offset"}
    results = fit("y ~ tv(x) + w", data, **model, df=2, balance=False, cov_type="sandwich")
    np.testing.assert_allclose(figures(results), expected, rtol=1e-6, atol=1e-8)


def test_serial_lines_are_generalized_least_squares():
    data = rows()
    with collecting_warnings():
        results = fit("y ~ tv(x)", data, df=2, correlation="serial")
    t, x = data["time"].values, data["x"].values
    covariance = vars(fitted(results).record.spline.residual_covariance)
    sigma = dense.serial_matrix(data["id"].values, t, **covariance)
    peer = sm.GLS(data["y"].values, np.column_stack([t**0, t, x, x * t]), sigma).fit().params
    expected = peer.reshape(2, 2) @ [GRID**0, GRID]
    np.testing.assert_allclose(results.curves["estimate"], expected, rtol=1e-6)


def test_errors_are_within_a_tenth_of_refits_that_calibrate_again(monkeypatch):
    monkeypatch.setattr("vcasync.calibration.model._TOLERANCE", 1e-4)

    def every_part(subject, time, rng):
        level, slope = rng.normal(size=(2, subject.max() + 1))[:, subject]
        return 0.7 * level + 1.5 * slope * (time - 0.4) + ou_process(subject, time, 6.0, rng)

    options = {"gamma": 2.0, "z_process": every_part, "measurement_error": 0.7}
    data = cohort(200, np.random.default_rng(0), **options)
    design = vc.VaryingCoefficientModel("y ~ tv(async(z))", data)._frame.design
    subject, t = design.clocks[0].subject, design.clocks[0].time

    def refit(without):
        weights = np.where(subject == without, 1e-9, 1.0)
        z = calibrate(replace(design, weights=weights), 0).design.columns()[1]
        lines = sm.WLS(design.response, np.column_stack([t**0, t, z, z * t]), weights).fit()
        return (lines.params.reshape(2, 2) @ [GRID**0, GRID]).ravel()

    moves = refit(None) - np.array([refit(one) for one in range(200)])
    brute = np.sqrt(np.sum(moves**2, axis=0))
    carried, ignored = (
        figures(fit("y ~ tv(async(z))", data, df=2, balance=False, cov_type=cov_type))[1]
        for cov_type in ("jackknife", "sandwich")
    )
    np.testing.assert_allclose(carried, brute, rtol=0.1)
    assert (ignored / brute).min() < 0.85


def test_pbcseq_at_entry_is_the_mean_of_those_who_enter():
    visits = table("survival", "pbcseq")
    entry = np.log(visits.loc[visits["day"] == 0, "bili"]).mean()
    assert entry == pytest.approx(0.57, abs=0.005)
    results = fit("np.log(bili) ~ 1", vc.LongitudinalData(visits, time="day"), grid=None)
    assert results.at(0)["estimate"].item() == pytest.approx(entry, abs=0.04)


@pytest.mark.parametrize("correlation", ["independence", "serial"])
def test_it_recovers_the_papers_curves_and_finds_their_shapes(correlation):
    results = fit(
        "y ~ tv(x) + tv(async(z))", vc.simulate(400, seed=0), correlation=correlation, grid=None
    )
    for term, truth in vc.simulation.true_curves().items():
        curve = results.curves.sel(term=term)
        error = curve["estimate"] - truth(curve["time"])
        assert (abs(error) < 4 * curve["se"]).all()
        assert np.sqrt(np.mean(error**2)) < 0.12
    assert results.test_linear("z")["pvalue"].item() <= 0.01


def test_a_strong_effect_through_a_link_is_not_shrunk():
    def events(predictor, subject, time, rng):
        return (rng.logistic(size=len(time)) < predictor).astype(float)

    def rough(subject, time, rng):
        return ou_process(subject, time, 5.0, rng)

    data = cohort(1500, np.random.default_rng(0), gamma=2.0, z_process=rough, response=events)
    model = vc.VaryingCoefficientModel("y ~ const(1) + tv(x) + async(z)", data, family="binomial")
    with collecting_warnings():
        spline, calibrated = (model.fit(m, grid=3, n_boot=1) for m in ("spline", "calibrated"))
    assert abs(spline.params["z"] - 2) < 3 * spline.bse["z"] < 2 - calibrated.params["z"]


def test_errors_match_refits_where_a_few_subjects_decide_the_last_times():
    visits = table("nlme", "Remifentanil").dropna(subset="conc").eval("y = log(conc)")
    grid = np.array([5.0, 30.0, 60.0])

    def refit(kept):
        data = vc.LongitudinalData(kept, id="ID", time="Time")
        with collecting_warnings():
            return figures(fit("y ~ tv(Age)", data, grid=grid, n_boot=1))

    estimate, se = refit(visits)
    groups = visits["ID"] % 13
    moves = np.array([estimate - refit(visits[groups != group])[0] for group in range(13)])
    ratio = se / np.sqrt(12 / 13 * np.sum(moves**2, axis=0))
    assert 0.5 < ratio.min() < ratio.max() < 2


def test_a_covariate_that_drifts_with_time_keeps_its_bends():
    errors = [chang_li_li("II", np.random.default_rng(seed))[0] for seed in range(9)]
    assert np.median(errors) < RIVALS["II"][-1]
