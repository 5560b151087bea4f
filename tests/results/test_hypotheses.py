"""`t_test` and `wald_test` against statsmodels' GEE, and the advice for its other habits."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import vcasync as vc


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(5)
    subject = np.repeat(np.arange(150), 4)
    x, x2 = rng.normal(size=(2, 600))
    y = 0.3 * x + 0.2 * x2 + rng.normal(size=150)[subject] + rng.normal(size=600)
    columns = {"id": subject, "time": np.tile(np.arange(4.0), 150), "x": x, "x2": x2, "y": y}
    return pd.DataFrame(columns | {"g": np.array(list("abc"))[subject % 3]})


@pytest.fixture(scope="module")
def both(frame):
    terms = "C(g) + x + x2 + x:x2"
    ours = vc.fit(f"y ~ const(1) + {terms}", frame, cov_type="sandwich")
    return ours, smf.gee(f"y ~ {terms}", "id", frame).fit()


@pytest.fixture(scope="module")
def curved(frame):
    return vc.fit("y ~ tv(x) + x2 + g", frame)


HYPOTHESES = [
    "x = x2",
    "x:x2",
    "C(g)[T.b] = C(g)[T.c], 2 * x - x2 / 4 = 1e-1",
    ["x = 0.3", "Intercept + C(g)[T.b] = 0"],
    np.eye(6)[1:3],
    (np.eye(6)[3:5], [0.3, 0.1]),
]


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_the_tests_are_those_of_gee(both, hypothesis):
    ours, theirs = both
    pd.testing.assert_frame_equal(
        ours.t_test(hypothesis).summary_frame(), theirs.t_test(hypothesis).summary_frame()
    )
    found, expected = ours.wald_test(hypothesis), theirs.wald_test(hypothesis, scalar=True)
    assert [found.statistic, found.pvalue] == pytest.approx([expected.statistic, expected.pvalue])
    assert "chi2" in str(found)


def test_under_the_jackknife_they_agree_with_the_summary(curved, tmp_path):
    loaded = vc.load(curved.save(tmp_path / "fit.nc"))
    each = loaded.t_test(np.eye(3))
    np.testing.assert_allclose(each.pvalue, curved.pvalues)
    np.testing.assert_allclose(each.conf_int(), curved.conf_int())
    assert "P>|t|" in str(each)
    joint = loaded.wald_test("g[T.b], g[T.c]")
    assert joint.pvalue == pytest.approx(curved.wald_test_terms().loc["g", "pvalue"])
    normal = 2 * stats.norm.sf(abs(curved.tvalues["x2"]))
    assert curved.t_test("x2", use_t=False).pvalue == pytest.approx(normal)
    assert curved.wald_test("x2", use_f=False).pvalue == pytest.approx(normal)


def test_a_redundant_row_adds_no_degree_of_freedom(both):
    ours, _ = both
    twice = ours.wald_test("x = 0.2, x2 = 0.2, x = x2")
    assert twice.pvalue == pytest.approx(ours.wald_test("x = 0.2, x2 = 0.2").pvalue)


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("x = x2", "'x' is a curve in time"),
        ("g = 0", "whose coefficients are"),
        ("x3 = 0", "names 'x3', which is no constant"),
        ("x2 * x2 = 1", "not a linear hypothesis"),
        ("x2 = x2", "must involve a constant"),
        ("x2 = 0, x2 = 1", "contradict"),
        ([1, 0], "a column for each constant"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_says_why(curved, hypothesis, message):
    with pytest.raises(vc.VcasyncError, match=message):
        curved.wald_test(hypothesis)


def test_a_curve_among_the_constants_is_a_key_error_that_says_where_it_is(curved):
    for look_up in (curved.params, curved.pvalues.loc, curved.conf_int().loc):
        with pytest.raises(KeyError, match="'x' is a curve in time") as caught:
            look_up["x"]
        assert caught.value.args == ("x",)
    params = curved.params
    assert type(params) is pd.Series
    assert params.get("x") is None
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(params)), params)


def test_a_likelihood_is_an_attribute_error_that_names_the_alternative(curved):
    with pytest.raises(AttributeError, match=r"no likelihood.*held_out"):
        _ = curved.aic
    with pytest.raises(AttributeError, match="has no attribute 'nonsense'"):
        _ = curved.nonsense


def test_groups_is_a_type_error_that_points_to_the_id(frame, curved):
    for call in (vc.fit, vc.VaryingCoefficientModel, vc.VaryingCoefficientModel.from_formula):
        with pytest.raises(TypeError, match=r"'groups'.*id="):
            call("y ~ x", frame, groups="id")
    with pytest.raises(TypeError, match="correlation="):
        curved.model.fit(cov_struct=None)


def test_the_second_table_of_a_summary_holds_the_constants(both):
    ours, theirs = both
    settings, constants, *_ = ours.summary().tables
    assert settings.loc["Formula", "value"] == ours.formula
    assert constants.data[0] == theirs.summary().tables[1].data[0]
    np.testing.assert_allclose(constants["coef"].astype(float), theirs.params, atol=5e-3)
    assert "Constant coefficients" in constants.loc[["x"]].as_latex()
