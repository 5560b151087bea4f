import numpy as np
import pandas as pd
import pytest
from statsmodels.formula.api import ols

import vcasync as vc
from vcasync.estimators.registry import BACKENDS

WHO = "patient-17"


def frames():
    data = vc.simulate(150, seed=2)
    tables = (data.sync, *data.asynchronous.values())
    return [frame.assign(id="patient-" + frame["id"].astype(str)) for frame in tables]


def spoiled(which, column, value):
    tables = frames()
    rows = tables[which][tables[which]["id"] == WHO]
    tables[which].loc[(rows["time"] - 0.5).abs().idxmin(), column] = value
    return vc.LongitudinalData(*tables)


def text(res):
    return " ".join(str(res.summary()).split())


def test_constants_move_as_in_refits_by_least_squares():
    rows = frames()[0].query("id < 'patient-2'")
    with pytest.warns(vc.VcasyncWarning, match="Only"):
        res = vc.VaryingCoefficientModel("y ~ const(1) + x", vc.LongitudinalData(rows)).fit()
    without = {i: ols("y ~ x", rows[rows["id"] != i]).fit().params for i in sorted({*rows["id"]})}
    moves = ols("y ~ x", rows).fit().params - pd.DataFrame(without).T
    found = res.get_influence()
    assert list(found.index) == list(without)
    np.testing.assert_allclose(found, moves / np.sqrt((moves**2).sum() - moves**2), atol=1e-8)


def test_a_curve_gives_its_largest_move_over_the_grid():
    def fit(tables):
        model = vc.VaryingCoefficientModel("y ~ tv(async(z))", vc.LongitudinalData(*tables))
        return model.fit(bandwidth=0.3, grid=[0.2, 0.5, 0.8], n_boot=20)

    res, without = fit(frames()), fit([frame[frame["id"] != WHO] for frame in frames()])
    move = (res.curves["estimate"] - without.curves["estimate"]).values
    scaled = move / np.sqrt(res.curves["se"].values ** 2 - move**2)
    expected = [max(row, key=abs) for row in scaled]
    np.testing.assert_allclose(res.get_influence().loc[WHO], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
@pytest.mark.parametrize("method", BACKENDS)
def test_every_method_names_the_subject_with_a_wild_response(method):
    model = vc.VaryingCoefficientModel("y ~ x + tv(async(z))", spoiled(0, "y", 13682))
    res = model.fit(method, n_boot=20, **({} if method == "spline" else {"bandwidth": 0.3}))
    assert res.get_influence()["Intercept"].abs().idxmax() == WHO
    assert f"Subject {WHO} alone" in text(res)
    assert f": 13682 (subject {WHO}, time 0." in text(res)


@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
def test_files_and_reports_keep_the_findings_without_the_subject(tmp_path):
    model = vc.VaryingCoefficientModel("y ~ const(1) + async(z)", spoiled(1, "z", -9999))
    res = model.fit(bandwidth=0.3)
    assert f"-9999 (subject {WHO}" in text(res)
    loaded = vc.load(res.save(tmp_path / "fit.nc"))
    assert b"patient-" not in (tmp_path / "fit.nc").read_bytes()
    for shown in (text(loaded), res.report(tmp_path / "fit.html").read_text(encoding="utf-8")):
        assert "1 reading far outside all others" in shown
        assert "One subject alone" in shown
        assert "patient-" not in shown
    with pytest.raises(vc.VcasyncError, match="Fit the model again"):
        loaded.get_influence()
    labels = [[t.get_text() for t in res.plot_influence(ids=ids).axes[1].texts] for ids in (1, 0)]
    assert labels == [[WHO], []]


def test_a_kernel_fit_to_clean_data_names_nobody_for_what_chance_does_in_one_window():
    res = vc.VaryingCoefficientModel("y ~ tv(x) + tv(async(z))", vc.simulate(400, seed=1)).fit()
    assert res.get_influence().abs().max(axis=None) > 1
    assert "alone" not in text(res)


def test_skewed_and_rare_values_are_not_far_outside():
    visits, scans = frames()
    visits = visits.assign(skewed=np.exp(visits["x"] / 2), rare=1.0 * (visits.index % 60 == 0))
    data = vc.LongitudinalData(visits, scans)
    res = vc.VaryingCoefficientModel("y ~ const(1) + skewed + rare", data).fit()
    assert "far outside" not in text(res)


@pytest.mark.parametrize("misleading", [False, True])
def test_far_readings_are_found_among_many(misleading):
    rng = np.random.default_rng(0)
    x = rng.uniform(0.1, 0.9, 12_000)
    if misleading:  # every third row, which is what a sample takes, holds all the extremes
        x[::3] = rng.uniform(0, 1, 4_000)
    x[[1, 2, 4, 5]] = 0, 1, -50, 70
    rows = {"id": np.arange(len(x)) // 3, "time": np.arange(len(x)), "y": rng.normal(size=len(x))}
    data = vc.LongitudinalData(pd.DataFrame(rows).assign(x=x))
    with pytest.warns(vc.VcasyncWarning, match="A few subjects decide"):
        res = vc.VaryingCoefficientModel("y ~ const(1) + x", data).fit(n_boot=20)
    assert "'x' has 2 readings far outside all others, which run from 0 to 1" in text(res)
