"""A covariate that needs a clock of its own, and one that only seems to have one."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import vcasync as vc
from tests.formula.cohort import build, container, frames, tuples
from vcasync import DataError, FormulaError


def one_table():
    sync = frames()["sync"]
    turn = np.arange(len(sync)) % 3
    return sync.assign(y=sync["y"].where(turn == 0), x=sync["x"].where(turn > 0))


def after_the_advice(formula, data):
    with pytest.raises(FormulaError, match=r"is blank in \d+ of its \d+ rows") as caught:
        build(formula, data)
    scope = {"vc": vc, "data": data}
    exec(str(caught.value).splitlines()[-1].strip(), scope)
    return build(formula, scope["data"]).design


def test_the_line_in_the_error_gives_a_blank_covariate_its_clock():
    table = one_table()
    pairs = table.dropna(subset="y").merge(table.dropna(subset="x"), on="id")
    found = tuples(after_the_advice("y ~ tv(async(x))", vc.LongitudinalData(table)))
    assert_array_equal(found["x"], pairs.sort_values(["time_x", "time_y"])["x_y"])


def test_the_line_keeps_the_other_tables_and_serves_every_such_column():
    made = frames()
    sync = one_table().rename(columns={"id": "RID", "time": "day", "u": "lab"})
    sync["lab"] = sync["lab"].where(sync["x"].isna())
    names = {"id": {"sync": "RID", "lab": "id", "baseline": "id"}}
    names["time"] = {"sync": "day", "lab": "time"}
    data = vc.LongitudinalData(sync, {"lab": made["lab"]}, made["baseline"], **names)
    design = after_the_advice("y ~ age + async(v + x + I(x**2) + lab)", data)
    assert [clock.labels for clock in design.clocks[1:]] == [("v",), ("x", "I(x ** 2)"), ("lab",)]


def test_a_file_is_named_twice(tmp_path):
    one_table().to_csv(path := tmp_path / "visits.csv", index=False)
    with pytest.raises(FormulaError, match=r"from_files\(path, path\)"):
        build("y ~ async(x)", vc.LongitudinalData.from_files(path))
    design = build("y ~ async(x)", vc.LongitudinalData.from_files(path, path)).design
    assert len(design.response) == one_table()["y"].count()


def with_copy(table, column, change=lambda frame: frame):
    made = frames()
    copy = made[table][["id", "time", column]].rename(columns={column: "copy"})
    return made | {"second": change(copy)}


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.sample(frac=0.4, random_state=0),
        lambda f: f.assign(copy=(32 - 1.8 * f["copy"]).astype("float32")),
        lambda f: pd.concat([f, f.assign(time=f["time"] + 0.01, copy=0.0)]),
    ],
)
@pytest.mark.parametrize(
    ("terms", "table", "column"),
    [
        ("tv(x) + async(copy)", "sync", "x"),
        ("async(z) + tv(async(copy))", "scan", "z"),
        ("age:async(z + copy)", "scan", "z"),
    ],
)
def test_a_copy_on_another_clock_is_refused_by_name(terms, table, column, change):
    with pytest.raises(DataError, match=rf"{column} and \S*copy are the same column on two clocks"):
        vc.VaryingCoefficientModel(
            f"y ~ {terms}", container(with_copy(table, column, change))
        ).fit()


def test_the_half_kernel_sets_a_columns_past_beside_the_column():
    visits = vc.simulate(300, seed=0).sync.eval("y = x")
    visits["y"] += np.random.default_rng(0).normal(0, 0.01, len(visits))
    data = vc.LongitudinalData(visits, visits[["id", "time"]].assign(past=visits["x"]))
    model = vc.VaryingCoefficientModel("y ~ const(1) + x + async(past)", data)
    params = model.fit("half-kernel", bandwidth=0.2).params
    assert params.tolist() == pytest.approx([0, 1, 0], abs=0.01)


def test_so_is_a_copy_of_a_categorical():
    with pytest.raises(DataError, match=r"k\[T.q\] and copy\[T.q\] are the same column"):
        build("y ~ async(k + copy)", with_copy("scan", "k"))


def test_a_copy_of_the_response_gets_a_warning():
    (warning,) = build("y ~ async(copy)", with_copy("sync", "y")).warnings
    assert warning.startswith("copy repeats the response y")


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.assign(time=f["time"] + 0.1),
        lambda f: f.assign(copy=np.log(f["copy"])),
        lambda f: f.sort_values("time").drop_duplicates("id"),
    ],
    ids=["lagged", "transformed", "first visit"],
)
def test_what_is_no_copy_is_kept(change):
    frame = build("y ~ x + async(copy)", with_copy("sync", "x", change))
    assert (frame.design.names, frame.warnings) == (("Intercept", "x", "copy"), ())
