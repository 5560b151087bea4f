"""Fits of s() against known truths, and against the models that it holds as special cases."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

import vcasync as vc
from tests.estimators.spline.cohort import fit, rows
from vcasync.studies.simulate import ou_process


def bent(n=300):
    return rows(n).eval("y = y + sin(2 * w)")


@pytest.mark.parametrize("correlation", ["independence", "serial"])
def test_it_recovers_a_bent_effect_beside_curves_in_time(correlation):
    results = fit("y ~ tv(x) + tv(group) + s(w)", bent(), correlation=correlation)
    effect = results.effect("w", reference=0)
    truth = 0.5 * effect["value"] + np.sin(2 * effect["value"])
    assert truth.between(effect["band_lower"], effect["band_upper"]).all()
    assert (effect["band_upper"] - effect["band_lower"]).max() < 1.5
    assert results.test_linear("s(w)")["pvalue"].item() <= 0.01


def test_one_degree_of_freedom_is_a_straight_line():
    results = fit("y ~ tv(x) + s(w)", bent(), df={"s(w)": 1})
    effect = results.effect("w", [-2, -1, 1, 3], reference=0)
    assert np.ptp(effect["estimate"] / effect["value"]) < 1e-8
    assert results.smoothness.loc["s(w)"].tolist() == [pytest.approx(1), True]


def test_every_degree_of_freedom_of_a_few_values_is_the_factor():
    table = rows().assign(dose=lambda table: table["id"] % 4)
    weights = pd.DataFrame({"id": range(100), "weight": 1.0 + np.arange(100) % 3})
    data = vc.LongitudinalData(table, baseline=weights)
    options = {"weights": "weight", "cov_type": "sandwich"}
    factor = fit("y ~ const(1) + C(dose)", data, **options)
    smooth = fit("y ~ const(1) + s(dose)", data, df=3, **options)
    effect = smooth.effect("dose", [1, 2, 3], reference=0)
    np.testing.assert_allclose(effect["estimate"], factor.params[1:], rtol=1e-6)
    np.testing.assert_allclose(effect[["lower", "upper"]], factor.conf_int()[1:], rtol=1e-6)


def test_the_covariates_unit_and_origin_change_nothing():
    first = fit("y ~ tv(x) + s(w)", rows())
    second = fit("y ~ tv(x) + s(w)", rows().eval("w = 1000 * w + 1e6"))
    np.testing.assert_allclose(
        first.effect("w").iloc[:, 1:], second.effect("w").iloc[:, 1:], atol=1e-5
    )
    assert first.test_linear("w")["pvalue"].item() == second.test_linear("w")["pvalue"].item()


def test_the_test_of_a_line_has_uniform_pvalues_when_the_effect_is_one():
    pvalues = [
        fit("y ~ tv(x) + s(w)", rows(seed=seed)).test_linear("s(w)")["pvalue"].item()
        for seed in range(20)
    ]
    assert kstest(pvalues, "uniform").pvalue > 0.01


def test_a_curve_that_fills_its_basis_gets_a_note():
    data = rows().eval("y = y + 3 * sin(6 * x)")
    assert "s(x) uses most of its 11 basis functions" in " ".join(
        str(fit("y ~ s(x)", data).summary()).split()
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x)", {"method": "one-step"}, r"cannot fit 's\(x\)'.*\"spline\""),
        ("y ~ s(x)", {"method": "spline", "df": {"s(x)": 12}}, "from 1, a straight line, to 11"),
        ("y ~ x + s(x)", {"method": "spline"}, r"'x', 's\(x\)' are collinear"),
    ],
)
def test_what_a_method_cannot_do_is_refused(formula, options, message):
    with pytest.raises(vc.EstimationError, match=message):
        vc.VaryingCoefficientModel(formula, vc.LongitudinalData(rows())).fit(**options)


def test_the_band_stays_open_beside_the_reference_and_is_closed_at_it():
    effect = fit("y ~ tv(x) + s(w)", bent()).effect("w", [0, 1e-4, 1], reference=0)
    interval = effect["upper"] - effect["lower"]
    band = effect["band_upper"] - effect["band_lower"]
    assert band[0] == 0
    assert interval[1] < 1e-3 * interval[2]
    assert band[1] > 0.3 * band[2]


def test_it_recovers_the_bent_effect_of_a_noisy_covariate_at_a_lag():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(400), 10)
    time = np.sort(rng.uniform(0, 6, (400, 10))).ravel()
    z = 0.8 * rng.normal(size=400)[subject] + 0.6 * ou_process(subject, time, 0.5, rng)
    noise = rng.normal(0, 0.5, (2, len(z)))
    visits = pd.DataFrame({"id": subject, "time": time + 1, "y": 1 - np.exp(-(z**2)) + noise[0]})
    readings = pd.DataFrame({"id": subject, "time": time, "z": z + noise[1]})
    is_visit = rng.random(len(z)) < 0.5
    data = vc.LongitudinalData(visits[is_visit], readings[~is_visit])

    results = fit("y ~ s(async(z, lag=1))", data, grid=3)
    effect = results.effect("z", np.linspace(-1.5, 1.5, 13), reference=0)
    truth = 1 - np.exp(-(effect["value"] ** 2))
    assert truth.between(effect["band_lower"], effect["band_upper"]).all()
    assert np.std(effect["estimate"] - truth) < np.std(truth) / 3
    assert results.test_linear("s(z) (lag 1)")["pvalue"].item() <= 0.01
