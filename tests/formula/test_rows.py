import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.formula.cohort import build, frames, merged, tuples
from vcasync import DataError, FormulaError


def with_value(table, column, rows, value, dtype=None):
    tables = frames()
    if dtype:
        tables[table][column] = tables[table][column].astype(dtype)
    tables[table].loc[rows, column] = value
    return tables


def test_rows_with_gaps_are_counted_and_dropped_before_transforms_are_learnt():
    tables = frames()
    sync, scan, baseline = tables["sync"], tables["scan"], tables["baseline"]
    sync.loc[sync["id"] == 0, "y"] = np.nan
    sync.loc[sync.index[-1], "x"] = np.nan
    scan.loc[scan["id"] == 1, "z"] = np.nan
    baseline.loc[2, "age"] = np.nan
    tables["baseline"] = baseline = baseline.drop(index=3)
    baseline.loc[4, "w"] = 0
    frame = build("y ~ center(x) + center(age) + async(z)", tables, weights="w")

    assert frame.usage["subjects"] == {
        "given": 24,
        "used": 19,
        "dropped": {
            "no usable response row": 1,
            "missing age at baseline": 1,
            "not in the baseline table": 1,
            "zero weight": 1,
            "no usable row in the table 'scan'": 1,
        },
    }
    kept = sync[sync["id"] > 4].dropna().sort_values("time")
    assert frame.usage["tables"]["sync"] == {
        "given": len(sync),
        "used": len(kept),
        "dropped": {
            "missing y": (sync["id"] == 0).sum(),
            "missing x": 1,
            "subject left out": sync["id"].between(1, 4).sum(),
        },
    }
    assert list(frame.usage["tables"]) == ["sync", "scan", "baseline"]
    for table in frame.usage["tables"].values():
        assert table["given"] == table["used"] + sum(table["dropped"].values())
    found = tuples(frame.design).groupby(level=0).first()
    ages = baseline.loc[5:, "age"]
    assert_allclose(found["center(x)"], kept["x"] - kept["x"].mean())
    assert_allclose(found["center(age)"], ages[kept["id"]] - ages.mean())


def test_a_gap_in_an_unused_column_changes_nothing():
    tables = with_value("sync", "u", slice(None), np.nan)
    found = build("y ~ x", tables, missing="raise").design
    assert_array_equal(found.response, build("y ~ x").design.response)


@pytest.mark.parametrize(("table", "column"), [("sync", "g"), ("scan", "z"), ("baseline", "age")])
def test_missing_raise_names_the_column_and_a_row(table, column):
    with pytest.raises(DataError, match=rf"'{column}' is missing in 1 row, such as row 5 of"):
        build("y ~ g + age + async(z)", with_value(table, column, 5, np.nan), missing="raise")


def test_missing_raise_names_a_subject_who_has_no_baseline_row():
    tables = frames()
    tables["baseline"] = tables["baseline"].drop(index=7)
    with pytest.raises(DataError, match="no row for 1 subject, such as 7"):
        build("y ~ age", tables, missing="raise")


def test_a_subject_missing_from_a_clock_keeps_their_response_rows_on_request():
    tables = frames()
    tables["scan"] = tables["scan"].query("id >= 3")
    strict = build("y ~ async(z)", tables)
    lenient = build("y ~ async(z)", tables, every_clock=False)
    assert (strict.design.n_subjects, lenient.design.n_subjects) == (21, 24)
    assert strict.n_incomplete == lenient.n_incomplete == 3
    assert len(np.unique(lenient.design.clocks[1].subject)) == 21
    assert len(tuples(lenient.design)) == len(merged(tables, "scan"))


def test_no_subject_on_every_clock_says_what_helps():
    tables = frames()
    tables["scan"], tables["lab"] = tables["scan"].query("id < 9"), tables["lab"].query("id >= 9")
    with pytest.raises(DataError, match=r"9 in the table 'scan', 15 in .*separate models"):
        build("y ~ async(z + v)", tables)


def test_a_column_with_no_values_is_named():
    with pytest.raises(DataError, match=r"No row of the table 'scan'.*missing z"):
        build("y ~ async(z)", with_value("scan", "z", slice(None), np.nan))


@pytest.mark.parametrize(
    ("formula", "value", "message"),
    [
        ("y ~ x", np.inf, "'x' is infinite in row 9 of the response's table"),
        ("x ~ u", -np.inf, "'x' is infinite in row 9"),
        ("y ~ center(x)", np.inf, "'x' is infinite in row 9"),
        ("y ~ np.log(x)", 0, "where 'x' is 0, in row 9"),
        ("np.log(x) ~ u", -1, "where 'x' is -1, in row 9"),
        ("y ~ scale(np.log(x))", 0, "where 'x' is 0, in row 9"),
        ("y ~ bs(np.log(x), df=4)", -2, "where 'x' is -2, in row 9"),
        ("y ~ cr(np.log(x), df=4)", 0, "where 'x' is 0, in row 9"),
        ("y ~ I(1 / x)", 0, "where 'x' is 0, in row 9"),
        ("y ~ I(np.log(x) > 0.5)", -1, "where 'x' is -1, in row 9"),
    ],
)
def test_a_value_that_is_not_finite_is_named_with_its_row(formula, value, message):
    with pytest.raises(DataError, match=message):
        build(formula, with_value("sync", "x", 9, value))


def test_a_logarithm_that_is_guarded_may_meet_zero():
    design = build("y ~ np.where(x > 0, np.log(x), -1)", with_value("sync", "x", 9, 0)).design
    assert design.clocks[0].values.min() == -1


@pytest.mark.parametrize("formula", ["y ~ x", "x ~ u", "y ~ np.log(x)", "y ~ center(x)"])
def test_numbers_with_a_few_strings_are_refused_by_name(formula):
    tables = with_value("sync", "x", [3, 4], ["<5", "n/a"], dtype=object)
    with pytest.raises(DataError, match=r"'x' holds numbers, but also text in 2 .*'<5', 'n/a'"):
        build(formula, tables)


def test_numbers_stored_as_text_are_refused_unless_declared_categorical():
    tables = frames()
    tables["sync"]["g"] = tables["sync"]["g"].map({"a": "1", "b": "2", "c": "3"})
    with pytest.raises(DataError, match=r"stored as text.*to_numeric"):
        build("y ~ g", tables)
    assert build("y ~ C(g)", tables).design.names[1:] == ("C(g)[T.2]", "C(g)[T.3]")


def test_a_date_is_not_a_covariate():
    tables = frames()
    tables["baseline"]["born"] = pd.date_range("1950-01-01", periods=24)
    with pytest.raises(DataError, match="'born' holds dates"):
        build("y ~ born", tables)


@pytest.mark.parametrize("dtype", ["Float64", "float32", "Int64", "double[pyarrow]", object])
def test_other_dtypes_give_the_same_names_and_values(dtype):
    tables = frames()
    sync = tables["sync"]
    sync["n"] = np.resize([0, 1, 2, 2, np.nan], len(sync))
    expected = tuples(build("y ~ C(n) + x:n", tables).design)
    sync["n"] = sync["n"].astype(dtype)
    pd.testing.assert_frame_equal(tuples(build("y ~ C(n) + x:n", tables).design), expected)
    assert list(expected.columns[1:3]) == ["C(n)[T.1]", "C(n)[T.2]"]


def test_whole_numbers_do_not_wrap_around():
    tables = frames()
    tables["sync"]["n"] = 100_000 + np.arange(len(tables["sync"]))
    assert build("y ~ I(n**4)", tables).design.clocks[0].values.min() == 1e20


def test_a_level_with_no_rows_is_dropped_and_the_order_is_kept():
    tables = frames()
    tables["sync"]["g"] = pd.Categorical(tables["sync"]["g"], ["none", "c", "b", "a"])
    assert build("y ~ g", tables).design.names[1:] == ("g[T.b]", "g[T.a]")
    names = build("y ~ C(g, levels=['b', 'none', 'a', 'c'])", tables).design.names
    assert [name[-5:] for name in names[1:]] == ["[T.a]", "[T.c]"]


def test_a_level_emptied_by_dropped_rows_or_subjects_is_dropped():
    tables = with_value("baseline", "arm", 0, "rare")
    tables["sync"].loc[tables["sync"]["g"] == "a", "y"] = np.nan
    tables["scan"] = tables["scan"].query("id != 0")
    names = build("y ~ g + arm + async(z)", tables).design.names
    assert names == ("Intercept", "g[T.c]", "arm[T.trt]", "z")


def test_too_many_levels_are_refused():
    with pytest.raises(FormulaError, match=r"levels, and the limit is 200"):
        build("y ~ C(x)", frames(100))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + one", "one is constant"),
        ("y ~ scale(one)", "scale.one. .* constant"),
        ("y ~ poly(one, 2)", "constant"),
        ("y ~ async(two)", "two is constant"),
        ("y ~ site", "site is constant: it is 'A'"),
        ("one ~ x", "response one is constant"),
        ("y ~ x + tv(copy)", "x and copy are the same column"),
        ("y ~ x + x:async(two)", "x and x:two are the same column"),
        ("y ~ y", "same column as the response"),
        ("y ~ g * flag", r"g\[T.b\]:flag is constant.*merge levels"),
    ],
)
def test_a_constant_or_duplicated_column_is_named(formula, message):
    tables = frames()
    sync = tables["sync"]
    flag = (sync["g"] != "b") & (sync["u"] > 0)
    tables["sync"] = sync.assign(one=1, site="A", copy=sync["x"], flag=flag)
    tables["scan"]["two"] = 2.0
    with pytest.raises(DataError, match=message):
        build(formula, tables)


@pytest.mark.parametrize("value", [-1, np.inf])
def test_a_weight_must_be_finite_and_not_negative(value):
    with pytest.raises(DataError, match=r"finite and not negative.*row 2 of the baseline"):
        build("y ~ x", with_value("baseline", "w", 2, value), weights="w")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": "x"}, FormulaError, "not a column of the baseline table. It is in the resp"),
        ({"weights": "W"}, FormulaError, "Did you mean w?"),
        ({"weights": np.ones(24)}, FormulaError, "must be the name of a column"),
        ({"weights": "arm"}, DataError, "must be numbers"),
        ({"offset": "age"}, FormulaError, "not a column of the response's table"),
        ({"offset": "g"}, DataError, "must be numbers"),
        ({"offset": "u"}, DataError, "'u' is infinite in row 1"),
    ],
)
def test_weights_and_offset_name_a_numeric_column_of_the_right_table(options, error, message):
    with pytest.raises(error, match=message):
        build("y ~ x", with_value("sync", "u", 1, -np.inf), **options)


def test_a_function_that_writes_into_its_argument_does_not_change_the_data():
    def spoil(values):
        values[:] = values * 2
        return values

    found = tuples(build("y ~ spoil(x) + x:u", context={"spoil": spoil}).design)
    rows = merged(frames())
    assert_array_equal(found["x:u"], rows["x"] * rows["u"])
