"""Each subject's own covariate and response."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from benchmarks.forecasts import cohort
from vcasync.results import subject_model
from vcasync.results.storage import netcdf
from vcasync.results.storage.subject_model import (
    stored_subject_model,
    with_subject_model,
    without_subject_model,
)

QUICK = {"n_boot": 99, "grid": 11}


def tables(data):
    """The visits, the scans and the subjects of a cohort, with more kinds of covariate."""
    visits = data.sync.sort_values(["id", "time"], ignore_index=True)
    visits["age"] = 60 + visits["id"] % 20 + visits["time"]
    visits["drug"] = np.where(visits["time"] > visits["id"] % 7, "on", "off")
    visits["dose"] = np.exp(visits["x"])
    visits["y"] += 2 * (visits["drug"] == "on") + 0.1 * visits["age"]
    subjects = pd.DataFrame({"id": visits["id"].unique()})
    return visits, data.asynchronous["asynchronous"], subjects.assign(arm=subjects["id"] % 2)


@pytest.fixture(scope="module")
def data():
    return cohort(np.random.default_rng(1), 300, slope=0.2)[0]


@pytest.fixture(scope="module")
def new():
    data, truth = cohort(np.random.default_rng(2), 1500, slope=0.2)
    inside = data.sync["time"].between(0.1, 5.9)
    kept = vc.LongitudinalData(data.sync[inside], data.asynchronous)
    return kept, truth[truth["time"].between(0.1, 5.9)].reset_index(drop=True)


@pytest.fixture(scope="module")
def res(data):
    return vc.fit("y ~ x + async(z)", data, **QUICK)


@pytest.fixture(scope="module")
def rich(data):
    return vc.fit(
        "y ~ arm + age + drug + x + async(z)", vc.LongitudinalData(*tables(data)), **QUICK
    )


def few(data, ids=(0, 1, 2)):
    return [table[table["id"].isin(ids)] for table in tables(data)]


def test_a_trajectory_is_the_conditional_normal_distribution(data):
    res = vc.fit("y ~ async(z)", data, **QUICK)
    model = res._predictor.calibration_model().variables[0].alone
    scans = data.asynchronous["asynchronous"].query("id == 7")
    time = np.append(scans["time"], [1.0, 4.0])
    mean = model.trend.mean(time)
    mean += model.trend.scale * model.fixed_effects.evaluate(
        time, np.empty((0, 6)), model.coefficients
    )
    c = model.covariance
    t = model.trend.standardize(time)
    growth = np.exp(c.growth * np.tanh(t / 2))
    decay = np.exp(-((np.abs(t[:, None] - t) / np.exp(c.log_range)) ** c.shape))
    joint = c.level + c.slope * np.outer(t - c.pivot, t - c.pivot)
    joint += c.serial * np.outer(growth, growth) * decay
    weights = np.linalg.solve(joint[:4, :4] + c.nugget * np.eye(4), joint[:4, 4:]).T
    variance = np.diag(joint[4:, 4:] - weights @ joint[:4, 4:])

    found = res.trajectories("z", times=[1, 4]).query("id == 7")
    np.testing.assert_allclose(found["estimate"], mean[4:] + weights @ (scans["z"] - mean[:4]))
    np.testing.assert_allclose(found["se"], model.trend.scale * np.sqrt(variance))


def test_the_trajectories_are_what_the_fit_regressed_on(res, data):
    visits = data.sync
    expected = (res.fittedvalues - res.predict(visits.assign(z=0.0))) / res.params["z"]
    for given in (None, data):
        np.testing.assert_allclose(res.trajectories("z", given, visits)["estimate"], expected)


def test_intervals_cover_new_subjects_true_values_and_next_responses(res, new):
    data, truth = new
    path = res.trajectories("z", data, truth)
    assert 0.92 < np.mean(abs(path["estimate"] - truth["z"]) < 1.96 * path["se"]) < 0.98
    ahead = res.forecast(data, truth)
    assert 0.92 < truth["y"].between(ahead["lower"], ahead["upper"]).mean() < 0.98
    half = res.forecast(data, truth, alpha=0.5)
    assert 0.43 < truth["y"].between(half["lower"], half["upper"]).mean() < 0.57

    nearest = pd.merge_asof(
        truth.sort_values("time"),
        data.sync.sort_values("time"),
        on="time",
        by="id",
        direction="nearest",
    )
    error = np.mean((ahead["estimate"] - truth["y"]) ** 2)
    assert error < 0.85 * np.mean((nearest["y_x"] - nearest["y_y"]) ** 2)


def test_a_steady_subject_gets_a_narrower_interval_than_an_erratic_one():
    rng = np.random.default_rng(3)
    visits = pd.DataFrame({"id": np.repeat(np.arange(200), 10), "time": np.tile(range(10), 200)})
    is_erratic = visits["id"] % 2 == 1
    noise = rng.normal(0, np.where(is_erratic, 1.0, 0.2))
    data = vc.LongitudinalData(visits.assign(y=rng.normal(size=200)[visits["id"]] + noise))
    ahead = vc.fit("y ~ tv(1)", data, **QUICK).forecast(data, 8.5)
    steady, erratic = (ahead["upper"] - ahead["lower"]).groupby(ahead["id"] % 2).mean()
    assert steady < 0.5 * erratic


def test_covariates_are_continued_by_their_rules_and_the_output_says_which(rich, data):
    visits, scans, subjects = few(data)
    ahead = rich.forecast(vc.LongitudinalData(visits, scans, subjects), 5.9)
    assert ahead.attrs["covariates"] == {
        "age": "moved with time, by 1 for each unit",
        "drug": "carried forward",
        "x": "predicted by its model",
        "arm": "constant",
        "z": "predicted by its model",
    }
    last = visits.groupby("id").tail(1)
    planned = last.assign(time=5.9, age=last["age"] + 5.9 - last["time"], y=np.nan, x=np.nan)

    def forecast_if(**values):
        rows = pd.concat([visits, planned.assign(**values)])
        return rich.forecast(vc.LongitudinalData(rows, scans, subjects), 5.9)

    pd.testing.assert_frame_equal(forecast_if(), ahead)
    of_drug = forecast_if(drug="on")["estimate"] - forecast_if(drug="off")["estimate"]
    np.testing.assert_allclose(of_drug, 2, atol=0.4)
    known = forecast_if(x=1.0)
    np.testing.assert_allclose(known["estimate"] - forecast_if(x=0.0)["estimate"], 0.5, atol=0.12)
    assert (known["upper"] - known["lower"] < ahead["upper"] - ahead["lower"]).all()


def test_a_subject_without_records_gets_the_mean_of_those_like_them(data):
    visits, scans, subjects = tables(data)
    res = vc.fit("y ~ arm + async(z)", vc.LongitudinalData(visits, scans, subjects), **QUICK)
    stranger = vc.LongitudinalData(None, None, pd.DataFrame({"id": ["new"], "arm": 1}))
    with pytest.warns(vc.VcasyncWarning, match="no table with 'z'"):
        ahead = res.forecast(stranger, 3)
    with pytest.warns(vc.VcasyncWarning, match="no table with 'z'"):
        z = res.trajectories("z", stranger, 3)["estimate"]
    mean = res.predict(pd.DataFrame({"time": 3, "arm": 1, "z": z}))
    np.testing.assert_allclose(ahead["estimate"], mean)
    assert abs(z.item()) < 0.3


def test_what_cannot_be_forecast_is_nan_with_a_warning(rich, data):
    visits, scans, subjects = few(data)
    with pytest.warns(vc.VcasyncWarning, match=r"time \(-1, 7\) is outside"):
        ahead = rich.forecast(vc.LongitudinalData(visits, scans, subjects), [7, 3, -1])
    assert ahead["estimate"].notna().tolist() == [False, True, False] * 3
    with pytest.warns(vc.VcasyncWarning, match=r"time \(7\) is outside"):
        assert rich.trajectories("z", times=7)["se"].isna().all()
    lacking = vc.LongitudinalData(visits[visits["id"] != 1], scans, subjects)
    with pytest.warns(vc.VcasyncWarning, match=r"NaN for 1 subject \(1\)"):
        assert rich.forecast(lacking, 3)["estimate"].notna().tolist() == [True, False, True]
    gap = visits.assign(x=visits["x"].mask(visits.index == 0))
    with pytest.warns(vc.VcasyncWarning, match="12 responses, 1 had a missing covariate"):
        rich.forecast(vc.LongitudinalData(gap, scans, subjects), 3)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ within(x) + between(x) + drug",
        "y ~ 1 + np.log(dose) + s(async(z))",
        "y ~ arm * async(z, lag=(0, 1)) + between(async(z)) + tv(x)",
    ],
)
def test_a_forecast_does_not_depend_on_who_or_what_else_is_asked(formula, data):
    every = vc.LongitudinalData(*tables(data))
    res = vc.fit(formula, every, **QUICK)
    together = res.forecast(every, [2, 5, 3]).query("id == 4 and time == 5")
    alone = res.forecast(vc.LongitudinalData(*few(data, [4])), 5)
    assert np.isfinite(alone.to_numpy(float)).all()
    np.testing.assert_allclose(alone["estimate"], together["estimate"], atol=1e-4)
    np.testing.assert_allclose(alone["upper"], together["upper"], atol=0.02)


def test_a_transformed_response_keeps_what_it_learnt_from_the_fit(data):
    visits = data.sync
    own = vc.LongitudinalData(visits[visits["id"] < 3])
    plain, centred = (
        vc.fit(f"{response} ~ x", data, **QUICK).forecast(own, 4)["estimate"]
        for response in ("y", "center(y)")
    )
    np.testing.assert_allclose(centred, plain - visits["y"].mean(), atol=1e-5)


def test_a_loaded_or_unpickled_result_answers_alike(rich, data, tmp_path):
    own = vc.LongitudinalData(*few(data))
    loaded = vc.load(vc.load(rich.save(tmp_path / "a.nc")).save(tmp_path / "b.nc"))
    for other in (loaded, pickle.loads(pickle.dumps(rich))):
        pd.testing.assert_frame_equal(other.forecast(own, [1, 5]), rich.forecast(own, [1, 5]))
        pd.testing.assert_frame_equal(other.trajectories("z", own), rich.trajectories("z", own))
    assert loaded.to_xarray()["subject_parameters"].size < 100
    with pytest.raises(vc.VcasyncError, match="holds no subject's records"):
        loaded.trajectories("z")


def test_a_file_without_the_model_or_with_a_damaged_one_is_refused(res, data, tmp_path):
    earlier = without_subject_model(res.to_xarray())
    with pytest.raises(vc.VcasyncError, match="earlier version"):
        vc.load(netcdf.save(earlier, tmp_path / "a.nc")).forecast(data, 3)
    model = stored_subject_model(res.to_xarray())
    damaged = replace(model, residuals=replace(model.residuals, prior_df=-1.0))
    with pytest.raises(vc.DataError, match="model for forecasts is damaged"):
        vc.load(netcdf.save(with_subject_model(earlier, damaged), tmp_path / "b.nc"))


def test_the_model_is_fitted_on_first_use_to_a_sample_that_ignores_the_ids(data, monkeypatch):
    monkeypatch.setattr(subject_model, "MOST_SUBJECTS", 100)
    visits = data.sync
    fits = [
        vc.fit("y ~ x", vc.LongitudinalData(rows), **QUICK)
        for rows in (visits, visits.assign(id=-visits["id"]))
    ]
    assert fits[0]._fitted_subject_model is None
    pd.testing.assert_frame_equal(fits[0].forecast(data, 3), fits[1].forecast(data, 3))


@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
def test_other_fits_are_refused_by_name(res, data, tmp_path):
    counts = vc.LongitudinalData(data.sync.assign(y=1 * (data.sync["y"] > 1)), data.asynchronous)
    imputed = vc.LongitudinalData(data.sync.assign(y=data.sync["y"].clip(-2)), data.asynchronous)
    once = vc.LongitudinalData(data.sync.drop_duplicates("id"))
    loaded = vc.load(res.save(tmp_path / "a.nc"))
    refused = {
        "binomial family with the logit link": vc.fit("y ~ x", counts, family="binomial", **QUICK),
        "trials=": vc.fit("y ~ x", counts, family="binomial", trials=2, **QUICK),
        "method is 'one-step'": res.model.fit("one-step", bandwidth=1, **QUICK),
        "pooled": vc.pool([loaded, vc.fit(res.formula, imputed, **QUICK)]),
        "two times or more": vc.load(vc.fit("y ~ x", once, **QUICK).save(tmp_path / "b.nc")),
    }
    for words, fit in refused.items():
        with pytest.raises(vc.VcasyncError, match=words):
            fit.forecast(data, 3)
    with pytest.raises(vc.VcasyncError, match="calibrates nothing"):
        refused["method is 'one-step'"].trajectories("z")
    with pytest.raises(vc.VcasyncError, match="pooled"):
        refused["pooled"].trajectories("z", data)
    calibrated = res.model.fit("calibrated", bandwidth=1, **QUICK)
    for fit in (calibrated, vc.fit("y ~ x + async(z)", counts, family="binomial", **QUICK)):
        pd.testing.assert_frame_equal(
            fit.trajectories("z", data, 3), res.trajectories("z", data, 3)
        )


def test_bad_arguments_are_explained(res, data):
    logged = vc.fit("y ~ async(np.exp(z / 9))", data, **QUICK)
    calls = {
        r"modelled as 'np.exp\(z / 9\)'": lambda: logged.trajectories("z"),
        "'x' is not one of this fit's async": lambda: res.trajectories("x"),
        "must be a LongitudinalData": lambda: res.forecast(data.sync, 3),
        "finite number": lambda: res.forecast(data, [np.nan]),
        "No subject has the id": lambda: res.forecast(data, pd.DataFrame({"id": [-1], "time": 1})),
        "needs an id and a time": lambda: res.forecast(data, pd.DataFrame({"id": [1]})),
        "risk needs the time to an event": lambda: res.risk(data, 1, 1),
    }
    for words, call in calls.items():
        with pytest.raises(vc.VcasyncError, match=words):
            call()


def test_the_figures_draw_the_subjects_records_and_their_predictions(rich, data):
    visits, scans, subjects = few(data)
    own = vc.LongitudinalData(visits, scans, subjects)
    times = [1.0, 3.0, 5.0]
    paths = rich.plot_trajectories("z", own, times, subjects=[2, 0], labels={"z": "Marker"})
    ahead = rich.plot_forecast(own, times, subjects=[2, 0])
    expected = [
        (paths, scans["z"][scans["id"] == 2], rich.trajectories("z", own, times)),
        (ahead, visits["y"][visits["id"] == 2], rich.forecast(own, times)),
    ]
    for figure, measured, predicted in expected:
        assert [ax.get_title() for ax in figure.axes] == ["subject 2", "subject 0"]
        dots, curve = figure.axes[0].lines[:2]
        np.testing.assert_allclose(np.sort(dots.get_ydata()), np.sort(measured))
        np.testing.assert_allclose(curve.get_ydata(), predicted.query("id == 2")["estimate"])
    assert paths.axes[0].get_ylabel() == "Marker"
    assert ahead.get_suptitle() == "Carried forward: drug."
    assert rich.plot_trajectories("z").axes[-1].get_title() == "subject F"
