import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.formula.cohort import build, container, encode, frames, merged, tuples
from vcasync import DataError, FormulaError, VcasyncError
from vcasync.formula import encode_rows


@pytest.mark.parametrize("trusted", [False, True])
@pytest.mark.parametrize(
    "right",
    [
        "tv(g * async(k)) + arm",
        "C(g, contr.sum) + C(arm, Treatment(reference='trt')):async(scale(z))",
        "C(g, Sum) + C(np.floor(x), levels=[2, 1]) + C(u > 0)",
        "C(g, {'lin': [-1, 0, 1]}) + async(C(k, contr.poly(scores=(1, 2, 4))))",
        "bs(x, df=4) + async(poly(z, 3)) + cr(u, df=3, constraints='center')",
        "I(center(x) * center(x)) + async(I(z * standardize(age)))",
        "np.log1p(x) + abs(u) + I((u > 0) & ~(g == 'a')) + {x**-2 * np.pi} + async(exp10(z))",
        "np.where(u > 0, 'up', 'down') + async(np.clip(z, 1.5, np.inf))",
        "const(1) + x:time + bs(x, knots=knots) + async(I(z > cutoff))",
    ],
)
def test_a_few_rows_are_encoded_as_they_were_in_the_fit(right, trusted):
    frame = build(f"y ~ {right} + async(z):u", context={"knots": np.array([2.0]), "cutoff": 2})
    rows = merged(frames(), "scan").iloc[[40, 3, 3]]
    found = encode(frame.encoding, rows, trusted=trusted)
    assert_allclose(found.columns.T, tuples(frame.design).iloc[[40, 3, 3]], atol=1e-12)
    assert_array_equal(found.time, rows["time"])
    assert found.index.tolist() == [40, 3, 3]


def test_new_values_are_encoded_as_formulaic_encodes_them():
    right = "bs(x, df=5) + poly(u, 2):C(g, contr.helmert)"
    frame = build(f"y ~ {right}")
    new = pd.DataFrame({"time": 0.5, "x": [1.5, 2.5], "u": [-9.0, 4.0], "g": ["c", "a"]})
    expected = formulaic.model_matrix(right, frames()["sync"]).model_spec.get_model_matrix(new)
    assert_allclose(encode(frame.encoding, new).columns.T, expected[list(frame.design.names)])


def test_a_missing_value_gives_nan_in_its_own_columns():
    new = pd.DataFrame({"time": 0.5, "x": [None, 2.0], "g": ["b", None], "u": [1, None]})
    found = encode(build("y ~ x + g", offset="u").encoding, new.convert_dtypes())
    assert_array_equal(found.columns.T, [[1, np.nan, 1, 0], [1, 2, np.nan, np.nan]])
    assert_array_equal(found.offset, [1, np.nan])


def test_no_rows_give_no_columns():
    assert encode(build("y ~ x + g").encoding, frames()["sync"].iloc[:0]).columns.shape == (4, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"g": "d"}, "g has no level 'd'.*'a', 'b', 'c'"),
        ({"x": 0}, r"np.log\(x\) is infinite or undefined in row 0"),
        ({"u": "high"}, "u was a number in the fit"),
        ({"u": np.inf}, "u is infinite"),
        ({"x": 0.5}, r"I\(np.sqrt\(x - 1\) > 1\) is infinite or undefined"),
    ],
)
def test_a_value_that_the_fit_cannot_encode_is_an_error(changes, message):
    new = frames()["sync"].assign(**changes)
    with pytest.raises(DataError, match=message):
        encode(build("y ~ np.log(x) + g + u + I(np.sqrt(x - 1) > 1)").encoding, new)


def test_a_missing_column_is_named():
    with pytest.raises(DataError, match="no column 'z' in the new rows"):
        encode(build("y ~ async(z)").encoding, frames()["sync"])


def test_a_spline_beyond_its_bounds_raises_or_gives_nan_as_it_was_told():
    new = pd.DataFrame({"time": [0.5], "x": [9.0]})
    with pytest.raises(FormulaError, match="extrapolation"):
        encode(build("y ~ bs(x, df=4)").encoding, new)
    found = encode(build("y ~ bs(x, df=4, extrapolation='na')").encoding, new)
    assert np.isnan(found.columns[1:]).all()


@given(st.integers(0, 1000))
def test_another_clock_is_interpolated_within_each_subject_after_encoding(seed):
    encoding = build("y ~ age:async(np.log(z)) + async(k)", offset="u").encoding
    tables = frames(8, seed)
    sync = tables["sync"] = tables["sync"].sample(frac=1, random_state=seed)
    scan = tables["scan"] = tables["scan"].query("id != 2").round({"time": 1})
    scan.loc[0, "z"] = np.nan
    found = encode(encoding, container(tables))

    coded = scan.dropna().assign(log=lambda s: np.log(s["z"]), q=lambda s: s["k"] == "q")
    means = coded.groupby(["id", "time"])[["log", "q"]].mean()
    for column, row in zip(found.columns.T, sync.itertuples(), strict=True):
        if row.id == 2:
            assert np.isnan(column[1:]).all()
            continue
        own, age = means.loc[row.id], tables["baseline"]["age"][row.id]
        assert column[1] == pytest.approx(age * np.interp(row.time, own.index, own["log"]))
        assert column[2] == pytest.approx(np.interp(row.time, own.index, own["q"]))
    assert found.index.equals(sync.index)
    assert_array_equal(found.time, sync["time"])
    assert_array_equal(found.offset, sync["u"])


def test_the_fitted_rows_are_encoded_without_those_left_out():
    tables = frames()
    tables["sync"].loc[0, ["y", "g"]] = [np.nan, "only here"]
    tables["baseline"].loc[1, ["w", "age"]] = [0, 200]
    data = container(tables)
    frame = build("y ~ g + bs(age, df=4) + I(x - x.mean())", data, weights="w")
    found = encode(frame.encoding, data, trusted=True, fitted_rows=frame.response_rows)
    assert found.index.equals(tables["sync"].dropna().query("id != 1").index)
    assert_allclose(found.columns.T[np.argsort(found.time)], tuples(frame.design), atol=1e-12)


def test_a_lone_clock_may_have_another_name_in_the_new_data():
    tables, encoding = frames(), build("y ~ async(z)").encoding
    renamed = container({"sync": tables["sync"], "mri": tables["scan"]})
    assert_array_equal(encode(encoding, renamed).columns, encode(encoding, container()).columns)
    with pytest.raises(DataError, match="no table 'scan'"):
        encode(encoding, container({"sync": tables["sync"]}))


def test_new_data_in_another_unit_of_time_are_refused():
    years = container(time_unit="years")._tables.time_scale
    with pytest.raises(DataError, match="count time as"):
        encode_rows(
            build("y ~ x").encoding, container(time_unit="days"), years, context={}, trusted=False
        )


def test_one_frame_cannot_hold_a_name_that_is_read_from_two_clocks():
    tables = frames()
    tables["scan"]["x"] = tables["scan"]["z"]
    with pytest.raises(DataError, match="from two tables"):
        encode(build("y ~ x + async(I(x))", tables).encoding, tables["sync"])


def test_a_callers_function_needs_trust_even_under_a_transforms_name():
    context = {"log": np.sqrt}
    encoding, new = build("y ~ log(x)", context=context).encoding, frames()["sync"]
    with pytest.raises(FormulaError, match="trusted=True"):
        encode(encoding, new, context=context)
    with pytest.raises(FormulaError, match="Define or import it"):
        encode(encoding, new, trusted=True)
    found = encode(encoding, new, trusted=True, context=context)
    assert_array_equal(found.columns[1], np.sqrt(new["x"]))


@pytest.mark.parametrize(
    "code",
    [
        "open(PATH, 'w')",
        "x.to_csv(PATH)",
        "np.save(PATH, x)",
        "I(__import__('pathlib').Path(PATH).touch())",
        "eval('x')",
        "I(eval)",
        "I(np)",
        "x.__class__",
        "np.log.__call__(x)",
        "contr.mro()",
        "I((lambda: x)())",
        "I([v for v in x])",
        "I(x[0])",
        "I(f'{x}')",
        "I(*[x])",
        "np.add(x, x, out=x)",
        "np.add(x, x, x)",
        "np.matmul(x, x)",
        "center(x, _state={})",
        "center(x, **{})",
        "I(x + 9**9**9)",
        "I(x + (2**64)**64)",
        "I('a' * 10**12)",
        "I([0] * 10**12)",
        "I(1 << 10**12)",
        "I(poly(x, 1) * x)",
        "poly(poly(x, 200, raw=True), 200, raw=True)",
    ],
)
def test_an_untrusted_file_runs_nothing_outside_the_allow_list(code, tmp_path):
    encoding = build("y ~ x").encoding
    encoding["factors"][0]["code"] = code.replace("PATH", repr(str(tmp_path / "written")))
    with pytest.raises(FormulaError, match="trusted=True"):
        encode(encoding, frames()["sync"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "changes",
    [
        {"code": "poly(x, 10**9)"},
        {"code": "x +"},
        {"code": 3},
        {"code": "x" * 30_000},
        {"columns": {}},
        {"columns": {"x": "elsewhere"}},
        {"state": {"pickle": "..."}},
        {"state": {"dict": [["_v0(_v1)", 3]]}},
        {"levels": [[1]]},
        {"levels": ["a"], "contrasts": [[1, 2]]},
        {"constants": None},
    ],
    ids=lambda changes: str(changes)[:30],
)
def test_a_damaged_encoding_is_a_clear_error(changes):
    encoding = build("y ~ center(x)").encoding
    encoding["factors"][0].update(changes)
    with pytest.raises(VcasyncError, match=r"damaged|limit is 200|Cannot evaluate"):
        encode(encoding, frames()["sync"])
