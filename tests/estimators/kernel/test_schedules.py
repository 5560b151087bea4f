"""Kernel fits to scheduled visits: widening, ties in cross-validation, and gaps."""

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from vcasync.plotting.style import offscreen

pytestmark = pytest.mark.filterwarnings("ignore::vcasync.VcasyncWarning")

KERNEL_METHODS = [
    *("one-step", "two-step-vcm", "two-step-centering", "calibrated"),
    *("last-value", "weighted-last-value", "half-kernel"),
]
SPLINE = 'fit("spline")'


def visits(times, n=150, jitter=0.0, seed=0):
    """The coefficients of x and z are both one."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(n), len(times))
    time = np.tile(times, n) + rng.normal(0, jitter, len(ids))
    x, noise = rng.normal(size=(2, len(ids)))
    z = rng.normal(size=n)[ids] + 0.05 * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "time": time, "x": x, "z": z, "y": x + z + noise})


def cohort(sync, scans=None):
    scans = sync if scans is None else scans
    return vc.LongitudinalData(sync.drop(columns="z"), scans[["id", "time", "z"]])


def one_sided(seed=0):
    rows = visits(np.arange(0, 42, 6), n=400, jitter=0.1, seed=seed)
    clinic = np.random.default_rng(seed).random(len(rows)) < 0.5
    return cohort(rows[clinic], rows[~clinic])


def fit(formula, data, method="one-step", **options):
    return vc.VaryingCoefficientModel(formula, data).fit(method, n_boot=20, **options)


def said(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    "method", [m for m in KERNEL_METHODS if m not in ("calibrated", "last-value")]
)
def test_visits_that_measure_one_side_widen_the_default(method):
    with pytest.warns(vc.VcasyncWarning) as issued:
        res = fit("y ~ x + async(z)", one_sided(), method)
    assert any("were widened" in str(warning.message) for warning in issued)
    assert res.bandwidth.h2 > 5.5
    assert (np.abs(res.params - 1) < 3 * res.bse).all()


@pytest.mark.parametrize("grid", [None, [9, 15]])
def test_curves_widen_too(grid):
    res = fit("y ~ tv(async(z))", one_sided(), grid=grid)
    assert "were widened" in said(res)
    assert np.isfinite(res.curves.se).all()
    assert res.curves.estimate.sel(term="z").mean() == pytest.approx(1, abs=0.2)


def test_the_users_bandwidth_is_refused_with_a_range_that_pairs_the_constants():
    for bandwidth in (4, vc.CrossValidation(candidates=[3.5, 4])):
        with pytest.raises(vc.EstimationError, match="from about") as error:
            fit("y ~ x + async(z)", one_sided(), bandwidth=bandwidth)
    low = float(str(error.value).split("from about ")[1].split()[0])
    assert np.isfinite(fit("y ~ x + async(z)", one_sided(), bandwidth=low).bse).all()


@pytest.mark.parametrize("method", ["one-step", "two-step-vcm", "last-value"])
@pytest.mark.parametrize("pointwise", [False, True])
def test_a_tie_is_told_with_candidates_that_break_it(method, pointwise):
    data, formula = cohort(visits([0, 1, 2, 3])), "y ~ tv(x) + tv(async(z))"
    search = vc.CrossValidation(candidates=[0.2, 0.4, 0.6], pointwise=pointwise)
    text = said(fit(formula, data, method, bandwidth=search))
    assert "all 3 candidates, from 0.2 to 0.6, have the same loss" in text
    assert "candidates=[0.6, 1.2, 2.4, 3]" in text
    assert pointwise or "from a tie in cross-validation" in text
    search = vc.CrossValidation(candidates=[0.6, 1.2, 2.4, 3])
    assert "same loss" not in said(fit(formula, data, method, bandwidth=search))


def test_a_tie_among_the_best_alone_is_told():
    rows = visits([0, 1, 2, 3])
    data = cohort(rows.assign(y=rows.y + 9 * (rows.time % 2)))
    search = vc.CrossValidation(candidates=[0.3, 0.6, 3])
    text = said(fit("y ~ tv(x)", data, bandwidth=search, grid=[0, 1, 2, 3]))
    assert "the best 2 candidates" in text
    assert "The wider candidates did worse" in text


@pytest.mark.parametrize("pointwise", [False, True])
def test_the_widest_candidate_is_told_only_when_it_wins(pointwise):
    rows = visits(np.linspace(0, 1, 8), jitter=0.1)
    search = vc.CrossValidation(candidates=[0.03, 0.5], pointwise=pointwise)
    options = {"bandwidth": search, "grid": np.linspace(0.1, 0.9, 21)}
    flat = said(fit("y ~ tv(x)", cohort(rows.assign(y=rows.y - rows.z)), **options))
    wavy = said(fit("y ~ tv(x)", cohort(rows.assign(y=9 * np.sin(20 * rows.time))), **options))
    for words in ("ended at its widest candidate", "candidates=[0.5, 1, ", SPLINE):
        assert (words in flat, words in wavy) == (True, False)


@pytest.mark.parametrize(
    ("widest", "advice"),
    [
        (0.6, "candidates=[0.6, 1.2, 2.4, 4.8])"),
        (2, "candidates=[2, 4, 4.9])"),
        (4.9, "already spans the follow-up, whose length is 4.98"),
        (27, "already spans the follow-up, whose length is 4.98"),
    ],
)
def test_advice_to_widen_stops_at_the_length_of_the_follow_up(widest, advice):
    rows = visits(np.linspace(10, 14.98, 21), n=60)
    search = vc.CrossValidation(candidates=[0.3, widest])
    text = said(fit("y ~ tv(x)", cohort(rows.assign(y=rows.y - rows.z)), bandwidth=search))
    assert "ended at its widest candidate" in text
    assert advice in text
    assert ("candidates=" in text) == (widest < 4.9)


def test_a_tie_that_spans_the_follow_up_asks_for_nothing_wider():
    search = vc.CrossValidation(candidates=[4, 8])
    text = said(fit("y ~ tv(x)", cohort(visits([0, 1, 2, 3])), bandwidth=search, kernel="uniform"))
    assert "The widest already spans the follow-up, whose length is 3." in text
    assert "candidates=" not in text


@pytest.mark.parametrize("method", [m for m in KERNEL_METHODS if m != "half-kernel"])
def test_an_empty_window_between_given_times_is_a_gap(method):
    data = cohort(visits([0, 0.5, 1, 4, 4.5, 5]))
    res = fit("y ~ tv(x) + tv(async(z))", data, method, bandwidth=0.6, grid=[0, 1, 4, 5])
    with pytest.warns(vc.VcasyncWarning, match="2.5 is in a gap"):
        found = res.at([0.7, 2.5, 4.2]).estimate
    assert np.isnan(found).all("term").values.tolist() == [False, True, False]
    assert "makes 1 gap" in said(res)
    assert SPLINE in said(res)
    with offscreen():
        lines = [line.get_xdata() for line in res.plot_bands("x").axes[0].lines]
    assert [list(time) for time in lines[:2]] == [[0, 1], [4, 5]]


def test_the_width_in_the_note_closes_the_gap():
    data, grid = cohort(visits([0, 1, 2])), [0, 1, 2]
    text = said(fit("y ~ tv(x)", data, bandwidth=0.2, grid=grid))
    width = float(text.split("A bandwidth of about ")[1].split()[0])
    closed = fit("y ~ tv(x)", data, bandwidth=width, grid=grid)
    assert not closed.curves.segment.any()
    assert SPLINE not in said(closed)


@pytest.mark.parametrize(("width", "segment"), [(0.1, [0, 1, 2]), (0.3, [0, 0, 0])])
def test_a_gaussian_window_is_empty_beyond_three_deviations(width, segment):
    options = {"kernel": "gaussian", "bandwidth": width, "grid": [0, 1, 2]}
    res = fit("y ~ tv(x)", cohort(visits([0, 1, 2])), **options)
    assert res.curves.segment.values.tolist() == segment


@pytest.mark.parametrize("seed", range(6))
def test_gaps_are_where_nobody_is_in_the_window_on_both_clocks(seed):
    rng, grid = np.random.default_rng(seed), np.arange(0, 50, 10)
    rows, widths = visits(grid, n=30), vc.Bandwidth(h1=2.25, h2=3.25)
    strays = [
        rows.sample(90, random_state=seed + k).assign(time=rng.integers(0, 40, 90)) for k in (0, 9)
    ]
    sync, scans = (pd.concat([rows, extra]) for extra in strays)
    both, times = sync.merge(scans, on="id"), np.arange(0.125, 40, 0.25)[:, None]
    inside = (abs(times - both.time_x.values) < 2.25) & (abs(times - both.time_y.values) < 3.25)
    empty = ~inside.any(axis=1).reshape(4, -1).all(axis=1)
    res = fit("y ~ tv(async(z))", cohort(sync, scans), bandwidth=widths, grid=grid)
    assert np.diff(res.curves.segment).tolist() == empty.tolist()
