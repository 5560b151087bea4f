"""Predictions for new subjects from the fitted calibration, in memory and from a file."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import CubicSpline

import vcasync as vc
from vcasync.plotting.style import offscreen
from vcasync.results.curves import fitted
from vcasync.results.storage.metadata import stored_calibration

RELEASED = Path(__file__).parent.parent / "released" / "fea7221"


def frames(n, seed):
    """A synthetic cohort with gaps in every table, tied readings and unmeasured subjects."""
    rng = np.random.default_rng(seed)
    level, drift = rng.normal(size=(2, n))
    people = pd.DataFrame({"id": range(n), "arm": rng.choice(["a", "b", "c"], n)})
    people["age"] = rng.normal(60, 5, n) + 2 * level
    spread = np.where(people["arm"] == "b", 3.0, 1.0)

    def table(n_rows):
        subject = rng.integers(0, n, n_rows)
        time = rng.uniform(0, 4, n_rows).round(1)
        truth = spread[subject] * (level[subject] + drift[subject] * np.sin(time) / 2)
        return pd.DataFrame({"id": subject, "t": time}), truth

    visits, truth = table(5 * n)
    visits["x"] = truth / 3 + rng.normal(size=len(truth))
    visits["y"] = truth + visits["x"] + rng.normal(size=len(truth))
    visits["exposure"] = level[visits["id"]] / 4 + rng.normal(0, 0.1, len(truth))
    visits["count"] = rng.poisson(np.exp(visits["exposure"] + truth / 8))
    labs, truth = table(4 * n)
    labs["z"] = truth + rng.normal(0, 0.4, len(truth))
    labs["stage"] = np.array(["I", "II", "III"])[np.digitize(labs["z"], [-0.6, 0.6])]
    scans, truth = table(3 * n)
    scans["w"] = np.exp(truth / 6 + drift[scans["id"]] / 2 + rng.normal(0, 0.2, len(truth)))
    for frame, column in [(visits, "y"), (visits, "x"), (labs, "z"), (people, "age")]:
        frame.loc[rng.random(len(frame)) < 0.04, column] = np.nan
    return visits, {"labs": labs, "scans": scans, "history": visits[["id", "t", "x"]]}, people


def cohort(visits, clocks, people):
    with warnings.catch_warnings(action="ignore", category=vc.VcasyncWarning):
        return vc.LongitudinalData(visits, clocks, people, id="id", time="t")


def of_subjects(tables, ids):
    visits, clocks, people = tables
    # The tables come in another order than the fit's.
    own = {name: clocks[name][clocks[name]["id"].isin(ids)] for name in reversed(clocks)}
    return visits[visits["id"].isin(ids)], own, people[people["id"].isin(ids)]


FITTED = frames(150, seed=1)
NEW = frames(12, seed=2)


@cache
def fit(formula, method="spline"):
    options = {"family": "poisson", "offset": "exposure"} if formula.startswith("count") else {}
    settings = {"bandwidth": 2.0} if method == "calibrated" else {}
    with warnings.catch_warnings(action="ignore", category=vc.VcasyncWarning):
        model = vc.VaryingCoefficientModel(formula, cohort(*FITTED), **options)
        return model.fit(method, n_boot=100, **settings)


def predict(res, tables):
    return res.predict(cohort(*tables), covariates="calibrated")


PLAIN = "y ~ const(1) + async(z)"
GROUPS = "y ~ tv(x) + age + arm * async(z) + async(np.log(w))"
FACTOR = "y ~ x + async(C(stage))"
HINGE = "y ~ const(1) + async(np.maximum(z, 0)) + async(np.minimum(z, 0))"
SUMMARIES = "y ~ within(x) + between(async(z)) * within(async(z)) + slope(async(z), over=1)"
COUNTS = "count ~ arm + async(z)"
FORMULAS = [
    *(GROUPS, FACTOR, HINGE, SUMMARIES, COUNTS),
    "y ~ s(async(z))",
    "y ~ async(bs(center(np.log(w)), df=4, extrapolation='extend'))",
    "y ~ async(z) * async(z, lag=1) + async(w, lag=(0, 1))",
    "y ~ x + async(x, lag=1)",
    "y ~ async(z) + async(z):async(I(z > 0)) + async(I(w * age))",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_loaded_result_gives_the_fitted_values_to_the_cohort_and_to_one_subject(
    formula, tmp_path
):
    res = fit(formula)
    expected = res.fittedvalues
    loaded = vc.load(res.save(tmp_path / "fit.nc"))
    assert fitted(loaded).record == fitted(res).record
    np.testing.assert_allclose(predict(loaded, FITTED)[expected.index], expected, atol=1e-8)

    subject = FITTED[0]["id"][expected.index]
    labs = FITTED[1]["labs"]
    unmeasured = subject[~subject.isin(labs["id"])].iloc[0]
    for one in (subject.iloc[0], unmeasured):
        visits, clocks, people = of_subjects(FITTED, [one])
        # A table must have a row, so a subject without readings has one that is blank.
        blank = pd.DataFrame({"id": [one], "t": 0.0, "z": np.nan, "stage": None, "w": np.nan})
        clocks = {name: own if len(own) else blank[own.columns] for name, own in clocks.items()}
        own = expected[subject == one]
        found = predict(loaded, (visits, clocks, people))
        np.testing.assert_allclose(found[own.index], own, atol=1e-8)


def literal_kriging(res, readings, times):
    """The mean and variance of a lone covariate at `times`, by the textbook formulas."""
    (variable,) = stored_calibration(res.to_xarray()).variables
    model = variable.alone
    trend, c = model.trend, model.covariance
    s, t = (
        (np.asarray(time) - trend.standardize.origin) / trend.standardize.unit
        for time in (readings["t"], times)
    )

    def mean(time):
        at_knots = trend.at_knots + trend.scale * model.coefficients
        spline = CubicSpline(trend.knots, at_knots, bc_type="natural")
        return spline(time.clip(trend.knots[0], trend.knots[-1]))

    def covariance(a, b):
        a = a[:, None]
        growth = np.exp(c.growth * (np.tanh(a / 2) + np.tanh(b / 2)))
        serial = c.serial * growth * np.exp(-((abs(a - b) / np.exp(c.log_range)) ** c.shape))
        return trend.scale**2 * (c.level + c.slope * (a - c.pivot) * (b - c.pivot) + serial)

    of_readings = covariance(s, s) + trend.scale**2 * c.nugget * np.eye(len(s))
    weights = covariance(t, s) @ np.linalg.inv(of_readings)
    variance = np.diag(covariance(t, t) - weights @ covariance(s, t))
    return mean(t) + weights @ (readings["z"].to_numpy() - mean(s)), variance


def new_subjects():
    labs = NEW[1]["labs"].dropna()
    for subject, visits in NEW[0].groupby("id"):
        yield visits, labs[labs["id"] == subject]


def test_new_subjects_get_the_kriging_prediction():
    res = fit(PLAIN)
    found = predict(res, NEW)
    for visits, readings in new_subjects():
        mean, _ = literal_kriging(res, readings, visits["t"])
        expected = res.params["Intercept"] + res.params["z"] * mean
        np.testing.assert_allclose(found[visits.index], expected, atol=1e-8)


def test_hinges_get_their_normal_expectations():
    res = fit(HINGE)
    intercept, above, below = res.params
    found = predict(res, NEW)
    for visits, readings in new_subjects():
        mean, variance = literal_kriging(res, readings, visits["t"])
        sd = np.sqrt(variance)
        positive = mean * stats.norm.cdf(mean / sd) + sd * stats.norm.pdf(mean / sd)
        expected = intercept + above * positive + below * (mean - positive)
        np.testing.assert_allclose(found[visits.index], expected, atol=2e-3)


def test_a_row_without_a_response_is_predicted_but_does_not_enter_the_subjects_mean():
    res = fit("y ~ const(1) + between(async(z)) + within(async(z))")
    intercept, between, within = res.params
    visits = NEW[0].assign(y=NEW[0]["y"].where(NEW[0]["t"] < 2))
    found = predict(res, (visits, *NEW[1:]))
    for own, readings in new_subjects():
        path, _ = literal_kriging(res, readings, own["t"])
        seen = visits["y"][own.index].notna().to_numpy()
        mean = path[seen].mean() if seen.any() else path.mean()
        expected = intercept + between * mean + within * (path - mean)
        np.testing.assert_allclose(found[own.index], expected, atol=1e-8)


def test_only_a_missing_synchronous_covariate_gives_nan_and_no_response_is_needed():
    visits, clocks, people = FITTED
    found = predict(fit(GROUPS), (visits.drop(columns="y"), clocks, people))
    lacking = visits["x"].isna() | people["age"][visits["id"]].isna().to_numpy()
    pd.testing.assert_series_equal(found.isna(), lacking, check_names=False)
    assert predict(fit(GROUPS), (visits.assign(x=np.nan), clocks, people)).isna().all()


def test_intervals_and_pickles_and_the_kernel_method_use_the_same_covariates():
    res = fit(PLAIN + " + tv(x)", "calibrated")
    spline = fit(PLAIN + " + tv(x)")
    visits, clocks, people = NEW
    visits = visits[visits["t"].between(1, 3)].dropna()
    new = cohort(visits, clocks, people)
    # Both methods fit one calibration, so the spline's prediction gives away the calibrated z.
    at_zero = spline.predict(visits.assign(z=0.0))
    z = (spline.predict(new, covariates="calibrated") - at_zero) / spline.params["z"]
    found = pickle.loads(pickle.dumps(res)).get_prediction(new, covariates="calibrated")
    expected = res.get_prediction(visits.assign(z=z))
    pd.testing.assert_frame_equal(found.summary_frame(), expected.summary_frame())


def test_the_default_still_interpolates_and_the_fitted_rows_need_no_data():
    res = fit(PLAIN)
    visits, readings = next(new_subjects())
    means = readings.groupby("t")["z"].mean()
    expected = res.params["Intercept"] + res.params["z"] * np.interp(
        visits["t"], means.index, means
    )
    np.testing.assert_allclose(res.predict(cohort(*NEW))[visits.index], expected)
    pd.testing.assert_series_equal(res.predict(covariates="calibrated"), res.fittedvalues)


def test_what_cannot_be_calibrated_is_refused_with_the_reason():
    new = cohort(*NEW)
    with pytest.raises(vc.DataError, match="Pass a LongitudinalData"):
        fit(PLAIN).predict(NEW[0].assign(z=0), covariates="calibrated")
    with pytest.raises(vc.VcasyncError, match=r"covariates.*'calibrated'"):
        fit(PLAIN).predict(new, covariates="kriged")
    with pytest.raises(vc.VcasyncError, match="calibrates nothing"):
        fit("y ~ x").predict(new, covariates="calibrated")
    with pytest.raises(vc.VcasyncError, match=r"earlier version.*Fit the model again"):
        vc.load(RELEASED / "spline.nc").predict(new, covariates="calibrated")
    visits, clocks, people = NEW
    with pytest.raises(vc.DataError, match="no level 'IV'"):
        predict(fit(FACTOR), (visits, clocks | {"labs": clocks["labs"].assign(stage="IV")}, people))


def test_reliability_is_the_share_that_is_not_measurement_error():
    # The new fit has a few readings at one time, whose mean has less error than one reading.
    for res, tolerance in ((fit(GROUPS), 1e-3), (vc.load(RELEASED / "spline.nc"), 1e-7)):
        table = res.calibration()
        expected = 1 - table["measurement_error_sd"] ** 2 / table["residual_sd"] ** 2
        np.testing.assert_allclose(table["reliability"], expected, rtol=tolerance)


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        (PLAIN, "For z, the mean was a spline in time"),
        (GROUPS, "its variance and measurement error differed with arm"),
        (COUNTS, "the offset was one of its predictors"),
        (FACTOR, "The columns of stage were predicted together, through 2 canonical contrasts"),
        (HINGE, "not linear in z was replaced by its expectation"),
    ],
)
def test_the_methods_say_which_model_was_taken(formula, words):
    description = fitted(fit(formula)).record.description
    assert words in description.estimator
    text = " ".join([description.estimator, description.errors, description.tests])
    assert [cited for cited in description.references if cited not in text] == []
    assert "Carroll et al. (2006)" in description.references
    assert ("Carroll, Maca and Ruppert (1999)" in description.references) == (formula == HINGE)


def test_the_panels_of_a_factors_contrasts_take_its_label():
    with offscreen():
        figure = fit(FACTOR).plot_calibration(labels={"stage": "Tumour stage"})
    titles = [ax.get_title().splitlines()[0] for ax in figure.axes]
    assert titles == ["Tumour stage (contrast 1)", "Tumour stage (contrast 2)"]
