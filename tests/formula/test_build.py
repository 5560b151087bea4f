import json
import pickle
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.formula.cohort import build, container, frames, merged, tuples
from vcasync import DataError, FormulaError, LongitudinalData
from vcasync.formula import capture_context, quote, rewrite
from vcasync.results.storage.metadata import read_terms


@pytest.mark.parametrize(
    ("ours", "theirs", "clocks"),
    [
        ("tv(x) + age + async(z)", "x + age + z", ["scan"]),
        ("tv(g * async(k))", "g * k", ["scan"]),
        ("arm:async(k)", "arm:k", ["scan"]),
        ("0 + tv(g:async(k))", "0 + g:k", ["scan"]),
        ("g:async(z) + async(z)", "g:z + z", ["scan"]),
        ("x:async(z):async(v) + arm / async(v)", "x:z:v + arm / v", ["scan", "lab"]),
        ("async(I(z * age))", "I(z * age)", ["scan"]),
        ("C(g, contr.sum) * arm", None, []),
        ("C(g, contr.poly) + C(arm, Treatment('trt'))", None, []),
        ("C(g, contr.helmert):x + x", None, []),
        ("C(g, levels=['c', 'a', 'b'])", None, []),
        ("C(g, {'lin': [-1, 0, 1], 'sq': [1, -2, 1]})", None, []),
        ("bs(x, df=5) + poly(u, 2) + scale(x):arm", None, []),
        ("bs(x, df=5, include_intercept=True)", None, []),
        ("cr(x, df=3, constraints='center') + poly(u, 2, raw=True)", None, []),
        ("np.log(x) + {x + u} + Q('u') + I(u > 0)", None, []),
    ],
)
def test_columns_are_formulaics_on_the_merged_rows(ours, theirs, clocks):
    tables = frames()
    found = tuples(build(f"y ~ {ours}", tables).design)
    expected = formulaic.model_matrix(theirs or ours, merged(tables, *clocks))
    assert sorted(found.columns) == sorted(expected.columns)
    assert_allclose(found, expected[found.columns].astype(float), atol=1e-12)


def test_the_design_says_what_varies_and_holds_each_factor_once():
    frame = build("np.exp(y) ~ tv(x:async(z)) + x + tv(age) + async(z) + age:x")
    design = frame.design
    assert design.names == ("Intercept", "x:z", "x", "age", "z", "age:x")
    assert design.varying.tolist() == [True, True, False, True, False, False]
    assert [(c.name, c.labels) for c in design.clocks] == [
        ("sync", ("x", "age", "age:x")),
        ("scan", ("z",)),
    ]
    assert design.factors.tolist() == [[-1, 0, 0, 1, -1, 2], [-1, 0, -1, -1, 0, -1]]
    assert frame.response == "np.exp(y)"
    term = frame.terms[1]
    assert (term["label"], term["tables"], term["factors"]) == ("x:z", ["scan"], ["x", "z"])
    assert term["varying"]
    assert term["asynchronous"]


def test_response_rows_weights_and_offset_line_up_with_the_table():
    tables = frames()
    data = container(tables)
    frame = build("y ~ x", data, weights="w", offset="u")
    rows = data._tables.sync.frame.iloc[frame.response_rows]
    assert_array_equal(frame.design.response, rows["y"])
    assert_array_equal(frame.design.offset, rows["u"])
    assert_array_equal(frame.design.weights, tables["baseline"]["w"].to_numpy()[rows["id"]])


def test_transforms_are_learnt_on_each_columns_own_table():
    tables = frames()
    formula = "y ~ center(x) + scale(age) + async(center(z)) + I(u * center(age))"
    found, rows = tuples(build(formula, tables).design), merged(tables, "scan")
    age = tables["baseline"]["age"]
    assert_allclose(found["center(x)"], rows["x"] - tables["sync"]["x"].mean())
    assert_allclose(found["center(z)"], rows["z"] - tables["scan"]["z"].mean())
    assert_allclose(found["scale(age)"], (rows["age"] - age.mean()) / age.std())
    assert_allclose(found["I(u * center(age))"], rows["u"] * (rows["age"] - age.mean()))


def test_a_name_on_two_clocks_is_read_from_the_one_that_the_marker_says():
    tables = frames()
    tables["scan"]["x"] = tables["scan"]["z"] ** 2
    found = tuples(build("y ~ x + async(I(x))", tables).design)
    rows = merged(tables, "scan")
    assert_array_equal(found["x"], rows["x"])
    assert_array_equal(found["I(x)"], rows["x_scan"])
    with pytest.raises(FormulaError, match=r"x and async\(x\) would both be called 'x'"):
        build("y ~ x + async(x)", tables)


def test_a_baseline_column_repeated_at_the_visits_counts_each_subject_once():
    tables = frames()
    age = tables["baseline"]["age"]
    tables["sync"]["age"] = age.to_numpy()[tables["sync"]["id"]]
    frame = build("y ~ center(age)", tables)
    expected = tables["sync"].sort_values("time")["age"] - age.mean()
    assert_allclose(tuples(frame.design)["center(age)"], expected)
    assert frame.warnings == ()


def test_a_column_that_differs_from_its_baseline_namesake_is_read_at_the_visits_with_a_warning():
    tables = frames()
    tables["baseline"]["x"] = 1.0
    frame = build("y ~ x", tables)
    assert_array_equal(tuples(frame.design)["x"], tables["sync"].sort_values("time")["x"])
    assert "different values" in frame.warnings[0]


def test_time_is_a_covariate_on_either_clock_under_a_flat_intercept():
    tables = frames()
    found = tuples(build("y ~ const(1) + time + async(I(z * time))", tables).design)
    rows = merged(tables, "scan")
    assert_array_equal(found["time"], rows["time"])
    assert_array_equal(found["I(z * time)"], rows["z"] * rows["time_scan"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ z", r"'z' is in the table 'scan', not at the response's visits. Write async\(z\)"),
        ("y ~ tv(np.log(z))", r"Write async\(np.log\(z\)\)"),
        ("y ~ async(x)", "not on another clock. Write x"),
        ("y ~ async(age)", "baseline table, not on another clock"),
        ("y ~ I(x * z)", r"cannot mix clocks.*x:async\(z\)"),
        ("y ~ async(I(x * z))", "cannot mix clocks"),
        ("y ~ async(I(v * z))", "cannot mix clocks"),
        ("y ~ Agee", "No table has a column 'Agee'. Did you mean age?"),
        ("y ~ np.log(X)", "Did you mean x?"),
        ("y ~ scale", "No table has a column 'scale'"),
        ("y ~ TV(x)", r"Did you mean tv\(\)"),
        ("y ~ asyn(z)", r"Did you mean async\(\)"),
        ("y ~ sqrt(x)", r"Did you mean np.sqrt\(\)"),
        ("y ~ offset(u)", "offset="),
        ("y ~ I(3)", "uses no column"),
        ("y ~ C(id)", "subject id"),
        ("y ~ async(time)", "could mean either"),
        ("y ~ time", r"const\(1\) \+ time"),
        ("y ~ tv(time)", r"const\(1\)"),
        ("y ~ bs(time, df=4)", r"const\(1\)"),
        ("y ~ const(1) + tv(x) + x:time", r"cannot be told from tv\(x\)"),
        ("y ~ 0 + tv(g) + time", r"cannot be told from tv\(g\)"),
        ("y ~ const(1) + tv(C(g))", "only the reference level"),
        ("y ~ 0 + arm + tv(g)", "only the reference level"),
        ("z ~ x", "must be in the table given as sync"),
        ("age ~ x", "must be in the table given as sync"),
        ("g ~ x", r"categorical.*I\(g == 'c'\)"),
        ("C(u > 0) ~ x", "categorical"),
        ("poly(y, 2) ~ x", "has 2 columns"),
        ("y ~ x.shift()", "order of the rows"),
        ("y ~ np.cumsum(x)", "order of the rows"),
        ("y ~ np.mean(x)", "a value for each"),
        ("y ~ x.sort_values()", "in their order"),
        ("y ~ x.fillna(0)", "never see a missing value"),
        ("y ~ np.log(g)", "Cannot evaluate np.log"),
        ("y ~ C(g, Treatment('d'))", "do not fit the levels"),
        ("y ~ C(g, levels=['a', 'b'])", "'c' is not among the levels"),
        ("y ~ poly(x, 10**9)", "limit is 200"),
        ("y ~ bs(x, df=10**9)", "limit is 200"),
        ("y ~ poly(x, 20):poly(u, 20)", "400 columns, and the limit is 200"),
        ("y ~ bs(x, df=101) + bs(u, df=101)", "203 columns, and the limit is 200"),
    ],
)
def test_a_formula_that_does_not_fit_the_tables_shows_the_fix(formula, message):
    with pytest.raises(FormulaError, match=message):
        build(formula)


def test_a_used_column_on_two_other_clocks_is_refused_and_an_unused_one_is_not():
    tables = frames()
    tables["lab"]["z"] = 1.0
    with pytest.raises(FormulaError, match=r"'scan' and the table 'lab'.*Rename"):
        build("y ~ async(z)", tables)
    assert build("y ~ async(v)", tables).design.names == ("Intercept", "v")


def test_a_column_called_intercept_cannot_share_the_intercepts_name():
    tables = frames()
    tables["sync"]["Intercept"] = tables["sync"]["x"]
    with pytest.raises(FormulaError, match="both be called 'Intercept'"):
        build("y ~ Intercept", tables)


@pytest.mark.parametrize(
    "name",
    [
        *(
            "term",
            "tv",
            "async",
            "const",
            "scale",
            "C",
            "np",
            "I",
            "Q",
            "log",
            "lambda",
            "in",
            "_v0",
        ),
        *("a b", "a.b", "é", "µg", "f(x)", "a[1]", "a:b", "1", ".", "a`b", "it's", "a\\", "{}"),
        *("<script>", "a_b & 5%", "$x$", "=1+1"),
    ],
)
def test_an_odd_name_works_alone_and_inside_calls(name):
    tables = frames()
    rows, written = merged(tables), quote(name)
    tables["sync"] = tables["sync"].rename(columns={"x": name})
    formula = f"y ~ tv({written}) + scale(np.log({written})) + C(g)"
    found = tuples(build(formula, tables).design)
    logs = np.log(rows["x"])
    assert found.columns[1] == (written if "`" in name else name)
    assert_array_equal(found.iloc[:, 1], rows["x"])
    assert_allclose(found.iloc[:, 2], (logs - logs.mean()) / logs.std())


def test_a_dotted_name_needs_backticks_only_inside_a_call():
    tables = frames()
    tables["baseline"]["x.bl"] = tables["baseline"]["age"]
    assert build("y ~ x.bl", tables).design.names[1] == "x.bl"
    with pytest.raises(FormulaError, match=r"write `x\.bl`"):
        build("y ~ np.log(x.bl)", tables)


def test_a_column_called_time_is_a_covariate_when_time_has_another_name():
    tables = frames()
    sync = tables["sync"].rename(columns={"time": "years", "x": "time"})
    design = build("y ~ time", LongitudinalData(sync, time="years")).design
    assert_array_equal(tuples(design)["time"], merged(tables)["x"])


def test_a_header_from_a_file_matches_in_another_letter_case(tmp_path):
    sync = frames()["sync"]
    sync.rename(columns={"x": "X", "u": "U"}).to_csv(tmp_path / "sync.csv", index=False)
    design = build("y ~ x", LongitudinalData.from_files(tmp_path / "sync.csv"), offset="u").design
    assert_allclose(tuples(design)["x"], sync.sort_values("time")["x"])


def test_a_boolean_response_is_zero_or_one():
    tables = frames()
    tables["sync"]["ill"] = tables["sync"]["y"] > 0
    for response in ("ill", "I(y > 0)"):
        values = build(f"{response} ~ x", tables).design.response
        assert values.dtype == float
        assert values.sum() == tables["sync"]["ill"].sum()


def double(values):
    return 2 * values


def test_context_holds_only_the_callers_names_that_the_formula_uses_and_pickles():
    cutoff, center, x = 2, 0.5, "unused"  # noqa: F841
    formula = "y ~ x + double(u) + pd.cut(x, [0, cutoff, 3]) + center(np.log(x + u**2))"
    context = capture_context(formula.replace("(x", "(`x`"), sys._getframe())
    assert context == {"double": double, "pd": pd, "cutoff": 2}
    found = tuples(build(formula, context=pickle.loads(pickle.dumps(context))).design)
    assert_array_equal(found["double(u)"], 2 * merged(frames())["u"])


def test_a_callers_array_cannot_stand_for_a_column_because_rows_are_reordered():
    context = {"extra": np.arange(len(frames()["sync"]))}
    with pytest.raises(FormulaError, match="No table has a column 'extra'"):
        build("y ~ extra", context=context)
    with pytest.raises(FormulaError, match="order of the rows"):
        build("y ~ I(x * extra)", context=context)


def test_what_results_store_is_strict_json_that_does_not_grow_with_the_cohort():
    formula = "y ~ tv(bs(x, df=4)) + C(arm) + async(poly(z, 2)) + cr(u, df=3, constraints='center')"
    sizes = []
    for n in (20, 400):
        frame = build(formula, frames(n))
        stored = [frame.terms, frame.usage, frame.encoding]
        assert json.loads(json.dumps(stored, allow_nan=False)) == stored
        sizes.append(json.dumps(stored).count(","))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize(
    ("right", "choices", "expected"),
    [
        ("tv(x + async(z)) + u", {"x": "constant", "u": "drop"}, "x + tv(async(z))"),
        ("tv(x:async(z)) + {u + 1}", {"x:z": "constant"}, "x:async(z) + {u + 1}"),
        ("tv(x)", {"Intercept": "constant"}, "const(1) + tv(x)"),
        ("tv(g)", {"Intercept": "constant"}, "tv(g)"),
        ("0 + x", {"x": "varying"}, "0 + tv(x)"),
        ("0 + tv(g + arm)", {"g": "constant"}, "g + tv(arm)"),
        ("tv(x)", {"x": "drop"}, "1"),
        ("0 + x", {"x": "drop"}, "const(1)"),
    ],
)
def test_rewrite_gives_a_formula_that_builds(right, choices, expected):
    frame = build(f"y ~ {right}")
    formula = rewrite(frame.response, read_terms(frame.terms), choices)
    assert formula == f"y ~ {expected}"
    assert build(formula).design.names


def test_rewrite_refuses_an_unknown_term():
    with pytest.raises(FormulaError, match="Unknown term 'u'"):
        rewrite("y", read_terms(build("y ~ x").terms), {"u": "drop"})


def test_an_unknown_missing_option_lists_the_choices():
    with pytest.raises(DataError, match="'drop', 'raise'"):
        build("y ~ x", missing="none")
