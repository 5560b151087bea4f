import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import vcasync as vc
from tests.results.cohort import GRID, cohort, fitted, spline

LOGISTIC = "event ~ tv(x) + w + C(g)"
TWO = {"low": {"x": -1, "g": "b", "w": 0.5}, "high": {"x": 1.5, "g": "c", "w": 0.5}}
TIMES = [0.21, 0.5, 0.77]


FITS = {
    "kernel": fitted,
    "spline": spline,
    "logistic kernel": lambda: fitted(LOGISTIC, "binomial"),
    "logistic spline": lambda: spline(LOGISTIC, "binomial"),
    "offset": lambda: spline("count ~ tv(x) + w + C(g)", "poisson", "exposure"),
    "time as a covariate": lambda: spline("y ~ const(1) + x * bs(time, df=4) + w + C(g)"),
}
each_fit = pytest.mark.parametrize("name", FITS)


def means():
    data = cohort()
    return {"z": data.asynchronous["asynchronous"]["z"].mean(), **data.sync[["exposure"]].mean()}


def predicted(res, values, times):
    rows = pd.DataFrame({"time": times, **means(), **values})
    return res.get_prediction(rows).summary_frame().to_numpy()


@each_fit
def test_profiles_agree_with_predict_on_the_grid_and_between(name):
    res = FITS[name]()
    profiles = res.profiles(TWO)
    for times in (None, TIMES):
        table = profiles.to_frame(times=times)
        for label, rows in table.groupby("term"):
            ours = rows[["estimate", "se", "ci_lower", "ci_upper"]]
            np.testing.assert_allclose(ours, predicted(res, TWO[label], rows["time"]), rtol=1e-4)
        assert (table["band_lower"] < table["ci_lower"]).all()
    assert profiles.bands()["lower"].dims == profiles.curves["se"].dims == ("term", "time")
    assert profiles.curves["term"].values.tolist() == ["low", "high"]


@each_fit
def test_a_saved_or_pickled_result_gives_the_same_profiles(name, tmp_path):
    res = FITS[name]()
    expected = res.profiles(TWO).difference("high", "low")
    loaded = vc.load(res.save(tmp_path / "fit.nc")).profiles(TWO).difference("high", "low")
    for other in (loaded, pickle.loads(pickle.dumps(expected))):
        pd.testing.assert_frame_equal(other.to_frame(times=TIMES), expected.to_frame(times=TIMES))


def test_a_probabilitys_band_is_that_of_the_log_odds_transformed():
    res = fitted(LOGISTIC, "binomial")
    linear = res.contrast({"Intercept": 1, "x": 9, "w": 2}).bands().to_array().values
    band = res.profiles({"a": {"x": 9, "w": 2}}).bands().to_array().values
    np.testing.assert_allclose(band, expit(linear))


def test_a_difference_of_probabilities_has_the_error_of_a_numerical_delta_method():
    res = fitted(LOGISTIC, "binomial")
    dataset = res.to_xarray().isel(time=4)
    assert dataset["coefficient"].values.tolist()[2:] == ["w", "C(g)[T.b]", "C(g)[T.c]"]
    theta = np.r_[dataset["estimate"], dataset["params"]]

    def gap(theta):
        return expit(theta @ [1, 1.5, 0.5, 0, 1]) - expit(theta @ [1, -1, 0.5, 1, 0])

    gradient = (gap(theta + 1e-6 * np.eye(5)) - gap(theta - 1e-6 * np.eye(5))) / 2e-6
    ours = res.profiles(TWO).difference("high", "low").curves.isel(time=4, term=0)
    assert float(ours["estimate"]) == pytest.approx(gap(theta))
    assert float(ours["se"]) ** 2 == pytest.approx(
        gradient @ dataset["covariance"].values @ gradient
    )


@pytest.mark.parametrize("name", ["kernel", "spline"])
def test_a_difference_in_one_covariate_has_the_band_and_tests_of_its_curve(name):
    res = FITS[name]()
    difference = res.profiles({0: {"x": 0}, 1: {"x": 2}}).difference(1, 0)
    np.testing.assert_allclose(
        difference.bands().to_array()[:, 0], 2 * res.bands().sel(term="x").to_array()
    )
    for test in ("test_zero", "test_constant", "test_linear"):
        ours, theirs = getattr(difference, test)(), getattr(res, test)("x")
        assert ours["pvalue"].item() == theirs["pvalue"].item()


def test_under_a_link_only_the_test_of_zero_is_that_of_the_curve():
    res = spline(LOGISTIC, "binomial")
    difference = res.profiles({"a": {"x": 0}, "b": {"x": 2}}).difference("b", "a")
    assert difference.test_zero()["statistic"].item() == res.test_zero("x")["statistic"].item()
    assert difference.test_linear()["statistic"].item() != res.test_linear("x")["statistic"].item()


def test_left_out_columns_take_their_mean_or_reference_level_and_the_output_says_so():
    res = fitted("y ~ tv(np.exp(x)) + C(g, Treatment('b')) + I(w > 0)")
    profiles, visits = res.profiles({"typical": {}, "one": {"w": 1}}), cohort().sync
    rows = pd.DataFrame({"time": GRID, "g": "b", **visits[["x", "w"]].mean()})
    np.testing.assert_allclose(profiles.curves["estimate"][0], res.predict(rows))
    note = (
        f"Held at: x = {visits['x'].mean():.4g} (mean); g = 'b' (reference level); "
        f"w = {visits['w'].mean():.4g} (mean, where not given)."
    )
    assert note in repr(profiles)
    assert profiles.bands().attrs["note"] == profiles.to_frame().attrs["note"] == note
    caption = profiles.plot_bands(labels={"x": "Dose", "g": "Arm"}).get_suptitle()
    assert " ".join(caption.split()) == note.replace(" x =", " Dose =").replace(" g =", " Arm =")


def test_a_value_may_follow_time():
    profile = spline().profiles({"rising": {"x": 1, "w": 0, "g": "a", "z": lambda t: 2 * t}})
    rows = {"x": 1, "w": 0, "g": "a", "z": 2 * np.array(TIMES)}
    np.testing.assert_allclose(
        profile.at(TIMES)["estimate"][0], predicted(spline(), rows, TIMES)[:, 0]
    )


def test_a_result_stored_without_means_needs_every_number_but_no_level():
    dataset = fitted().to_xarray()
    entries = json.loads(dataset.attrs["vcasync"])
    del entries["encoding"]["typical"]
    old = vc.VaryingCoefficientResults(dataset.assign_attrs(vcasync=json.dumps(entries)))
    with pytest.raises(vc.VcasyncError, match=r"leaves out 'w', 'z'.*Give each a value"):
        old.profiles({"a": {"x": 1}})
    given = {"a": {"x": 1, "w": 0, "z": 0}}
    assert old.profiles(given).bands().identical(fitted().profiles(given).bands())


@pytest.mark.parametrize(
    ("profiles", "message"),
    [
        ({}, "mapping from label"),
        ({"x": 1}, "mapping from column to value"),
        ({"a": {"X": 1}}, "Did you mean 'x'"),
        ({"a": {"noise": 1}}, "reads no column 'noise'"),
        ({"a": {"time": 1}}, "which is the time"),
        ({"a": {"x": [1, 2]}}, "one value"),
        ({"a": {"x": np.nan}}, "one value"),
        ({"a": {"x": lambda t: np.nan}}, "one finite value"),
        ({"a": {"g": "d"}}, "no level 'd'"),
        ({1: {}, "1": {}}, "read the same"),
    ],
)
def test_bad_profiles_are_refused(profiles, message):
    with pytest.raises(vc.VcasyncError, match=message):
        fitted().profiles(profiles)


def test_what_has_no_meaning_is_refused():
    profiles = fitted(LOGISTIC, "binomial").profiles(TWO)
    with pytest.raises(vc.VcasyncError, match="no meaning for a mean"):
        profiles.bands(exponentiate=True)
    with pytest.raises(vc.VcasyncError, match="no profile 'mid'"):
        profiles.difference("mid", "low")
    with pytest.raises(vc.VcasyncError, match="nothing to estimate"):
        profiles.difference("low", "low")
    with pytest.raises(vc.VcasyncError, match="depends on the whole column"):
        fitted("y ~ x.rank()").profiles({"a": {"x": 1}})


@pytest.mark.parametrize("kind", ["studentized", "flat"])
@pytest.mark.parametrize("name", ["kernel", "spline"])
def test_the_band_at_chosen_times_is_the_band_of_the_grid(name, kind):
    res = FITS[name]()
    for curves in (res, res.contrast({"x": 1, "w": 2}), res.profiles(TWO)):
        whole = curves.to_frame(kind=kind).drop(columns="n_subjects")
        some = whole[whole["time"].isin(GRID[[2, 9]]) | ~whole["varying"]].reset_index(drop=True)
        chosen = curves.to_frame(kind=kind, times=GRID[[2, 9]]).drop(columns="n_subjects")
        pd.testing.assert_frame_equal(chosen, some, rtol=1e-6)


def test_a_summary_shows_the_chosen_times():
    row = spline().to_frame(times=0.333).set_index("term").loc["x"]
    (line,) = (
        t
        for t in spline().summary(times=0.333).as_text().splitlines()
        if "0.333 " in t and t.startswith("x")
    )
    shown = [float(word) for word in line.split()[1:-1]]
    columns = ["time", "estimate", "se", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    np.testing.assert_allclose(shown, row[columns].astype(float), atol=1e-4)


def test_beyond_the_grid_a_spline_has_an_interval_but_no_band():
    with pytest.warns(vc.VcasyncWarning, match="Time 0.05 has no simultaneous band"):
        table = spline().profiles(TWO).to_frame(times=[0.05, 0.5])
    assert table["band_lower"].isna().tolist() == [True, False] * 2
    assert table["ci_lower"].notna().all()
    for bad, message in (([], "empty"), (2, "outside"), ("soon", "finite number")):
        with pytest.raises(vc.VcasyncError, match=message):
            spline().to_frame(times=bad)


def test_a_course_of_a_covariate_is_read_at_each_lag():
    res = spline("y ~ async(z) + async(z, lag=0.3)")
    rows = pd.DataFrame({"time": GRID, "z": GRID**2, "z (lag 0.3)": (GRID - 0.3) ** 2})
    courses = {"rising": {"z": lambda t: t**2}, "stopped": {"z": 0, "z (lag 0.3)": 1}}
    rising, stopped = res.profiles(courses).curves["estimate"]
    np.testing.assert_allclose(rising, res.predict(rows))
    np.testing.assert_allclose(stopped, res.predict(rows.assign(**courses["stopped"])))


def test_a_file_of_the_release_gives_profiles_slopes_and_effects():
    res = vc.load(Path(__file__).parent / "saved" / "v1" / "binomial.nc")
    given = {"x": 1.0, "z": 0.5}
    profile = res.profiles({"a": given}).curves.sel(term="a")
    rows = pd.DataFrame({"time": profile["time"], **given})
    np.testing.assert_allclose(profile["estimate"], res.predict(rows))
    assert res.derivative("x").curves["se"].notnull().all()
    with pytest.raises(vc.VcasyncError, match="does not hold the range of 'x'"):
        res.plot_effect("x", others={"z": 0})
    (line,) = res.plot_effect("x", rows["time"][1], values=[1, 0], others={"z": 0.5}).axes[0].lines
    assert line.get_ydata()[1] == pytest.approx(float(profile["estimate"][1]))


@pytest.mark.parametrize("formula", ["y ~ tv(arm)", "y ~ 0 + tv(arm)", "y ~ tv(arm * x)"])
def test_a_groups_profile_counts_that_group(formula):
    rng, arms = np.random.default_rng(0), np.repeat(["a", "b", "c"], [50, 30, 70])
    rows = pd.DataFrame({"id": np.repeat(range(150), 5), "time": np.tile(range(5), 150)})
    rows = rows.assign(arm=arms[rows["id"]], x=rng.normal(size=750), y=rng.normal(size=750))
    results = vc.VaryingCoefficientModel(formula, vc.LongitudinalData(rows)).fit("spline")
    profiles = results.profiles({arm: {"arm": arm} for arm in "abc"})
    assert profiles.curves["n_subjects"].sel(time=2).values.tolist() == [50, 30, 70]
