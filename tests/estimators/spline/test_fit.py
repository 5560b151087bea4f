"""What a spline fit must not depend on, where it can be read, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import vcasync as vc
from tests.estimators.spline import dense
from tests.estimators.spline.cohort import GRID, figures, fit, rows
from vcasync.core.timeline import Timeline
from vcasync.estimators.spline import balance, estimator, solver
from vcasync.results.curves import fitted
from vcasync.support.warning_filters import collecting_warnings

FORMULA = "y ~ tv(x) + tv(C(group)) + w"
scales, shifts = st.sampled_from([1e-4, 0.3, 365.25, 1e6]), st.floats(-2000, 2000)


@pytest.fixture(scope="module")
def base():
    return fit(FORMULA, rows())


@settings(max_examples=6)
@given(scales, shifts, scales, shifts, scales, st.integers(0, 99))
def test_units_shifts_and_row_order_change_nothing(
    base, unit, origin, x_unit, x_zero, y_unit, seed
):
    data = rows().sample(frac=1, random_state=seed)
    data = data.assign(
        id=-data["id"],
        time=unit * (data["time"] + origin),
        x=x_unit * (data["x"] + x_zero),
        y=y_unit * (data["y"] + origin),
    )
    results = fit(FORMULA, data, grid=unit * (GRID + origin))
    found, expected = (r.bands().sel(term="x").to_dataarray().values for r in (results, base))
    np.testing.assert_allclose(found * x_unit / y_unit, expected, atol=1e-4)
    np.testing.assert_allclose(results.smoothness["edf"], base.smoothness["edf"], rtol=1e-3)
    found, expected = (r.test_linear("x")[["statistic", "pvalue"]] for r in (results, base))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_reference_level_changes_nothing(base):
    data = rows()
    results = fit(FORMULA, data.assign(group=pd.Categorical(data["group"], ["b", "c", "a"])))
    np.testing.assert_allclose(results.fittedvalues, base.fittedvalues, atol=1e-6)
    found = results.curves.sel(term="C(group)[T.a]")
    expected = base.curves.sel(term="C(group)[T.b]")
    np.testing.assert_allclose(found["estimate"], -expected["estimate"], atol=1e-6)
    np.testing.assert_allclose(found["se"], expected["se"], rtol=1e-5)
    pvalues = [r.test_constant("C(group)")["pvalue"].item() for r in (results, base)]
    assert pvalues[0] == pvalues[1]


def test_curves_are_whole_and_do_not_depend_on_the_grid(base, tmp_path):
    data = rows()
    times = np.array([data["time"].min(), 0.123, 0.777, data["time"].max()])
    there = fit(FORMULA, data, grid=times).curves
    for results in (base, vc.load(base.save(tmp_path / "fit.nc"))):
        for name in ("estimate", "se"):
            np.testing.assert_allclose(results.at(times)[name], there[name], rtol=1e-8)
    assert base.resid.notna().all()
    np.testing.assert_allclose(base.predict(data), base.fittedvalues)
    with pytest.raises(vc.VcasyncError, match="not extrapolated"):
        base.at(1.2)


def test_the_band_widens_where_nobody_was_seen():
    data = rows(300)
    whole, gapped = (
        fit("y ~ tv(x)", table).curves["se"].sel(term="x", time=0.5)
        for table in (data, data[~data["time"].between(0.3, 0.7)])
    )
    assert gapped > 2 * whole


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 30)), max_size=30))
def test_balance_weights_match_their_definition(visits):
    subject, time = np.array(sorted([*visits, (0, 1), (0, 9)])).T
    found = balance.balance_weights(Timeline(subject, time.astype(float)))
    np.testing.assert_allclose(found, dense.balance(subject, time.astype(float)))


@pytest.mark.parametrize("correlation", ["independence", "serial"])
def test_a_burst_of_thousands_of_visits_does_not_rule_the_fit(correlation):
    data, rng = rows(), np.random.default_rng(1)
    time, x = 0.5 + np.linspace(0, 0.005, 20_000), rng.normal(1, 0.1, 20_000)
    y = np.sin(5 * time) + np.cos(4 * time) * x + 1 + rng.normal(0, 0.2, 20_000)
    burst = pd.DataFrame({"id": -1, "time": time, "x": x, "y": y})
    with collecting_warnings():
        before, after = (
            fit("y ~ x", table, correlation=correlation).curves.sel(time=0.5)
            for table in (data, pd.concat([data, burst]))
        )
    assert abs(after["estimate"] - before["estimate"]) < 3 * before["se"]


def test_df_fixes_some_curves_and_leaves_the_rest_to_the_data(base):
    edf = fit(FORMULA, rows(), df={"x": 9, "C(group)": 2}).smoothness["edf"]
    np.testing.assert_allclose(edf[["x", "C(group)[T.b]", "C(group)[T.c]"]], [9, 2, 2], rtol=1e-4)
    assert edf["Intercept"] == pytest.approx(base.smoothness.loc["Intercept", "edf"], abs=1)


def test_serial_warns_when_effects_within_and_between_subjects_differ():
    data = rows(400)
    data["y"] += data.groupby("id")["x"].transform("mean")
    with pytest.warns(vc.VcasyncWarning, match="disagrees with the default on .*'x'"):
        fit("y ~ tv(x)", data, correlation="serial")


def test_the_summary_speaks_of_splines_and_never_of_a_bandwidth(base):
    text = base.summary().as_text().lower()
    assert "penalized splines" in text
    assert "bandwidth" not in text
    assert "kernel" not in text


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ tv(x)", lambda d: d.assign(time=1.0), {"grid": None}, r"one time.*const\(1\)"),
        (
            "y ~ tv(x)",
            lambda d: d.drop_duplicates("id"),
            {"correlation": "serial"},
            'There are 0.*correlation="independence"',
        ),
        ("y ~ tv(x)", lambda d: d.assign(y=d["x"] > 1), {"family": "binomial"}, "separation"),
        ("y ~ x", lambda d: d.assign(x=d["time"] ** 2), {}, "same for all subjects"),
        ("y ~ tv(x)", lambda d: d.assign(x=d["id"] == 3), {}, "all subjects but one"),
        ("y ~ tv(x)", lambda d: d, {"df": 1}, "from 2, a straight line"),
        ("y ~ tv(x)", lambda d: d, {"df": {"z": 4}}, "'Intercept', 'x'"),
        ("y ~ tv(x)", lambda d: d, {"bandwidth": 0.2}, "bandwidth"),
        ("y ~ tv(x)", lambda d: d, {"correlation": "ar1"}, "'independence', 'serial'"),
    ],
)
def test_what_it_cannot_fit_is_refused_by_cause(formula, change, options, message):
    with pytest.raises(vc.VcasyncError, match=message):
        fit(formula, change(rows()), **options)


def test_it_works_in_a_screen_a_study_and_a_comparison():
    data, formula = vc.simulate(150, seed=0), "y ~ tv(x) + tv(async(z))"
    alone = fit(formula, data, df=5, balance=False)
    options = {"method": "spline", "df": 5, "balance": False, "grid": GRID, "n_boot": 99}
    found = vc.screen("y ~ tv(x) + tv(async({}))", data, ["z"], **options)
    np.testing.assert_allclose(found["estimate"].sel(column="z"), alone.curves["estimate"])

    truth = vc.simulation.true_curves()
    study = vc.simulation.monte_carlo(
        lambda rng: vc.simulate(200, seed=rng),
        truth,
        formula,
        {"spline": {"method": "spline"}},
        replicates=2,
    )
    assert study["rase"].max() < 0.2

    kernel = vc.VaryingCoefficientModel(formula, data).fit(bandwidth=0.15, grid=GRID)
    (ax,) = vc.compare({"spline": alone, "one-step": kernel}).plot_bands("z").axes
    drawn = [line.get_ydata() for line in ax.lines if len(line.get_ydata()) == len(GRID)]
    for results in (alone, kernel):
        assert any(np.allclose(y, results.curves["estimate"].sel(term="z")) for y in drawn)


def test_steps_that_overshoot_still_converge(monkeypatch):
    data = rows().eval("y = y > 1")
    expected = figures(fit("y ~ tv(x)", data, family="binomial"))
    advance = solver._take_step
    monkeypatch.setattr(solver, "_take_step", lambda e, p, step, at: advance(e, p, 2 * step, at))
    np.testing.assert_allclose(
        figures(fit("y ~ tv(x)", data, family="binomial")), expected, atol=0.02
    )


def test_a_groups_curve_counts_the_subjects_of_that_group():
    data = rows(300)
    results = fit("y ~ 0 + tv(C(group))", data)
    near = data[abs(data["time"] - 0.5) <= fitted(results).record.spline.counted_within + 1e-9]
    counts = results.curves["n_subjects"].sel(time=0.5)
    assert counts.values.tolist() == near.groupby("group")["id"].nunique().tolist()


def test_running_out_of_memory_is_our_own_error(monkeypatch):
    monkeypatch.setattr(estimator, "fit_serial", lambda *_: np.empty(2**58))
    with pytest.raises(vc.EstimationError, match="ran out of memory"):
        fit("y ~ tv(x)", rows())


def test_a_large_cohorts_visits_are_checked_on_a_sample_and_the_summary_says_so(monkeypatch):
    monkeypatch.setattr("vcasync.visits.check._QUICK_ROWS", 400)
    monkeypatch.setattr("vcasync.visits.check._QUICK_SUBJECTS", 100)
    results = fit("y ~ tv(x)", rows(300))
    assert "one subject in 3;" in " ".join(results.summary().as_text().split())
    sampled = fitted(results).record.visit_check.effects["next visit"].se
    assert sampled == pytest.approx(3**0.5 * results.model.check_visits()["se"].iloc[0], rel=0.35)


def test_the_size_of_batches_changes_no_number(monkeypatch):
    formula, data = "y ~ tv(x) + tv(async(z))", vc.simulate(150, seed=0)
    expected = figures(fit(formula, data))
    monkeypatch.setattr("vcasync.estimators.spline.equations._BATCH", 2000)
    monkeypatch.setattr("vcasync.estimators.spline.equations._HELD", 3)
    np.testing.assert_allclose(figures(fit(formula, data)), expected, rtol=1e-5)
