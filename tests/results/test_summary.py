import math
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import vcasync as vc
from tests.results.outputs import AWKWARD, GRID, altered, awkward, fit, frames, mixed
from vcasync.estimates.labels import Labels
from vcasync.report.summary import shape_tests_table
from vcasync.results.curves import fitted


def rows(summary, caption):
    """The cells of each line in the body of the table under `caption`."""
    body = summary.as_text().split(caption)[1].split("-" * 88)[2]
    return [line.split() for line in body.strip("\n").splitlines()]


def prose(summary):
    return " ".join(summary.as_text().split())


@pytest.mark.parametrize(("response", "family"), [("y", "Gaussian"), ("event", "Binomial")])
def test_constants_print_what_statsmodels_gives_for_the_same_model(response, family):
    peer = smf.gee(f"{response} ~ x", "id", frames()[0], family=getattr(sm.families, family)())
    peer = peer.fit()
    results = fit(
        f"{response} ~ const(1) + x",
        family=family.lower(),
        cov_type="sandwich",
        bandwidth="cv",
        grid=None,
    )
    summary = results.summary(alpha=0.1)
    assert "coef std err z P>|z| [0.05 0.95]" in prose(summary)
    assert "Curves" not in prose(summary)
    name, coef, se, z, p, *limits = rows(summary, "Constant coefficients")[1]
    assert (name, z, p) == ("x", f"{peer.tvalues['x']:.3f}", "<0.001")
    expected = [peer.params["x"], peer.bse["x"], *peer.conf_int(0.1).loc["x"]]
    assert [coef, se, *limits] == [f"{value:.4f}" for value in expected]

    if family == "Binomial":
        summary = results.summary(alpha=0.1, exponentiate=True)
        _, ratio, log_se, _, _, *limits = rows(summary, "Constant coefficients")[1]
        assert [ratio, *limits] == [f"{math.exp(expected[j]):.4f}" for j in (0, 2, 3)]
        assert log_se == se
        assert "odds ratio SE of log" in prose(summary)
        assert "The intercept is not a ratio" in prose(summary)
    else:
        with pytest.raises(vc.VcasyncError, match="identity link"):
            results.summary(exponentiate=True)


def test_curves_and_tests_print_under_the_right_headings():
    results = mixed()
    pointwise, band = (results.bands(kind=k).sel(term="z") for k in ("pointwise", "studentized"))
    curve = results.curves.sel(term="z")
    expected = [GRID, curve.estimate, curve.se, pointwise.lower, pointwise.upper]
    expected += [band.lower, band.upper, curve.n_subjects]
    shown = rows(results.summary(), "Curves at a few times")[-5:]
    assert shown[0].pop(0) == "z"
    np.testing.assert_allclose(np.array(shown, dtype=float).T, expected, atol=5.1e-5)

    intercept, x, _ = rows(results.summary(), "Tests of each curve's shape")
    tests = [results.test_zero(), results.test_constant(), results.test_linear()]
    assert intercept[1::2] == [f"{test.pvalue['Intercept']:.3f}" for test in tests]
    assert x[:3] == ["x", "<0.0051", "no"]
    assert "no p-value can be below 1/200" in prose(results.summary())


def test_it_says_what_was_fitted_and_what_was_left_out():
    sync, clocks, baseline = frames()
    sync.loc[:2, "x"] = np.nan
    data = vc.LongitudinalData(
        sync, {**clocks, "labs": clocks["labs"][10:]}, baseline, time_unit="days"
    )
    formula = "y ~ tv(x) + tv(C(group)) + async(z) + async(w)"
    widths = vc.Bandwidth(h1=0.3, h2={"scans": 0.3, "labs": 0.4})
    text = prose(fit(formula, data, bandwidth=widths, weights="weight").summary())
    for phrase in (
        f"Formula: {formula}",
        "Intercept: a curve in time",
        "Weights: weight",
        "Method: one-step",
        "h1 = h2 for scans = 0.3 days, as given",
        "h2 for labs = 0.4 days, as given",
        "Subjects 150 148 2",
        "Rows of 'sync' 900 ",
        "3 (missing x), 9 (subject left out)",
        "are counted before that (888 and 148)",
        "C(group), jointly",
    ):
        assert phrase in text


def test_the_rows_used_and_the_reasons_for_the_others_add_up():
    sync, clocks, baseline = frames()
    sync.loc[:2, "x"] = np.nan
    data = vc.LongitudinalData(sync, clocks, baseline)
    summary = fit("y ~ tv(x) + tv(async(z))", data, bandwidth=0.05, grid=[0.5]).summary()
    counts = re.findall(r"(Subjects|Rows of '\w+') (\d+) (\d+) (\d+)", prose(summary))
    assert len(counts) == 3
    for label, given, used, left_out in counts:
        reasons = re.search(rf"{label} left out: ([^.]*)\.", prose(summary))[1]
        assert "no kernel weight" in reasons
        assert int(used) + int(left_out) == int(given)
        assert sum(map(int, re.findall(r"(\d+) \(", reasons))) == int(left_out)


def test_a_test_that_disagrees_with_the_band_is_marked_and_explained():
    estimated = fitted(mixed())
    outcomes = pd.DataFrame(
        {"pvalue": [0.002, 0.3, 0.3], "inside_band": [True, False, True]}, ["Intercept", "x", "z"]
    )

    def table(terms):
        tests = {"constant": outcomes.loc[terms]}
        return shape_tests_table(estimated, Labels.of(estimated), tests, 0.05)

    every = table(["Intercept", "x", "z"])
    assert [row[2] for row in every.rows] == ["yes*", "no*", "yes"]
    assert "yes*: the test rejects" in every.note
    assert "no*: the band excludes" in every.note
    assert "*" not in table(["z"]).note


def test_pointwise_bandwidths_show_as_a_range():
    search = vc.CrossValidation(candidates=[0.2, 0.3], pointwise=True)
    summary = fit("y ~ tv(x) + tv(async(z))", bandwidth=search).summary()
    assert "h1 = h2 = 0.2 to 0.3 years, by pointwise cross-validation" in prose(summary)


def test_times_without_an_estimate_are_counted_and_the_warning_is_kept():
    summary = fit("y ~ tv(x)", grid=[0.4, 0.6, 9.0]).summary()
    assert "no estimate at 1 of them" in prose(summary)
    assert rows(summary, "Curves at a few times")[2][:3] == ["9.0", "n/a", "n/a"]
    assert rows(summary, "Tests of each")[0][-2:] == ["n/a", "n/a"]
    assert "Warnings:\n! " in summary.as_text()
    assert "Constant coefficients" not in prose(summary)


def test_too_few_draws_give_no_band_rather_than_a_narrow_one():
    text = prose(mixed().summary(alpha=0.001))
    assert "99.9% pointwise" in text
    assert "99.9% simultaneous" not in text
    assert "199 bootstrap draws cannot give them at the 0.1% level" in text


@pytest.mark.parametrize("scale", [1e-150, 1e-6, 1e8, 1e150])
def test_tiny_and_huge_figures_fit_the_width_and_keep_their_digits(scale):
    dataset = mixed().to_xarray()
    names = ("estimate", "se", "draws", "params", "bse")
    summary = altered(mixed(), {name: dataset[name].values * scale for name in names}).summary()
    assert max(map(len, summary.as_text().splitlines())) == 88
    shown = [float(row[1]) for row in rows(summary, "Constant coefficients")]
    assert (np.abs(shown / np.float64(scale) - mixed().params) < mixed().bse / 100).all()


def test_users_names_stay_text_in_every_form():
    summary = awkward().summary()
    assert str(summary) == repr(summary) == summary.as_text()
    assert summary._repr_html_() == summary.as_html()
    assert all(name in summary.as_text() for name in AWKWARD)
    assert "<script" not in summary.as_html()
    assert all(name in summary.as_html() for name in ["&lt;script&gt;", "a_b &amp; 5%", "$x$"])
    latex = summary.as_latex().split("\n", 1)[1]
    assert all(name in latex for name in [r"a\_b \& 5\%", r"\$x\$", r"\textless{}script"])
    assert not re.search(r"(?<!\\)[%_#<>]", latex)
