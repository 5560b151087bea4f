"""The fast engine against the estimators written out on listed pairs."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from tests.estimators.kernel.literal import KERNELS, Literal, assert_same, merge

GRID = [0.15, 0.5, 0.85]
ONE, FLAT = ("Intercept", [], True), ("Intercept", [], False)


def tv(*names):
    return (":".join(names), names, True)


def const(*names):
    return (":".join(names), names, False)


@pytest.fixture
def frames(reference_frames):
    """The reference cohort, with response times rounded so that literal profiling is quick."""
    sync, other = reference_frames
    return sync.assign(time=sync.time.round(2) + 1e-4), other


def fit(formula, sync, other=None, family="gaussian", **options):
    model = vc.VaryingCoefficientModel(formula, vc.LongitudinalData(sync, other), family=family)
    return model.fit(**{"grid": GRID, "n_boot": 10, **options})


@pytest.mark.parametrize("cov_type", ["jackknife", "sandwich"])
@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("tv(x1) + tv(async(z1))", [ONE, tv("x1"), tv("z1")]),
        ("tv(x1) + x2 + async(z1)", [ONE, tv("x1"), const("x2"), const("z1")]),
        ("x1 + tv(async(z1)) + async(z2)", [ONE, const("x1"), tv("z1"), const("z2")]),
        ("const(1) + tv(x1) + x2 + async(z1)", [FLAT, tv("x1"), const("x2"), const("z1")]),
        ("const(1) + tv(async(z1)) + async(z2)", [FLAT, tv("z1"), const("z2")]),
        ("0 + x2 + tv(async(z1))", [const("x2"), tv("z1")]),
        ("const(1) + x1*async(z1)", [FLAT, const("x1"), const("z1"), const("x1", "z1")]),
        ("tv(x1 + x1:async(z1)) + async(z1)", [ONE, tv("x1"), tv("x1", "z1"), const("z1")]),
    ],
)
def test_two_clocks(formula, terms, cov_type, frames):
    res = fit(f"y ~ {formula}", *frames, bandwidth=vc.Bandwidth(h1=0.2, h2=0.15), cov_type=cov_type)
    literal = Literal(merge(*frames), "y", terms, [0.2, 0.15])
    assert_same(res, literal, cov_type == "jackknife")


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_and_degree(kernel, degree, frames):
    res = fit(
        "y ~ x1 + tv(async(z1))", *frames, bandwidth=0.255, kernel=kernel, degree=degree, grid=[0.4]
    )
    terms = [ONE, const("x1"), tv("z1")]
    assert_same(res, Literal(merge(*frames), "y", terms, [0.255] * 2, kernel, degree))


def test_one_clock(frames):
    res = fit("y ~ tv(x1) + x2", frames[0], bandwidth=0.1)
    assert_same(res, Literal(merge(frames[0]), "y", [ONE, tv("x1"), const("x2")], [0.1]))


@pytest.mark.parametrize(("response", "family"), [("event", "binomial"), ("count", "poisson")])
@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("tv(x2) + tv(async(z1))", [ONE, tv("x2"), tv("z1")]),
        ("x1 + tv(async(z1)) + async(z2)", [ONE, const("x1"), tv("z1"), const("z2")]),
    ],
)
def test_links(response, family, formula, terms, frames):
    res = fit(f"{response} ~ {formula}", *frames, family=family, bandwidth=0.25)
    literal = Literal(merge(*frames), response, terms, [0.25] * 2, family=family)
    assert_same(res, literal, tolerance=1e-6)


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_three_clocks_match_listed_triples(response, family, frames):
    sync, other = frames
    third = other[["id", "z2"]].rename(columns={"z2": "w"}).assign(time=(other.time * 7) % 1)
    clocks = {"scans": other[["id", "time", "z1"]], "labs": third}
    bandwidth = vc.Bandwidth(h1=0.3, h2={"scans": 0.25, "labs": 0.35})
    formula = f"{response} ~ x1 + tv(async(z1)) + tv(async(w)) + async(z1:w)"
    res = fit(formula, sync, clocks, family, bandwidth=bandwidth, grid=[0.3, 0.7])
    terms = [ONE, const("x1"), tv("z1"), tv("w"), const("z1", "w")]
    rows = merge(sync, *clocks.values())
    assert_same(
        res, Literal(rows, response, terms, [0.3, 0.25, 0.35], family=family), tolerance=1e-6
    )
    assert res.bandwidth == bandwidth


@pytest.mark.parametrize("method", ["last-value", "weighted-last-value", "half-kernel"])
def test_backward_pairings_with_curves(method, frames):
    rows = merge(*frames)
    rows = rows[rows.t1 < rows.t0]
    if method != "half-kernel":
        rows = rows[rows.t1 == rows.groupby(["id", "t0"]).t1.transform("max")]
    lag = (rows.t0 - rows.t1).to_numpy()
    prior = 1.0 if method == "last-value" else KERNELS["epanechnikov"](lag / 0.3)
    bandwidth = vc.Bandwidth(h1=0.25, h2=0.3)
    res = fit("y ~ x2 + tv(async(z1))", *frames, method=method, bandwidth=bandwidth)
    assert_same(res, Literal(rows, "y", [ONE, const("x2"), tv("z1")], [0.25], prior=prior))


def test_last_value_shares_a_response_among_tied_measurements(frames):
    sync, other = frames
    formula = "y ~ const(1) + async(z1)"
    twice = pd.concat([other, other[other.id < 70].assign(z2=9.0)])
    once = fit(formula, sync, other, method="last-value")
    np.testing.assert_allclose(fit(formula, sync, twice, method="last-value").params, once.params)


@pytest.mark.parametrize("kernel", ["epanechnikov", "uniform", "triangular"])
def test_dense_visits_take_prefix_sums_to_the_same_answer(kernel):
    rng = np.random.default_rng(3)
    ids = np.repeat(np.arange(12), 150)
    sync = pd.DataFrame({"id": ids, "time": 2000 + rng.random(1800), "y": rng.normal(size=1800)})
    other = pd.DataFrame({"id": ids, "time": 2000 + rng.random(1800), "z": rng.normal(size=1800)})
    with pytest.warns(vc.VcasyncWarning, match="Only 12 subjects"):
        res = fit("y ~ const(1) + async(z)", sync, other, bandwidth=0.12, kernel=kernel)
    assert_same(res, Literal(merge(sync, other), "y", [FLAT, const("z")], [0.12] * 2, kernel))


def test_interpolated_profile_is_within_a_twentieth_of_an_error(monkeypatch):
    model = vc.VaryingCoefficientModel("y ~ x + tv(async(z))", vc.simulate(500, seed=2))
    quick = model.fit(bandwidth=0.06, n_boot=1)
    monkeypatch.setattr("vcasync.estimators.kernel.profile.EXACT_TIMES", 10**6)
    exact = model.fit(bandwidth=0.06, n_boot=1)
    assert 0 < abs(quick.params["x"] - exact.params["x"]) < 0.05 * exact.bse["x"]
    assert (abs(quick.curves.estimate - exact.curves.estimate) < 0.05 * exact.curves.se).all()


@pytest.mark.parametrize("method", ["two-step-centering", "two-step-vcm"])
def test_two_steps_with_the_papers_errors(method, frames):
    sync, other = frames
    formula = "y ~ tv(x1) + x2 + tv(async(z1)) + async(z2)"
    bandwidth = vc.Bandwidth(h=0.1, h1=0.2, h2=0.15)
    res = fit(
        formula,
        *frames,
        method=method,
        bandwidth=bandwidth,
        cov_type="sandwich",
        check_dependence=False,
    )

    rows, terms = merge(sync), [tv("x1"), const("x2")]
    if method == "two-step-centering":
        weight = KERNELS["epanechnikov"]((rows.t0.to_numpy()[:, None] - rows.t0.to_numpy()) / 0.1)
        rows[["y", "x1", "x2"]] -= (
            weight @ rows[["y", "x1", "x2"]].to_numpy() / weight.sum(1)[:, None]
        )
    first = Literal(rows, "y", terms if method == "two-step-centering" else [*terms, ONE], [0.1])
    beta = sync.time.map({t: first.local(t)[0][0] for t in sync.time.unique()})
    left = sync.assign(y=sync.y - beta * sync.x1 - first.theta[0] * sync.x2)
    second = Literal(merge(left, other), "y", [ONE, tv("z1"), const("z2")], [0.2, 0.15])

    assert_same(res, second, jackknife=False)
    np.testing.assert_allclose(
        [res.params["x2"], res.bse["x2"]], np.ravel(first.constants(False)[:2])
    )
    np.testing.assert_allclose(
        res.curves.estimate.sel(term="x1"), [first.local(t)[0][0] for t in GRID]
    )


@pytest.mark.parametrize("degree", [0, 2])
def test_crowded_windows_on_one_clock(degree):
    sync = vc.simulate(1500, seed=3).sync.assign(time=lambda f: f.time.round(1))
    sync["g"] = np.cos(sync.id) + sync.x
    baseline = pd.DataFrame({"id": sync.id.unique()}).assign(count=lambda f: 1.0 + f.id % 3)
    data = vc.LongitudinalData(sync, baseline=baseline)
    model = vc.VaryingCoefficientModel("y ~ tv(x) + g", data, weights="count")
    res = model.fit(bandwidth=0.27, degree=degree, grid=[0.5], n_boot=1, cov_type="sandwich")
    terms, prior = [ONE, tv("x"), const("g")], 1.0 + sync.id.to_numpy() % 3
    literal = Literal(merge(sync), "y", terms, [0.27], degree=degree, prior=prior)
    assert_same(res, literal, jackknife=False)
