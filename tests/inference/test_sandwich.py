"""Sandwich errors that rest on few subjects come with a warning, wherever their p-values show."""

import warnings

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from vcasync.cli import adni, main
from vcasync.inference.sandwich import caveat

FEW = "The sandwich errors rest on few subjects"


def balanced(n_late):
    """300 subjects at times 0 and 1, and the first `n_late` of them at time 2 as well.

    With one row each, the degrees of freedom of a mean are the number of subjects at that time.
    """
    visits = pd.DataFrame(
        {
            "id": [*range(300), *range(300), *range(n_late)],
            "time": np.repeat([0, 1, 2], [300, 300, n_late]),
        }
    )
    visits["y"] = np.random.default_rng(0).normal(size=len(visits))
    return vc.VaryingCoefficientModel("y ~ tv(1)", vc.LongitudinalData(visits))


def fit(model, **options):
    return model.fit(bandwidth=0.5, grid=[0, 1, 2], degree=0, n_boot=199, **options)


def words(text):
    return " ".join(str(text).split())


def test_one_thin_window_in_a_large_cohort_warns_and_counts_its_subjects():
    with pytest.warns(vc.VcasyncWarning, match=f"{FEW} for 'Intercept': in effect as few as 40,"):
        fit(balanced(40), cov_type="sandwich")


@pytest.mark.parametrize(("n_late", "cov_type"), [(101, "sandwich"), (40, "jackknife")])
def test_enough_subjects_or_the_jackknife_give_no_warning(n_late, cov_type):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = fit(balanced(n_late), cov_type=cov_type)
        results.test_zero()
    assert FEW not in words(results.summary())


def test_a_saved_result_repeats_the_warning_beside_its_tests(tmp_path):
    results = vc.load(fit(balanced(40), cov_type="sandwich").save(tmp_path / "fit.nc"))
    assert caveat() in words(results.summary()).split("Tests of each curve's shape")[1]
    for test in (results.test_zero, results.test_constant, results.test_linear):
        with pytest.warns(vc.VcasyncWarning, match=FEW):
            test()


@pytest.mark.parametrize("method", ["one-step", "spline"])
def test_the_coefficient_of_a_small_group_is_warned_of_by_any_method(method):
    visits = vc.simulate(600, seed=1).sync
    visits["rare"] = (visits["id"] <= 20).astype(float)
    model = vc.VaryingCoefficientModel("y ~ x + rare", vc.LongitudinalData(visits))
    with pytest.warns(vc.VcasyncWarning, match=f"{FEW} for .*'rare'"):
        results = model.fit(method, cov_type="sandwich", grid=[0.3, 0.5, 0.7], n_boot=99)
    assert (
        caveat() in words(results.summary()).split("Constant coefficients")[1].split("Tests of")[0]
    )


def test_the_dependence_check_warns_too():
    model = vc.VaryingCoefficientModel("y ~ x + async(z)", vc.simulate(120, seed=1))
    with pytest.warns(vc.VcasyncWarning, match=FEW):
        model.check_dependence(0.1, cov_type="sandwich")


def test_the_papers_adni_analysis_warns_in_every_output(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(adni, "load", lambda *_, **__: vc.datasets.adni_like())
    assert main(["adni", "download", "--paper", "--output", str(tmp_path)]) == 0
    out, err = capsys.readouterr()
    assert f"Warning: {FEW} for 'Intercept', 'Age', 'Edu'" in err
    table3, rest = words(out).split("Tests of each curve's shape")
    assert all(caveat() in part for part in (table3, *rest.split("Table 4: ")))
    assert caveat() in (tmp_path / "synthetic-report.html").read_text(encoding="utf-8")
    assert set(pd.read_csv(tmp_path / "synthetic-tests.csv")["warning"]) == {caveat()}
