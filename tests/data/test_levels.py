"""Levels that do not depend on invisible characters, row order or the frame's library."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pandas.testing import assert_frame_equal

import vcasync as vc
from tests.data.formats import save, shown, values
from vcasync import LongitudinalData

SPELT = ["New York", "", "New\xa0York", " \u2009", "Oslo ", " New  York\u200b", None]
MEANT = ["New York", None, "New York", None, "Oslo ", "New York", None]


def with_keys(column):
    return {"id": list(range(len(column))), "time": [0.5] * len(column), "g": column}


@pytest.mark.parametrize("dtype", [object, "string", "category", pd.ArrowDtype(pa.string())])
def test_blank_text_is_missing_and_twins_are_one_level(dtype):
    frame = pd.DataFrame(with_keys(pd.Series(SPELT, dtype=dtype)))
    before = frame.copy()
    data = LongitudinalData(frame, baseline=frame.drop(columns="time"))
    assert values(data.sync["g"]) == values(data.baseline["g"]) == MEANT
    assert "In table 'sync', blank text in 'g' counts as missing." in shown(data)
    assert "In table 'baseline', values of 'g' that differ only in their spaces" in shown(data)
    assert_frame_equal(frame, before)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "sav"])
def test_twins_in_a_file_are_one_level(tmp_path, suffix):
    path = save(pd.DataFrame(with_keys(["a b", "a\xa0b", "a\u202fb"])), tmp_path / f"t.{suffix}")
    assert LongitudinalData.from_files(path).sync["g"].tolist() == ["a b"] * 3


def test_merged_categories_keep_their_order():
    column = pd.Categorical(["a", "z ", "z", ""], ["", "z ", "a", "z"], ordered=True)
    merged = LongitudinalData(with_keys(column)).sync["g"]
    assert merged.dtype == pd.CategoricalDtype(["z", "a"], ordered=True)
    assert values(merged) == ["a", "z", "z", None]


def test_numbers_among_blanks_are_numbers():
    column = LongitudinalData(with_keys([1.5, "", 2])).sync["g"]
    assert (column.dtype, values(column)) == (np.float64, [1.5, None, 2])


def test_twins_among_the_variables_of_a_long_table_are_one_clock():
    rows = {"id": 1, "time": [0, 1, 2, 3], "test": ["y", "a b", "a\xa0b", "\xa0"], "value": 1.0}
    data = LongitudinalData.from_long(
        rows, id="id", time="time", variable="test", value="value", sync="y"
    )
    assert {name: len(frame) for name, frame in data.asynchronous.items()} == {"a b": 2}


def test_a_blank_is_no_reference_level_and_predicts_nothing():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(300) // 2, "time": rng.random(300)})
    frame["g"] = rng.choice(["", "a", "b", "b "], 300)
    frame["y"] = frame["g"].map({"": 50, "a": 1, "b": 3, "b ": 3}) + rng.normal(0, 0.001, 300)
    res = vc.VaryingCoefficientModel("y ~ g", LongitudinalData(frame)).fit(bandwidth=0.5, n_boot=39)
    assert res.params.to_dict() == pytest.approx({"g[T.b]": 2}, abs=0.001)
    predicted = res.predict(pd.DataFrame({"time": 0.5, "g": ["a", " "]}))
    np.testing.assert_allclose(predicted, [1, np.nan], atol=0.001)


CHOSEN = ["placebo", "low", "high"]


def in_polars(dtype):
    return lambda rows: pl.DataFrame(with_keys(pl.Series(rows, dtype=dtype)))


def in_chunks(rows):
    chunks = [pa.array(part, pa.string()).dictionary_encode() for part in (rows[:1], rows[1:])]
    return pa.table(with_keys(pa.chunked_array(chunks)))


def from_pandas(rows):
    return pa.Table.from_pandas(pd.DataFrame(with_keys(pd.Categorical(rows, CHOSEN))))


def ordered_in_arrow(rows):
    return pa.table(with_keys(pa.array(pd.Categorical(rows, CHOSEN, ordered=True))))


TABLES = {
    "Polars Categorical": (in_polars(pl.Categorical), sorted(CHOSEN)),
    "Polars Enum": (in_polars(pl.Enum(CHOSEN)), CHOSEN),
    "Arrow dictionary": (in_chunks, sorted(CHOSEN)),
    "ordered Arrow dictionary": (ordered_in_arrow, CHOSEN),
    "Arrow from pandas": (from_pandas, CHOSEN),
}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("rows", [["low", None, "placebo", "high"], ["placebo", "high", "low"]])
def test_levels_are_in_the_chosen_order_or_else_sorted(tmp_path, kind, rows):
    make, levels = TABLES[kind]
    table, parquet, feather = make(rows), tmp_path / "t.parquet", tmp_path / "t.feather"
    if isinstance(table, pl.DataFrame):
        table.write_parquet(parquet)
        table.write_ipc(feather)
    else:
        pq.write_table(table, parquet)
        with pa.ipc.new_stream(feather, table.schema) as stream:
            stream.write_table(table)
    for data in (LongitudinalData(table), *map(LongitudinalData.from_files, (parquet, feather))):
        assert data.sync["g"].cat.categories.tolist() == levels
        assert values(data.sync["g"]) == rows
    assert ("were sorted" in shown(data)) == (levels != CHOSEN)


def test_an_arrow_dictionary_in_pandas_is_sorted_and_may_hold_the_ids():
    column = pa.array(["b", None, "a"]).dictionary_encode(null_encoding="encode")
    column = pd.arrays.ArrowExtensionArray(column)
    frame = LongitudinalData(pd.DataFrame(with_keys(column)).assign(id=column)).sync
    assert frame["g"].cat.categories.tolist() == ["a", "b"]
    assert frame["id"].tolist() == frame["g"].tolist() == ["b", "a"]


def test_levels_that_look_alike_stay_apart_with_a_note():
    sex = ["male", "Male", "female", "male."]
    data = LongitudinalData(pd.DataFrame({"id": range(4), "time": 0, "sex": sex}))
    assert data.sync["sex"].tolist() == sex
    assert "look alike ('Male', 'male', 'male.')" in " ".join(repr(data).split())
