"""Fits with between(), within() and slope(), against known truths and columns made by hand."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc

FORMULA = "y ~ between(async(z)) + within(async(z)) + slope(async(z), over=2)"
TRUTH = {"between(z)": 1.0, "within(z)": 0.3, "slope(z)": 0.5}


def cohort(n, seed):
    """Synthetic: Z is a level and a serial part, and is read with error on a clock of its own."""
    rng = np.random.default_rng(seed)
    visits = rng.uniform(2, 6, (n, 4))
    scans = rng.uniform(0, 6, (n, 8))
    times = np.hstack([visits, visits - 2, scans])
    serial = 0.6**2 * np.exp(-np.abs(times[:, :, None] - times[:, None]) / 2)
    z = (np.linalg.cholesky(0.8**2 + serial) @ rng.normal(size=(n, 16, 1)))[..., 0]
    now, before, measured = np.split(z, [4, 8], axis=1)
    mean = now.mean(axis=1, keepdims=True)
    y = mean + 0.3 * (now - mean) + 0.5 * (now - before) / 2 + rng.normal(0, 0.3, (n, 4))
    x = rng.normal(size=(n, 1)) + rng.normal(size=(n, 4)) + 0.5 * now
    sync = {
        "id": np.repeat(np.arange(n), 4),
        "time": visits.ravel(),
        "y": y.ravel(),
        "x": x.ravel(),
    }
    scan = {"id": np.repeat(np.arange(n), 8), "time": scans.ravel()}
    scan["z"] = (measured + rng.normal(0, 0.3, (n, 8))).ravel()
    return vc.LongitudinalData(pd.DataFrame(sync), pd.DataFrame(scan))


def fit(formula, data, method="spline", **options):
    return vc.VaryingCoefficientModel(formula, data).fit(method, n_boot=50, **options)


@pytest.fixture(scope="module")
def data():
    return cohort(500, seed=0)


@pytest.fixture(scope="module")
def result(data):
    return fit(FORMULA, data)


@pytest.mark.parametrize("method", ["spline", "calibrated"])
def test_the_true_effects_are_recovered(data, method):
    found = fit(FORMULA, data, method)
    assert list(found.params.index) == list(TRUTH)
    assert (found.bse < 0.15).all()
    assert (np.abs(found.params - pd.Series(TRUTH)) < 3 * found.bse).all()


@pytest.mark.parametrize(
    ("method", "options"),
    [("spline", {}), ("calibrated", {"bandwidth": 2.0}), ("one-step", {"bandwidth": 2.0})],
)
def test_synchronous_summaries_equal_columns_made_by_hand(data, method, options):
    mean = data.sync.groupby("id").x.transform("mean")
    (scan,) = data.asynchronous.values()
    by_hand = vc.LongitudinalData(data.sync.assign(b=mean, w=data.sync.x - mean), scan)
    expected = fit("y ~ b + w + async(z)", by_hand, method, **options)
    found = fit("y ~ between(x) + within(x) + async(z)", data, method, **options)
    np.testing.assert_allclose(found.params, expected.params, atol=1e-3 * expected.bse.min())
    np.testing.assert_allclose(found.bse, expected.bse, rtol=1e-3)


@pytest.mark.parametrize("method", ["one-step", "two-step-vcm", "half-kernel", "last-value"])
def test_a_method_that_pairs_visits_names_one_that_can(data, method):
    with pytest.raises(vc.EstimationError, match=r'between\(z\).*method="spline"'):
        fit(FORMULA, data, method)


def test_a_weight_model_cannot_look_ahead_through_a_subjects_mean(data):
    weights = vc.InverseIntensity("within(previous(y, 0))", end=6)
    with pytest.raises(vc.FormulaError, match="later visits"):
        vc.VaryingCoefficientModel("y ~ x", data, visit_weights=weights).fit("spline")


def test_profiles_take_summaries_by_name_or_from_the_covariates_course(result, data):
    between, within, slope = result.params
    profiles = {
        "zero": {"z": 0},
        "steady": {"z": 2},
        "named": {"between(z)": 1, "within(z)": -1, "slope(z)": 2},
        "above own mean": {"z": 3, "between(z)": 1},
        "rising": {"z": lambda time: time},
    }
    zero, *others = result.profiles(profiles).to_frame(times=[5.0]).estimate
    middle = data.sync.time.mean()
    expected = [
        2 * between,
        between - within + 2 * slope,
        between + 2 * within,
        middle * between + (5 - middle) * within + slope,
    ]
    np.testing.assert_allclose(np.subtract(others, zero), expected, atol=2e-3)


def test_a_saved_result_predicts_alike(result, data, tmp_path):
    result.save(tmp_path / "fit.nc")
    loaded = vc.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.predict(data), result.predict(data))
    rows = pd.DataFrame({"time": 4.0, **dict(zip(TRUTH, np.eye(4)[1:], strict=True))})
    predicted = loaded.predict(rows)
    np.testing.assert_allclose(predicted[1:] - predicted[0], result.params)


def test_the_summary_and_report_define_the_terms_and_do_not_call_them_lags(result, tmp_path):
    text = " ".join(str(result.summary()).split())
    assert "slope(z) is the change in z per unit of time, over the preceding span of 2." in text
    assert "At lag" not in text
    result.report(tmp_path / "report.html", labels={"z": "CRP"})
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "within(CRP) is CRP less its mean" in page
    with pytest.raises(vc.VcasyncError, match="no lags"):
        result.plot_lags()
