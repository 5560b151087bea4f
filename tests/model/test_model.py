"""The model's options, errors and warnings."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import vcasync as vc
from tests.estimators.kernel.literal import Literal, merge
from vcasync.results.curves import fitted
from vcasync.studies.simulate import cohort

CURVES = "y ~ tv(x1) + tv(async(z1))"


@pytest.fixture
def make(reference_frames):
    def build(formula=CURVES, family="gaussian", other=None, **columns):
        sync, scans = reference_frames
        data = vc.LongitudinalData(sync.assign(**columns), scans.assign(**other or {}))
        return vc.VaryingCoefficientModel(formula, data, family=family)

    return build


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "onestep"}, "Unknown method 'onestep'. Choose from 'spline', 'one-step', "),
        ({"kernel": "box"}, "'epanechnikov', 'uniform', 'gaussian', 'triangular'"),
        ({"cov_type": "HC3"}, "'jackknife', 'sandwich'"),
        ({"multiplier": None}, "'normal', 'rademacher'"),
        ({"degree": 3}, "0, 1, 2"),
        ({"bandwidth": "auto"}, "Choose from 'cv'"),
        ({"bandwidth": [0.1, 0.2]}, "vc.Bandwidth"),
        ({"bandwidth": vc.Bandwidth(h=0.1)}, "no bandwidth h: it uses h1 and h2"),
        ({"bandwidth": vc.Bandwidth(h2={"scan": 0.1})}, "'scan'.*'asynchronous'"),
        ({"bandwidth": vc.CrossValidation(candidates=[vc.Bandwidth(h=1)])}, "needs h1 and h2"),
        ({"grid": 5001}, "5,000"),
        ({"grid": range(10**12)}, "5,000"),
        ({"grid": [0.5, np.nan]}, "finite numbers"),
        ({"grid": []}, "finite numbers"),
        ({"grid": pd.to_datetime(["2020-01-01"])}, "not dates"),
        ({"grid": [10, 20], "bandwidth": 0.1}, "grid runs from 10 to 20"),
        ({"n_boot": 100_001}, "100,000"),
        ({"n_boot": 10.5}, "whole number"),
        ({"seed": None}, "whole number"),
    ],
)
def test_bad_options_say_what_is_allowed(options, message, make):
    with pytest.raises(vc.EstimationError, match=message):
        make().fit(**options)


@pytest.mark.parametrize(
    "build",
    [
        lambda: vc.Bandwidth(h="wide"),
        lambda: vc.Bandwidth(h=[1, 2]),
        lambda: vc.Bandwidth(h=[1, 2], times=[2, 1]),
        lambda: vc.CrossValidation(folds=1),
        lambda: vc.CrossValidation(candidates=[]),
        lambda: vc.CrossValidation(pointwise="yes"),
    ],
)
def test_malformed_bandwidth_requests_are_refused(build):
    with pytest.raises(vc.EstimationError, match="must"):
        build()


def test_a_result_too_large_for_memory_is_refused(make, monkeypatch):
    monkeypatch.setattr("vcasync.support.limits.memory_limit", lambda: 8e9)
    with pytest.raises(vc.EstimationError, match=r"limit is 8\.0 GB"):
        make().fit(grid=5000, n_boot=100_000)


@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
@pytest.mark.parametrize("formula", [CURVES, "y ~ x1 + async(z1)", "y ~ const(1) + async(z1)"])
@pytest.mark.parametrize("bandwidth", [0, -1, np.nan, np.inf, 1e-6])
def test_an_unusable_bandwidth_gets_a_range_that_works(bandwidth, formula, make):
    with pytest.raises(vc.EstimationError, match="bandwidths from about") as error:
        make(formula).fit(bandwidth=bandwidth)
    low, _, high = str(error.value).split("from about ")[1].split()[:3]
    for width in (low, high):
        assert np.isfinite(make(formula).fit(bandwidth=float(width), n_boot=1).to_frame().se).all()


@pytest.mark.parametrize("method", ["one-step", "two-step-centering", "last-value"])
@pytest.mark.parametrize("marker", ["tv", ""])
def test_collinear_columns_are_named(marker, method, make):
    model = make(f"y ~ {marker}(x1 + x2 + x3) + async(z1)", x3=lambda f: 2 * f.x1 - f.x2)
    with pytest.raises(vc.EstimationError, match="'x1', 'x2', 'x3' are collinear"):
        model.fit(method)


@pytest.mark.parametrize("marker", ["tv", ""])
def test_a_column_repeated_on_the_other_clock_is_named(marker, make):
    formula = f"y ~ const(1) + {marker}(a + async(b))"
    model = make(formula, other={"b": lambda f: np.sin(f.id)}, a=lambda f: np.sin(f.id))
    with pytest.raises(vc.EstimationError, match="'a', 'b' are collinear"):
        model.fit(bandwidth=0.2)


def test_time_under_another_name_is_not_fitted_beside_a_varying_intercept(make):
    with pytest.raises(vc.EstimationError, match=r"'months' is collinear.*const\(1\)"):
        make("y ~ months + x1", months=lambda f: 12 * f.time).fit(bandwidth=0.1)


@pytest.mark.parametrize(
    ("terms", "named"),
    [
        ("tv(months)", "'Intercept', 'months'"),
        ("tv(x1 + entry + I(entry + time))", "'Intercept', 'entry', 'I.entry . time.'"),
        ("tv(x1 + I(x1 * time))", "'x1', 'I.x1 . time.'"),
    ],
)
def test_varying_columns_that_are_collinear_at_each_time_are_named(terms, named, make):
    model = make(f"y ~ {terms}", months=lambda f: 12 * f.time, entry=lambda f: 70 + f.id % 9)
    with pytest.raises(vc.EstimationError, match=f"columns {named} are collinear at any given"):
        model.fit(bandwidth=0.2)


def test_change_from_baseline_is_exactly_zero_there_and_so_not_constant():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(200), 4)
    sync = pd.DataFrame({"id": ids, "time": np.tile(np.arange(4.0), 200), "g": ids % 2})
    sync["y"] = (sync.time > 0) * (0.7 * sync.g + rng.normal(size=800))
    with pytest.warns(vc.VcasyncWarning, match="fitted exactly at time 0"):
        res = vc.VaryingCoefficientModel("y ~ tv(g)", vc.LongitudinalData(sync)).fit(bandwidth=0.5)
    assert not res.bands().sel(time=0).to_dataarray().any()
    assert res.test_constant("g").loc["g", "pvalue"] < 0.01
    assert res.simplify() == "y ~ tv(g)"


def test_a_covariate_that_one_subject_has_is_named(make):
    with pytest.raises(vc.EstimationError, match=r"'rare'.*all subjects but one"):
        make("y ~ const(1) + x1 + rare", rare=lambda f: 1.0 * (f.id == 3)).fit()


def test_a_rare_covariate_is_warned_of_by_name(make):
    model = make("y ~ tv(x1) + tv(rare)", rare=lambda f: 1.0 * f.id.isin([3, 4, 9]))
    with pytest.warns(vc.VcasyncWarning, match="few subjects decide the estimate of 'rare'"):
        model.fit(bandwidth=0.6, degree=0)


def test_few_subjects(reference_frames):
    def model(n):
        data = vc.LongitudinalData(*(frame[frame.id <= n] for frame in reference_frames))
        return vc.VaryingCoefficientModel(CURVES, data)

    with pytest.raises(vc.DataError, match="Only 2 subjects"):
        model(2)
    with pytest.raises(vc.EstimationError, match="No bandwidth puts 15 subjects"):
        model(10).fit()
    with pytest.warns(vc.VcasyncWarning, match="Only 99 subjects"):
        model(99).fit(bandwidth=0.2)


def test_a_frame_in_place_of_the_container_says_how_to_wrap_it(reference_frames):
    with pytest.raises(vc.DataError, match="LongitudinalData"):
        vc.VaryingCoefficientModel("y ~ x1", reference_frames[0])


def test_the_callers_functions_are_found_through_from_formula(reference_frames):
    def doubled(values):
        return 2 * values

    data = vc.LongitudinalData(reference_frames[0])
    res = vc.VaryingCoefficientModel.from_formula("y ~ const(1) + doubled(x1)", data).fit()
    slope = np.polyfit(reference_frames[0].x1, reference_frames[0].y, 1)[0]
    assert res.params["doubled(x1)"] == pytest.approx(slope / 2)


@pytest.mark.parametrize(
    ("family", "formula", "error", "message"),
    [
        ("binomial", "count ~ x1", vc.DataError, "0 or 1"),
        ("poisson", "y ~ x1", vc.DataError, "zero or more"),
        ("logistic", "event ~ x1", vc.EstimationError, "'gaussian', 'binomial', 'poisson'"),
        (sm.families.Poisson, "count ~ x1", vc.EstimationError, "family object"),
    ],
)
def test_family_errors(family, formula, error, message, make):
    with pytest.raises(error, match=message):
        make(formula, family)


def test_separation_is_nan_with_one_warning_that_names_the_times(make):
    split = lambda f: np.where(f.time < 0.5, f.x2 > 0, f.event)  # noqa: E731
    model = make("split ~ tv(x2) + tv(async(z1))", "binomial", split=split)
    with pytest.warns(vc.VcasyncWarning, match="times 0.1, 0.3, where separation") as issued:
        res = model.fit(bandwidth=0.19, grid=[0.1, 0.3, 0.7])
    assert len(issued) == 1
    assert np.isnan(res.curves.se.sel(term="x2")).values.tolist() == [True, True, False]


def test_a_window_without_events_is_nan(make):
    model = make("late ~ tv(x2)", "poisson", late=lambda f: f["count"] * (f.time > 0.4))
    with pytest.warns(vc.VcasyncWarning, match="time 0.2, where separation"):
        assert np.isnan(model.fit(bandwidth=0.15, grid=[0.2, 0.7]).curves.estimate[:, 0]).all()


def test_separated_constants_are_an_error(make):
    with pytest.raises(vc.EstimationError, match="predict the response perfectly"):
        make("split ~ const(1) + x2", "binomial", split=lambda f: f.x2 > 0).fit()


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("event ~ x1 + async(z1)", "binomial", "identity link"),
        ("y ~ x1 * async(z1)", "gaussian", "'x1:z1' crosses clocks"),
        ("y ~ x1", "gaussian", "both a synchronous covariate and an async"),
    ],
)
def test_two_steps_refuse_what_they_get_wrong(formula, family, message, make):
    with pytest.raises(vc.EstimationError, match=f"{message}.*one-step"):
        make(formula, family).fit("two-step-vcm")


def test_the_first_step_uses_subjects_who_have_no_scan(reference_frames):
    sync, other = reference_frames
    model = vc.VaryingCoefficientModel(CURVES, vc.LongitudinalData(sync, other[other.id > 20]))
    options = {"bandwidth": 0.2, "grid": [0.5]}
    res = model.fit("two-step-vcm", **options)
    alone = vc.VaryingCoefficientModel("y ~ tv(x1)", vc.LongitudinalData(sync)).fit(**options)
    np.testing.assert_allclose(res.curves.se.sel(term="x1"), alone.curves.se.sel(term="x1"))
    assert (res.n_subjects, model.fit(**options).n_subjects) == (150, 130)


@pytest.mark.parametrize("intercept", ["varying", "constant"])
def test_the_dependence_check_is_the_regression_with_clocks_exchanged(intercept, reference_frames):
    sync, other = reference_frames
    other = other.assign(time=other.time.round(2), s=other.z2)
    sync = sync.assign(za=sync.x1, zb=sync.x2)  # literal.py reads a leading z as the other clock
    model = vc.VaryingCoefficientModel(
        "y ~ za + tv(zb) + async(s)", vc.LongitudinalData(sync, other)
    )
    table = model.check_dependence(0.125, intercept)
    one, rows = ("Intercept", [], intercept == "varying"), merge(other, sync)
    for how, names in (("jointly", ["za", "zb"]), ("separately", ["zb"])):
        terms = [one, *((name, [name], False) for name in names)]
        estimate, se, _ = Literal(rows, "s", terms, [0.125] * 2).constants(jackknife=True)
        found = table.loc[("s", "zb"), how]
        np.testing.assert_allclose(found[["estimate", "se"]], [estimate[-1], se[-1]])


def test_two_steps_warn_when_the_covariates_are_related():
    data = cohort(300, np.random.default_rng(0), correlation=0.6)
    model = vc.VaryingCoefficientModel("y ~ tv(x) + tv(async(z))", data)
    with pytest.warns(vc.VcasyncWarning, match="'z' depends on 'x'"):
        model.fit("two-step-centering", bandwidth=0.1)


@pytest.mark.parametrize("family", ["poisson", sm.families.NegativeBinomial(alpha=0.5)])
def test_the_recorded_call_repeats_the_fit(family, make):
    model = make("count ~ tv(async(z1))", family)
    search = vc.CrossValidation(candidates=[vc.Bandwidth(h1=0.2, h2=h) for h in (0.2, 0.3)])
    res = model.fit(bandwidth=search, grid=np.linspace(0.2, 0.8, 7), seed=np.int64(3), n_boot=20)
    scope = {"data": model.data}
    exec(fitted(res).record.call, scope)
    assert scope["res"].to_xarray().equals(res.to_xarray())


def test_progress_is_shown_only_when_asked_for(make, capsys):
    make().fit(bandwidth=0.2)
    assert not capsys.readouterr().err
    make().fit(bandwidth=0.2, progress=True)
    assert "Fitting" in capsys.readouterr().err
