"""The one call is compared with the five steps written out, with the paper's numbers."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vcasync as vc

FULL = "MMSE ~ tv(Age) + tv(Edu) + tv(APOE4) + tv(async(FA))"
FINAL = "MMSE ~ tv(Age) + APOE4 + async(FA)"


@pytest.fixture(scope="module")
def data():
    return vc.datasets.adni_like(seed=1)


@pytest.fixture(scope="module")
def analysis(data):
    return vc.adni.analyze(data)


@pytest.fixture(scope="module")
def by_spline(data):
    return vc.adni.analyze(data, method="spline", seed=3)


def tables(data):
    return data.sync, data.asynchronous["asynchronous"], data.baseline


def rebuilt(visits, scans, subjects):
    return vc.LongitudinalData(visits, scans, subjects, id="RID", time="years")


def flowing(analysis):
    return " ".join(analysis.summary().as_text().split())


@pytest.mark.parametrize("paper", [False, True])
def test_one_call_is_the_five_steps(data, analysis, paper):
    span = max(table["years"].max() for table in tables(data)[:2])
    scaled = data.standardize(["MMSE", "Age", "Edu", "FA"], bandwidth=0.108 * span)
    options = {"bandwidth": 4 * 256**-0.6 * span}
    check = dict(options)
    if paper:
        analysis = vc.adni.analyze(data, paper=True)
        grid = span * np.linspace(0.15, 0.9, 76)
        options |= {"cov_type": "sandwich", "multiplier": "rademacher", "grid": grid}
        check |= {"cov_type": "sandwich", "intercept": "constant"}
    model = vc.VaryingCoefficientModel(FULL, scaled)
    full, dependence = model.fit(**options), model.check_dependence(**check)
    fits = {
        "one-step": vc.VaryingCoefficientModel(FINAL, scaled).fit(**options),
        "two-step": vc.VaryingCoefficientModel("MMSE ~ APOE4 + async(FA)", scaled).fit(
            "two-step-centering", check_dependence=False, **options
        ),
    }
    for way in ("separately", "jointly"):
        assert_allclose(analysis.table3["these data"].loc[way], dependence[way])
    for name, fit in fits.items():
        expected = np.column_stack([fit.params, fit.bse, fit.pvalues])
        assert_allclose(analysis.table4["these data"].loc[name], expected)
    kind = "flat" if paper else "studentized"
    for shape in ("zero", "constant", "linear"):
        test = getattr(full, f"test_{shape}")(kind=kind).drop("Intercept")
        pd.testing.assert_frame_equal(analysis.tests[shape], test[["pvalue", "inside_band"]])
    if paper:
        band = full.bands(kind="flat")
        for term in ("Age", "Edu", "APOE4", "FA"):
            low, high = band["lower"].sel(term=term).max(), band["upper"].sel(term=term).min()
            assert (term not in analysis.suggested_formula) == (low <= 0 <= high)
    else:
        assert analysis.suggested_formula == full.simplify()


def test_the_spline_leads_and_the_papers_estimators_stand_beside_it(analysis, by_spline):
    full, final = (
        vc.VaryingCoefficientModel(formula, analysis.data).fit("spline", seed=3)
        for formula in (FULL, FINAL)
    )
    table = by_spline.table4
    assert table.index.unique("fit").tolist() == ["spline", "one-step", "two-step"]
    expected = np.column_stack([final.params, final.bse, final.pvalues])
    assert_allclose(table["these data"].loc["spline"], expected)
    assert table.loc["spline", ("published, ADNI", "estimate")].isna().all()
    pd.testing.assert_frame_equal(table.drop("spline"), analysis.table4)
    pd.testing.assert_frame_equal(by_spline.table3, analysis.table3)
    for shape in ("zero", "constant", "linear"):
        test = getattr(full, f"test_{shape}")().drop("Intercept")
        pd.testing.assert_frame_equal(by_spline.tests[shape], test[["pvalue", "inside_band"]])
    assert by_spline.suggested_formula == full.simplify()


def test_the_report_shows_that_those_with_a_low_score_leave(data, analysis, tmp_path):
    visits, scans, subjects = tables(data)
    is_low = visits["MMSE"] < visits["MMSE"].quantile(0.1)
    stays = is_low.groupby(visits["RID"]).cumsum() - is_low == 0
    page = vc.adni.analyze(rebuilt(visits[stays], scans, subjects)).report(tmp_path / "a.html")
    assert "less dropout. These fits are unweighted" in page.read_text("utf-8")
    assert "There is no evidence that it does" in flowing(analysis)


def test_the_report_says_which_figures_are_the_splines(analysis, by_spline, tmp_path):
    page = by_spline.report(tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("penalized splines", "for Table 3 and the one-step", "score tests"):
        assert words in page
        assert words not in flowing(analysis)
    assert page.count("res = model.fit(") == 4
    assert "by the spline and by the paper" in page
    assert " nan " not in flowing(by_spline)


def test_a_pickle_from_before_there_was_a_choice_of_method_opens(analysis):
    old = copy.copy(analysis)
    del old._one_step
    opened = pickle.loads(pickle.dumps(old))
    assert opened.one_step is opened.final
    assert flowing(opened) == flowing(analysis)


def test_published_figures_stand_beside_the_cohorts_own_and_are_labelled(analysis):
    theirs = analysis.table3["published, ADNI"]
    assert theirs.loc[("separately", "Age")].tolist() == [0.008, 0.003, "0.003"]
    assert theirs.loc[("jointly", "APOE4")].tolist() == [0.004, 0.031, "0.904"]
    assert analysis.table4.loc[("two-step", "FA"), ("published, ADNI", "se")] == 0.050
    text = flowing(analysis)
    assert text.count("synthetic data published, ADNI") == 2
    assert "on synthetic data (not ADNI)" in text
    assert "nor checked against ADNI data" in text
    assert "FA is related to Age" in text


def test_every_figure_says_that_it_is_synthetic(analysis):
    figures = analysis.figures()
    assert list(figures) == ["visits", "trajectories", "bands", "age"]
    assert all("Synthetic data" in figure.get_suptitle() for figure in figures.values())


def test_other_names_and_another_unit_of_time_give_the_same_tables(data, analysis, tmp_path):
    names = {"MMSE": "<b>score</b>", "Age": "age now", "Edu": "async", "APOE4": "e4", "FA": "$x$"}
    frames = [table.rename(columns=names) for table in tables(data)]
    for frame in frames[:2]:
        frame["years"] = 1000 + 12 * frame["years"]
    options = dict(
        zip(["response", "age", "education", "apoe4", "fa"], names.values(), strict=True)
    )
    other = vc.adni.analyze(rebuilt(*frames), **options)
    assert_allclose(other.table3["these data"], analysis.table3["these data"], rtol=1e-5)
    assert_allclose(other.table4["these data"], analysis.table4["these data"], rtol=1e-5)
    assert "synthetic" not in flowing(other)
    assert "e4 beside its APOE4" in flowing(other)
    page = other.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 4
    assert "<b>score" not in page
    assert "&lt;b&gt;score" in page


def test_subjects_who_lack_a_variable_are_in_no_step(data):
    visits, scans, subjects = tables(data)
    gappy = rebuilt(
        visits,
        scans[scans["RID"] > 10],
        subjects.assign(Edu=subjects["Edu"].mask(subjects["RID"] > 250)),
    )
    complete = rebuilt(*(table[table["RID"].between(11, 250)] for table in tables(data)))
    found, expected = vc.adni.analyze(gappy), vc.adni.analyze(complete)
    assert found.full.n_subjects == found.two_step.n_subjects == 240
    assert_allclose(found.table4["these data"], expected.table4["these data"])
    assert "leaves out 16 subjects" in flowing(found)


@pytest.mark.parametrize("method", ["one-step", "spline"])
def test_a_broken_two_step_assumption_warns(data, method):
    visits, scans, subjects = tables(data)
    scans["FA"] -= 0.03 * scans["RID"].map(subjects.set_index("RID")["APOE4"])
    with pytest.warns(vc.VcasyncWarning, match="FA is related to APOE4"):
        analysis = vc.adni.analyze(rebuilt(visits, scans, subjects), method=method)
    assert f"Rely on the {method} rows" in flowing(analysis)


def test_a_suggestion_other_than_the_papers_is_said_to_be(analysis):
    other = copy.copy(analysis)
    other.suggested_formula = "MMSE ~ APOE4"
    assert "MMSE ~ APOE4, which is not the paper's final model" in flowing(other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"education": "Educ"}, "'Educ'.*education="),
        ({"age": "Edu"}, "five different columns"),
        ({"fa": "Age", "age": "FA"}, "async"),
        ({"bandwidth": "cv"}, "bandwidth must be a positive number"),
        ({"standardize_bandwidth": 1e-4}, "such as standardize_bandwidth="),
        ({"method": "two-step-vcm"}, "'one-step'.*'spline'"),
        ({"method": "spline", "paper": True}, "the spline is not in the paper"),
        ({"paper": "yes"}, "True or False"),
    ],
)
def test_bad_options(data, options, message):
    with pytest.raises(vc.VcasyncError, match=message):
        vc.adni.analyze(data, **options)


def test_bad_data(data):
    with pytest.raises(vc.DataError, match=r"adni\.load"):
        vc.adni.analyze("folder")
    visits, scans, subjects = tables(data)
    subjects["APOE4"] = subjects["APOE4"].map({0: "none", 1: "one", 2: "two"})
    with pytest.raises(vc.DataError, match="'APOE4' has 3 levels"):
        vc.adni.analyze(rebuilt(visits, scans, subjects))
