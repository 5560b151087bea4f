import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vcasync import DataError, LongitudinalData, VcasyncWarning

BIG = 2**53


def table(ids):
    return pd.DataFrame({"id": ids, "time": np.linspace(0, 1, len(ids))})


def subjects_of(first, second):
    """Each row's subject in both tables, renumbered in the order of appearance."""
    tables = LongitudinalData(table(first), table(second))._tables
    codes = [t.subject[np.argsort(t.source_row)] for t in tables.timed]
    return pd.factorize(np.concatenate(codes))[0].tolist()


SPELLINGS = [
    list,
    lambda ids: [float(i) for i in ids],
    lambda ids: [str(i) for i in ids],
    lambda ids: [f" {i}\xa0" for i in ids],
    lambda ids: [f"{i:.2f}" for i in ids],
    lambda ids: [f"{i:05}" for i in ids],
    lambda ids: [i if row % 2 else str(i) for row, i in enumerate(ids)],
    lambda ids: pd.Categorical([str(i) for i in ids], [str(i) for i in range(99, -1, -1)]),
    lambda ids: pd.array(ids, "Int32"),
    lambda ids: pd.array([str(i) for i in ids], "string[pyarrow]"),
]


@pytest.mark.parametrize("spell", SPELLINGS)
@settings(max_examples=5)
@given(st.lists(st.integers(0, 12), min_size=2, max_size=8), st.sampled_from(SPELLINGS))
def test_ids_match_however_they_are_stored(spell, ids, other):
    expected = pd.factorize(np.array(ids + ids[::-1]))[0].tolist()
    assert subjects_of(spell(ids), other(ids[::-1])) == expected


@pytest.mark.parametrize(
    "second",
    [[BIG + 1, BIG], [str(BIG + 1), str(BIG)], np.array([BIG + 1, BIG], np.uint64)],
)
def test_integers_past_the_precision_of_floats_stay_apart(second):
    assert subjects_of([BIG, BIG + 1], second) == [0, 1, 1, 0]


def test_large_ids_survive_beside_missing_ones():
    ids = [BIG, None, BIG + 1]
    for frame in (
        table(pd.array(ids, "Int64")),
        table(np.array(ids, object)),
        pl.DataFrame({"id": ids, "time": [0, 1, 2]}),
    ):
        assert LongitudinalData(frame).sync["id"].tolist() == [BIG, BIG + 1]
    assert subjects_of([2**70, 2**70 + 1], [str(2**70 + 1), "1"]) == [0, 1, 1, 2]


@pytest.mark.parametrize("ids", [[1.0, 2.0 * BIG], np.array([1, 2**25], np.float32)])
def test_ids_that_floats_have_rounded_are_refused(ids):
    with pytest.raises(DataError, match="may have merged"):
        LongitudinalData(table(ids))


def test_ids_that_differ_by_zeros_in_one_table_stay_apart():
    assert subjects_of(["007", "7", "08"], ["7", "007", "8"]) == [0, 1, 2, 1, 0, 3]
    assert subjects_of(["1.1", "1.10"], ["1.10", "1.1"]) == [0, 1, 1, 0]
    with pytest.warns(VcasyncWarning, match="leading zeros") as caught:
        assert subjects_of(["007", "7"], [7, 7]) == [0, 1, 1, 1]
    assert "7" not in str(caught[0].message)


def test_the_response_table_spells_the_ids():
    data = LongitudinalData(table(["007", "012"]), table([12, 7]))
    assert data.asynchronous["asynchronous"]["id"].tolist() == ["012", "007"]


def test_missing_ids_are_never_a_subject():
    data = LongitudinalData(table(["a", None, np.nan, "nan", " ", "<NA>", "b"]))
    assert data._tables.ids.tolist() == ["a", "b"]
    assert data._tables.sync.dropped == {"missing id": 5}


def test_tables_with_no_id_in_common_show_ids_from_each():
    with pytest.raises(DataError, match=r"'sync' has '1', '2' and 'asynchronous' has 'S1', 'S2'"):
        LongitudinalData(table([1, 2]), table(["S1", "S2"]))
    with pytest.raises(DataError, match="'sync' and 'baseline' have no id in common"):
        LongitudinalData(table([1, 2]), baseline=table([3]))
