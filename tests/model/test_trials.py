"""A score out of so many, against statsmodels' GEE and against weighted proportions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import vcasync as vc
from vcasync.cli import main

BINOMIAL = {"family": "binomial"}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(7)
    subject = np.repeat(np.arange(150), 4)
    time = np.tile(np.arange(4.0), 150)
    x = rng.normal(size=600)
    items = rng.integers(2, 9, 600)
    chance = expit(1 - 0.3 * time + 0.6 * x + 0.5 * rng.normal(size=150)[subject])
    columns = {"id": subject, "time": time, "x": x, "items": items, "w": 1.0 + subject % 2}
    columns |= {"right": rng.binomial(items, chance), "score": rng.binomial(30, chance)}
    return pd.DataFrame(columns).sample(frac=1, random_state=0)


@pytest.mark.parametrize("method", ["spline", "one-step"])
@pytest.mark.parametrize(("response", "trials"), [("score", 30), ("right", "items")])
def test_it_is_the_binomial_gee(frame, method, response, trials):
    total = frame["items"] if trials == "items" else pd.Series(30, frame.index)
    table = frame.assign(share=frame[response] / total)
    family = sm.families.Binomial()
    gee = smf.gee("share ~ x + time", "id", table, family=family, weights=total).fit()
    options = {"method": method, "trials": trials, "cov_type": "sandwich", **BINOMIAL}
    res = vc.fit(f"{response} ~ const(1) + x + time", frame, **options)
    np.testing.assert_allclose(res.params, gee.params, rtol=1e-5)
    np.testing.assert_allclose(res.bse, gee.bse, rtol=1e-4)
    expected = gee.predict(table) * total
    np.testing.assert_allclose(res.fittedvalues, expected, rtol=1e-5)
    np.testing.assert_allclose(res.resid, frame[response] - expected, atol=1e-4)
    np.testing.assert_allclose(res.predict(res.model.data), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "method", ["one-step", "last-value", "weighted-last-value", "half-kernel", "calibrated"]
)
@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
def test_a_kernel_method_weights_a_row_by_its_trials(method):
    data = vc.simulate(150, seed=2)
    rng = np.random.default_rng(0)
    visits = data.sync.assign(items=rng.integers(1, 6, len(data.sync)))
    visits["right"] = rng.binomial(visits["items"], expit(visits["y"] / 2))
    data = vc.LongitudinalData(visits, data.asynchronous)
    options = {"method": method, "grid": [0.4, 0.6], "bandwidth": 0.3, **BINOMIAL}
    found = vc.fit("right ~ tv(async(z))", data, trials="items", **options)
    weighted = vc.fit("I(right / items) ~ tv(async(z))", data, visit_weights="items", **options)
    pd.testing.assert_frame_equal(found.to_frame(), weighted.to_frame(), rtol=1e-5)


def test_other_weights_multiply_the_trials(frame):
    table = frame.assign(visit=1 + frame["time"], all=(1 + frame["time"]) * frame["items"])
    options = {"weights": "w", **BINOMIAL}
    found = vc.fit("right ~ x", table, trials="items", visit_weights="visit", **options)
    expected = vc.fit("I(right / items) ~ x", table, visit_weights="all", **options)
    assert found.params["x"] == pytest.approx(expected.params["x"])


def test_a_saved_result_keeps_the_scores_scale(frame, tmp_path):
    res = vc.fit("score ~ tv(x)", frame, trials=30, **BINOMIAL)
    loaded = vc.load(res.save(tmp_path / "fit.nc"))
    share = vc.fit("I(score / 30) ~ tv(x)", frame, **BINOMIAL)
    pd.testing.assert_frame_equal(
        loaded.get_prediction(frame).summary_frame(),
        30 * share.get_prediction(frame).summary_frame(),
    )
    two = {"low": {"x": -1}, "high": {"x": 1}}
    columns = ["estimate", "se", "band_lower", "band_upper"]
    for part in (lambda p: p, lambda p: p.difference("high", "low")):
        found, expected = (part(fit.profiles(two)).to_frame()[columns] for fit in (loaded, share))
        pd.testing.assert_frame_equal(found, 30 * expected)
    found, expected = (fit.profiles({"all": {}}, average=True).bands() for fit in (res, share))
    np.testing.assert_allclose(found["upper"], 30 * expected["upper"])
    assert loaded.profiles(two).plot_bands().axes[0].get_ylabel() == "mean score"
    assert loaded.summary().tables[0].loc["Out of", "value"] == "30"


def test_a_column_of_trials_is_read_from_new_rows_and_held_in_profiles(frame, tmp_path):
    res = vc.fit("right ~ x", frame, trials="items", **BINOMIAL)
    loaded = vc.load(res.save(tmp_path / "fit.nc"))
    rows = pd.DataFrame({"time": 1.0, "x": 0.0, "items": [1, 10, frame["items"].mean()]})
    chance, of_ten, of_mean = loaded.predict(rows)
    assert of_ten == pytest.approx(10 * chance)
    for given, expected, words in (({}, of_mean, "(mean)"), ({"items": 10}, of_ten, "items = 10")):
        profile = loaded.profiles({"one": {"x": 0, **given}}).at([1])
        assert profile["estimate"].item() == pytest.approx(expected)
        assert words in profile.attrs["note"]
    with pytest.raises(vc.DataError, match="items"):
        loaded.predict(rows.drop(columns="items"))
    with pytest.raises(vc.VcasyncError, match="the same positive number"):
        loaded.profiles({"a": {"items": 3}, "b": {"items": 4}})


def test_held_out_errors_are_on_the_scores_scale(frame):
    fits = {"binomial": vc.fit("right ~ x", frame, trials="items", **BINOMIAL)}
    fits["gaussian"] = vc.fit("right ~ x + items", frame)
    with pytest.warns(vc.VcasyncWarning, match="different links"):
        comparison = vc.compare(fits)
    error = comparison.held_out(3)["error"]["binomial"]
    assert error == pytest.approx((fits["binomial"].resid ** 2).mean(), rel=0.05)


def test_a_row_without_its_trials_is_left_out_and_counted(frame):
    table = frame.assign(items=frame["items"].mask(frame.index < 3))
    res = vc.fit("right ~ x", table, trials="items", **BINOMIAL)
    assert res.nobs == 597
    assert "missing items" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("score ~ x", {"trials": 20}, r"between 0 and 20.*out of 20 in row \d+.*subject"),
        ("I(score - 15) ~ x", {"trials": 30}, "between 0 and 30"),
        ("score ~ x", {"trials": "items"}, "between 0 and 'items'"),
        ("right ~ x", {"trials": "time"}, "must be positive"),
        ("score ~ x", {"trials": 0}, "positive number"),
        ("score ~ x", {"trials": np.full(600, 30)}, "not ndarray"),
        ("score ~ x", {"trials": "item"}, "Did you mean items"),
        ("score ~ x", {"trials": 30, "family": "gaussian"}, 'Add family="binomial"'),
        ("score ~ x", {}, "give trials="),
        ("right ~ x", {"trials": "items", "correlation": "serial"}, "same number of `trials`"),
    ],
)
def test_a_mistake_is_named(frame, formula, options, message):
    with pytest.raises(vc.VcasyncError, match=message):
        vc.fit(formula, frame, **(BINOMIAL | options))


def test_a_proportion_is_not_taken_for_a_count_in_silence(frame):
    with pytest.warns(vc.VcasyncWarning, match="looks like a proportion"):
        vc.fit("I(score / 30) ~ x", frame, trials=30, **BINOMIAL)


@pytest.mark.parametrize(("response", "trials"), [("score", 30), ("right", "items")])
def test_the_command_line_takes_trials(frame, tmp_path, response, trials):
    frame.to_csv(tmp_path / "visits.csv", index=False)
    files = ["--sync", str(tmp_path / "visits.csv"), "--save", str(tmp_path / "fit.nc")]
    options = ["--family", "binomial", "--trials", str(trials), "--method", "spline"]
    assert main(["fit", f"{response} ~ x", *files, *options]) == 0
    expected = vc.fit(f"{response} ~ x", frame, trials=trials, **BINOMIAL).fittedvalues
    np.testing.assert_allclose(vc.load(tmp_path / "fit.nc").predict(frame), expected, rtol=1e-5)
