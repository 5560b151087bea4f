"""effect(), and how the rest of a result shows an s() term."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest

import vcasync as vc
from tests.estimators.spline.cohort import fit, rows
from vcasync.cli import main

TABLE = rows(200).eval("y = y + sin(2 * w)\nevent = y > 0.5\ndose = exp(w / 2)")
SMOOTH = "y ~ tv(x) + s(np.log(dose)) + group"
LABEL = "s(np.log(dose))"


@cache
def result(formula=SMOOTH, family="gaussian"):
    return fit(formula, TABLE, family=family)


@pytest.mark.parametrize(
    "terms", ["s(w)", "w", "cr(w, df=3, constraints='center')", "w + np.maximum(w, 0)"]
)
def test_an_effect_is_a_difference_of_predictions_against_the_median(terms):
    res = result(f"y ~ tv(x) + {terms}")
    effect = res.effect("w")
    assert list(effect) == ["value", "estimate", "lower", "upper", "band_lower", "band_upper"]
    np.testing.assert_allclose(effect["value"].iloc[[0, -1]], TABLE["w"].quantile([0.025, 0.975]))
    new = pd.DataFrame({"time": 0.5, "x": 1.0, "w": [*effect["value"], TABLE["w"].median()]})
    predicted = res.predict(new).to_numpy()
    np.testing.assert_allclose(effect["estimate"], predicted[:-1] - predicted[-1], atol=1e-10)
    limits = effect[["band_lower", "lower", "estimate", "upper", "band_upper"]]
    assert (limits.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)


def test_a_line_and_a_factor_have_the_intervals_of_their_coefficients():
    res = result("event ~ x + group", "binomial")
    ratios = res.conf_int(0.1, exponentiate=True)
    line = res.effect("x", [3, 2], reference=2, alpha=0.1, exponentiate=True)
    np.testing.assert_allclose(line[["lower", "upper"]], [ratios.loc["x"], [1, 1]])
    levels = res.effect("group", alpha=0.1, exponentiate=True)
    assert levels["value"].tolist() == ["a", "b", "c"]
    np.testing.assert_allclose(levels[["lower", "upper"]][1:], ratios[1:])


def test_an_interaction_is_read_where_the_user_says():
    res = result("y ~ w * group")
    effect = res.effect("w", [1], 0, others={"group": "b"})["estimate"].item()
    assert effect == pytest.approx(res.params["w"] + res.params["w:group[T.b]"])
    with pytest.raises(vc.VcasyncError, match="depends on 'group'"):
        res.effect("w")


def test_a_summary_of_a_covariate_goes_by_its_own_name():
    res = result("y ~ between(x) + within(x)")
    effect = res.effect("within(x)", [1], 0)["estimate"].item()
    assert effect == pytest.approx(res.params["within(x)"])
    with pytest.raises(vc.VcasyncError, match="Ask for the effect of one of those"):
        res.effect("x")


def test_the_terms_label_reads_it_along_what_stands_inside_s():
    by_column = result().effect("dose", [0.5, 2], reference=1)
    by_term = result().effect(LABEL, np.log([0.5, 2]), reference=0)
    np.testing.assert_allclose(by_column.iloc[:, 1:], by_term.iloc[:, 1:])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.effect("x"), "changes over time"),
        (lambda res: res.effect("time"), "is the time"),
        (lambda res: res.effect("dos"), "Did you mean 'dose'"),
        (lambda res: res.effect("dose", ["high"]), "finite numbers"),
        (lambda res: res.effect("dose", []), "must list some values"),
        (lambda res: res.effect("dose", [-1]), "undefined"),
        (lambda res: res.effect("group", reference="d"), "no level 'd'"),
        (lambda res: res.effect("dose", exponentiate=True), "no meaning"),
        (lambda res: res.plot_effect("dose", 0.5, reference=1), "one or the other"),
        (lambda res: res.test_constant(LABEL), "Use test_zero"),
        (lambda res: res.contrast({LABEL: 1}), "curve in a covariate"),
        (lambda res: res.derivative(LABEL), "curve in a covariate"),
        (lambda res: res.plot_bands(together=True), "cannot share an axis"),
        (lambda res: vc.compare({"a": res}).plot_bands(LABEL), "curve in a covariate"),
    ],
)
def test_what_has_no_answer_is_refused(call, message):
    with pytest.raises(vc.VcasyncError, match=message):
        call(result())


def test_no_output_shows_a_coefficient_of_the_basis(tmp_path):
    res = result()
    comparison = vc.compare({"smooth": res, "line": result("y ~ tv(x) + w")})
    tables = [res.params, res.cov_params(), res.wald_test_terms(), comparison.constants]
    assert not any("dose" in table.to_string() for table in tables)
    texts = [
        res.summary().as_text(),
        res.report(tmp_path / "fit.html").read_text(encoding="utf-8"),
        res.get_influence().to_string(),
        res.to_frame().to_string(),
        res.test_linear().to_string(),
    ]
    for text in texts:
        assert LABEL in text
        assert f"{LABEL}[" not in text
    row = next(line for line in texts[0].splitlines() if line.startswith(LABEL)).split()
    assert row == [LABEL, f"{res.smoothness['edf'][LABEL]:.1f}", "<0.011", "<0.011"]
    assert "departs from a straight line" in texts[1]


def test_the_figures_and_the_table_show_the_effect():
    res = result()
    (ax,) = res.plot_effect("dose", labels={"dose": "Dose, mg"}).axes
    np.testing.assert_allclose(ax.lines[0].get_xydata(), res.effect("dose").iloc[:, :2])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Dose, mg", "difference in mean y")

    expected = res.effect(LABEL)
    *in_time, ax = res.plot_bands().axes
    assert [panel.get_xlabel() for panel in (*in_time, ax)] == ["time", "time", "np.log(dose)"]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), expected.iloc[:, :2])
    columns = ["value", "estimate", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    np.testing.assert_allclose(res.to_frame().set_index("term").loc[LABEL, columns], expected)

    (ax,) = res.plot_effect("dose", times=0.5).axes
    assert ax.get_ylabel() == "mean y"


def test_a_saved_and_a_pickled_result_give_the_same(tmp_path):
    res = result()
    for copy in (vc.load(res.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(res))):
        pd.testing.assert_frame_equal(copy.effect("dose"), res.effect("dose"))
        pd.testing.assert_frame_equal(copy.test_linear(), res.test_linear())
        pd.testing.assert_series_equal(copy.predict(TABLE), res.predict(TABLE))


def test_simplify_keeps_a_bend_straightens_a_line_and_drops_noise():
    rng = np.random.default_rng(0)
    table = TABLE.assign(u=rng.normal(size=len(TABLE)), noise=rng.normal(size=len(TABLE)))
    res = fit("y ~ tv(x) + s(w) + s(u / 2, k=6) + s(noise)", table.eval("y = y + u"))
    assert res.simplify(alpha=0.01) == "y ~ tv(x) + s(w) + I(u / 2)"


def test_a_screen_gives_its_tests():
    data = vc.LongitudinalData(TABLE)
    found = vc.screen("y ~ tv(x) + s({})", data, ["w"], method="spline", n_boot=99, n_jobs=1)
    statistic = found["statistic"].sel(term="s({})", test="linear").item()
    expected = result("y ~ tv(x) + s(w)").test_linear("s(w)")["statistic"].item()
    assert statistic == pytest.approx(expected)
    with pytest.raises(vc.VcasyncError, match="no curve in time to draw"):
        vc.plot_screen(found)


def test_the_command_line_fits_it_and_writes_its_curve(tmp_path, capsys):
    TABLE.to_csv(tmp_path / "visits.csv", index=False)
    files = ["--sync", str(tmp_path / "visits.csv"), "--csv", str(tmp_path / "fit.csv")]
    main(["fit", "y ~ s(w)", "--method", "spline", "--df", "s(w)=4", *files])
    assert "4.0 (fixed)" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "fit.csv").query("term == 's(w)'")["value"].count() == 101
