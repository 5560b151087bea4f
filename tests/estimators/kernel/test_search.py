"""Bandwidths and the grid."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from tests.estimators.kernel.literal import Literal, least_squares, merge
from vcasync.estimators.registry import BACKENDS

CURVES = "y ~ tv(x) + tv(async(z))"
TERMS = [("Intercept", [], True), ("x", ["x"], True), ("z", ["z"], True)]


def frames_of(data):
    return data.sync, *data.asynchronous.values()


def span(data):
    times = np.concatenate([frame.time for frame in frames_of(data)])
    return 2 * np.subtract(*np.percentile(times, [75, 25]))


def fit(data, formula=CURVES, method="one-step", **options):
    return vc.VaryingCoefficientModel(formula, data).fit(method, n_boot=20, **options)


def scheduled(months, jitter, n=200):
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(n), len(months))

    def table(*columns):
        time = np.tile(months, n) + rng.uniform(-jitter, jitter, len(ids))
        return pd.DataFrame(
            {"id": ids, "time": time} | {c: rng.normal(size=len(ids)) for c in columns}
        )

    return vc.LongitudinalData(table("y", "x"), table("z"))


@pytest.fixture(scope="module")
def data():
    return vc.simulate(300, seed=4)


def literal_losses(data, widths, times, folds):
    sync, other = frames_of(data)
    first = sync.sort_values("time").drop_duplicates("id")
    fold_of = pd.Series(np.arange(len(first)) % folds, first.id)
    losses = np.empty((len(widths), len(times)))
    for i, width in enumerate(widths):
        literal = Literal(merge(sync, other), "y", TERMS, [width, width])
        for j, t in enumerate(times):
            inside, design, weight = literal.window(t)
            y, fold, scores = literal.y[inside], fold_of[literal.ids[inside]].to_numpy(), []
            for out in (fold == k for k in np.unique(fold)):
                theta = least_squares(design[~out], weight[~out], y[~out])
                scores.append(np.average((y[out] - design[out] @ theta) ** 2, weights=weight[out]))
            losses[i, j] = np.mean(scores)
    return losses


def test_cross_validation_matches_refitting_each_fold(data):
    widths, times = [0.06, 0.1, 0.3], [0.2, 0.5, 0.8]
    expected = literal_losses(data, widths, times, 4)
    res = fit(data, bandwidth=vc.CrossValidation(4, widths), grid=times)
    np.testing.assert_allclose(res.to_xarray().cv_loss[0], expected.mean(axis=1))
    assert res.bandwidth.h1 == res.bandwidth.h2 == widths[expected.mean(axis=1).argmin()]
    pointwise = fit(data, bandwidth=vc.CrossValidation(4, widths, pointwise=True), grid=times)
    assert pointwise.bandwidth.h1 == tuple(np.take(widths, expected.argmin(axis=0)))
    for t, width in zip(times, pointwise.bandwidth.h1, strict=True):
        alone = fit(data, bandwidth=width, grid=[t]).curves.se.sel(time=t)
        np.testing.assert_allclose(pointwise.curves.se.sel(time=t), alone)


@pytest.mark.filterwarnings("ignore:A few subjects")
def test_default_candidates_and_the_factor(data):
    found = fit(data, method="two-step-vcm").to_xarray()
    np.testing.assert_allclose(
        found.cv_bandwidth[0], span(data) * 300 ** np.linspace(-0.6, -0.4, 5)
    )
    np.testing.assert_allclose(
        found.cv_bandwidth[1], span(data) * 300 ** np.linspace(-0.5, -0.4, 5)
    )
    winners = found.cv_bandwidth.isel(cv_candidate=found.cv_loss.argmin("cv_candidate"))
    np.testing.assert_allclose(found.cv_used, winners * [1, 0.75])


def test_constants_alone_use_the_rule(data):
    res = fit(data, "y ~ const(1) + x + async(z)")
    assert (res.bandwidth.h1, res.bandwidth.h2) == (None, pytest.approx(span(data) * 300**-0.45))
    assert "rule" in res.summary().as_text()
    with pytest.warns(vc.VcasyncWarning, match="Nothing was cross-validated"):
        fit(data, "y ~ const(1) + async(z)", bandwidth=vc.CrossValidation(candidates=[0.1, 0.2]))


@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
@pytest.mark.parametrize("pointwise", [False, True])
@pytest.mark.parametrize("method", [name for name in BACKENDS if name != "spline"])
def test_the_bandwidth_of_a_result_repeats_it(method, pointwise, data):
    formula, options = "y ~ x + tv(async(z))", {"grid": [0.3, 0.5, 0.7], "check_dependence": False}
    res = fit(data, formula, method, bandwidth=vc.CrossValidation(pointwise=pointwise), **options)
    again = fit(data, formula, method, bandwidth=res.bandwidth, **options)
    np.testing.assert_allclose(again.curves.se, res.curves.se)
    np.testing.assert_allclose(again.params, res.params)
    assert np.isfinite(res.curves.se).all()


def test_a_width_that_is_left_out_is_chosen(data):
    res = fit(data, bandwidth=vc.Bandwidth(h1=0.12))
    assert res.bandwidth.h1 == 0.12
    assert np.isclose(res.bandwidth.h2, 0.75 * span(data) * 300 ** np.linspace(-0.5, -0.4, 5)).any()


def test_the_default_grid_is_the_middle_of_every_clock(data):
    limits = np.array([np.percentile(frame.time, [5, 95]) for frame in frames_of(data)])
    expected = np.linspace(limits[:, 0].max(), limits[:, 1].min(), 101)
    np.testing.assert_allclose(fit(data, bandwidth=0.1).curves.time, expected)


def test_the_default_grid_stays_with_bunched_visits_and_finds_every_bunch():
    months = [0, 6, 12, 24, 36, 47]
    res = fit(scheduled(months, 0.2))
    distance = np.abs(res.curves.time.to_numpy()[:, None] - months)
    assert (distance.min(axis=1) < 0.2).all()
    assert (distance.min(axis=0) < 0.2).all()
    text = " ".join(res.summary().as_text().split())
    width = float(text.split("A bandwidth of about ")[1].split()[0])
    assert not fit(scheduled(months, 0.2), bandwidth=width).to_xarray().segment.any()


def test_visits_on_exact_days_are_fitted_without_slopes():
    data = scheduled([0.0, 1.0, 2.5], 0)
    res = fit(data, bandwidth=0.5)
    assert res.curves.time.values.tolist() == [0, 1, 2.5]
    day = merge(*frames_of(data)).query("t0 == 1 and t1 == 1")
    expected = least_squares(
        np.column_stack([day.t0, day.x, day.z]), np.ones(200), day.y.to_numpy()
    )
    np.testing.assert_allclose(res.curves.estimate.sel(time=1), expected)


def test_a_quadratic_through_two_days_falls_back_to_a_line():
    data, options = scheduled([0.0, 1.0], 0), {"bandwidth": 2, "grid": [0, 1]}
    line, quadratic = (fit(data, degree=degree, **options).curves.se for degree in (1, 2))
    np.testing.assert_allclose(quadratic, line)


def test_the_default_is_widened_only_when_nothing_is_left():
    sync, other = frames_of(scheduled([0.0, 1.0, 2.0, 3.0], 0.01))
    apart = vc.LongitudinalData(sync, other.assign(time=other.time + 0.5))
    with pytest.warns(vc.VcasyncWarning) as issued:
        res = fit(apart, "y ~ const(1) + async(z)", kernel="triangular", bandwidth="cv")
    assert any("widened" in str(warning.message) for warning in issued)
    assert res.bandwidth.h2 > 0.48


def test_given_times_without_data_are_nan_with_one_warning(data):
    with pytest.warns(vc.VcasyncWarning, match="NaN at times 3, 4") as issued:
        res = fit(data, bandwidth=0.1, grid=[0.5, 3, 4])
    assert len(issued) == 1
    assert np.isnan(res.curves.estimate).all("term").values.tolist() == [False, True, True]


def test_given_times_that_extrapolate_are_warned_of():
    with pytest.warns(vc.VcasyncWarning, match="time 1.3, the visits lie to one side"):
        fit(scheduled([0.0, 1.0, 2.5], 0.05), bandwidth=0.5, grid=[1, 1.3])


def test_a_schedule_closer_than_the_bandwidth_gives_an_unbroken_curve():
    res = fit(scheduled(np.arange(21.0), 0, n=110), "y ~ tv(x)")
    assert res.bandwidth.h > 1
    assert not res.to_xarray().segment.any()


def test_the_range_in_an_error_suits_the_users_grid():
    data, options = scheduled([0.0, 1.0, 2.0], 0), {"grid": [0.5, 1.5]}
    with pytest.raises(vc.EstimationError, match="from about") as error:
        fit(data, bandwidth=0.1, **options)
    low = float(str(error.value).split("from about ")[1].split()[0])
    assert np.isfinite(fit(data, bandwidth=low, **options).curves.se).all()


@pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")
def test_candidates_that_leave_no_pair_are_passed_over():
    search = vc.CrossValidation(candidates=[0.5, 1.5])
    res = fit(scheduled(np.arange(5.0), 0), method="half-kernel", bandwidth=search)
    assert res.bandwidth.h2 == 1.5
