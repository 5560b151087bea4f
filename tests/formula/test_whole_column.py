"""A term that reads a whole column, or a factor's order, keeps its meaning on new rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import vcasync as vc
from tests.formula.cohort import build, container, encode, frames

LEVELS = ["none", "mild", "moderate", "severe"]
NEW = pd.DataFrame({"time": 0.5, "x": [1.2, 2.9, 2.8]})
X = frames()["sync"].x


def above_median(x):
    return x > np.median(x)


def trimmed(x):
    return x.clip(upper=x.nlargest(2).min())


CONTEXT = {"pd": pd, "stats": stats, "above_median": above_median, "trimmed": trimmed}


def with_severity(kind="ordered"):
    tables = frames()
    severity = pd.Categorical.from_codes(np.arange(24) % 4, LEVELS, ordered=kind == "ordered")
    tables["baseline"]["severity"] = np.asarray(severity) if kind == "text" else severity
    return tables


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(x > np.median(x))", NEW.x > X.median()),
        ("I((x - x.mean()) / x.std())", (NEW.x - X.mean()) / X.std()),
        ("I(x / max(x))", NEW.x / X.max()),
        ("np.minimum(x, np.percentile(x, [10, 70])[1])", NEW.x.clip(upper=X.quantile(0.7))),
        ("I(np.log(x) > np.log(x).mean())", np.log(NEW.x) > np.log(X).mean()),
        ("center(x / x.sum())", (NEW.x - X.mean()) / X.sum()),
    ],
)
@pytest.mark.parametrize("trusted", [False, True])
def test_new_rows_get_the_statistics_of_the_fit(term, expected, trusted):
    found = encode(build(f"y ~ {term}").encoding, NEW, trusted=trusted)
    np.testing.assert_allclose(found.columns[1], expected)


def test_new_tables_get_the_quantiles_of_the_fit():
    tables = frames()
    encoding = build("y ~ async(np.digitize(z, z.quantile([0.3, 0.6])))").encoding
    new = tables | {"scan": tables["scan"].assign(z=tables["scan"].z.median())}
    np.testing.assert_allclose(encode(encoding, container(new), trusted=True).columns[1], 1)


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "pd.qcut(x, 3)",
        "pd.cut(x, 2)",
        "stats.zscore(x)",
        "above_median(x)",
        "trimmed(x)",
    ],
)
def test_what_cannot_be_kept_is_refused_on_new_rows(term):
    encoding = build(f"y ~ {term}", context=CONTEXT).encoding
    with pytest.raises(vc.FormulaError, match="depends on the whole column"):
        encode(encoding, NEW, trusted=True, context=CONTEXT)


def test_a_function_of_each_row_alone_is_applied():
    encoding = build("y ~ stats.norm.cdf(x)", context=CONTEXT).encoding
    found = encode(encoding, NEW, trusted=True, context=CONTEXT)
    np.testing.assert_allclose(found.columns[1], stats.norm.cdf(NEW.x))


@pytest.mark.parametrize(
    "given", [list, pd.Categorical, lambda v: pd.Categorical(v, sorted(v), ordered=True)]
)
@pytest.mark.parametrize(
    ("term", "expected"),
    [("I(severity >= 'moderate')", [1, 0, 0]), ("{severity.cat.codes}", [3, 0, 1])],
)
def test_new_rows_get_the_order_of_the_fit(given, term, expected):
    encoding = build(f"y ~ {term}", with_severity()).encoding
    new = pd.DataFrame({"time": 0.5, "severity": given(["severe", "none", "mild"])})
    np.testing.assert_array_equal(encode(encoding, new, trusted=True).columns[1], expected)
    with pytest.raises(vc.DataError, match="'severity' has no level 'fatal'"):
        encode(encoding, new.assign(severity="fatal"), trusted=True)


def test_text_is_compared_alphabetically_with_a_warning_and_stays_so_on_new_rows():
    frame = build("y ~ I(severity >= 'moderate')", with_severity("text"))
    assert "alphabetically" in frame.warnings[0]
    new = pd.DataFrame({"time": 0.5, "severity": pd.Categorical(LEVELS, LEVELS, ordered=True)})
    np.testing.assert_array_equal(encode(frame.encoding, new).columns[1], [1, 0, 1, 1])


@pytest.mark.parametrize(
    ("term", "message"),
    [("I(x > np.median(x))", "whole column"), ("I(severity > 'mild')", "order of the levels")],
)
def test_an_earlier_releases_fit_which_kept_neither_is_refused(term, message):
    encoding = build(f"y ~ {term}", with_severity()).encoding
    (factor,) = encoding["factors"]
    factor.pop("categories", None)
    factor["state"] = {"dict": []}
    with pytest.raises(vc.VcasyncError, match=message):
        encode(encoding, NEW.assign(severity="none"), trusted=True)


@pytest.mark.filterwarnings("ignore:Only 24 subjects")
def test_profiles_of_a_loaded_result_differ_by_the_coefficients(tmp_path):
    formula = "y ~ I(x > np.median(x)) + I(severity >= 'moderate')"
    result = vc.VaryingCoefficientModel(formula, container(with_severity())).fit(
        "spline", n_boot=20
    )
    result.save(tmp_path / "fit.nc")
    profiles = {
        "low": {"x": 1.1, "severity": "none"},
        "high": {"x": 2.9, "severity": "mild"},
        "ill": {"x": 1.1, "severity": "severe"},
    }
    low, *others = vc.load(tmp_path / "fit.nc").profiles(profiles).to_frame(times=[0.5]).estimate
    np.testing.assert_allclose(np.subtract(others, low), result.params)
