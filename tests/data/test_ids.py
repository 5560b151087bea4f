import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.data.formats import FORMATS, save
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


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (["99999", "1e+05", "100001"], [99_999, 100_000, 100_001]),
        (["999999", "1e+06", "2e+05"], [999_999, 1_000_000, 200_000]),
        (["1.2e+07", "12000001", "7"], [12_000_000, 12_000_001, 7]),
        (["1.23456E+05", "1,01E+02", "7.0000e+00"], [123_456, 101, 7]),
        (["1,001", "12\xa0345", "1'234'567"], [1_001, 12_345, 1_234_567]),
        (["1", "1.000", "1.001"], [1, 1_000, 1_001]),
        (["1.000", "2.000", "3.000"], [1, 2, 3]),
        (["7,0", "8,00", "1001,000"], [7, 8, 1_001]),
        (["1.10", "1,2", "2.010"], [1.1, 1.2, 2.01]),
        (["1.1", "1.2", "1.5"], np.array([1.1, 1.2, 1.5], np.float32)),
        (["A\xa01", "A  2", "A3"], ["A 1", "A 2", "A3"]),
    ],
)
def test_ids_that_a_program_reformatted_are_matched(tmp_path, written, meant):
    assert subjects_of(written, meant[::-1]) == [0, 1, 2, 2, 1, 0]
    data = LongitudinalData.from_files(
        save(table(written), tmp_path / "a.csv"), save(table(meant), tmp_path / "b.parquet")
    )
    assert data.describe()["with_response"].tolist() == [3, 3]


@pytest.mark.parametrize("suffix", FORMATS)
def test_an_id_that_was_shortened_is_refused_in_every_format(tmp_path, suffix):
    path = save(table(["A1", "1.23457E+11"]), tmp_path / f"t.{suffix}")
    with pytest.raises(DataError, match=r"'sync' has ids such as '1.23457E\+11'"):
        LongitudinalData.from_files(path)


LONG = [1_234_567_890_123_401 + i for i in range(60)]
SINGLE = [40_000_001 + i for i in range(60)]
FAMILIES = [f"{family}.{member}" for family in range(1, 9) for member in range(1, 11)]


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (["1.23e+08", "1.24e+08"], [123_000_000], r"'1.23e\+08'"),
        (["123456789012", "1E+11"], [1], r"'1E\+11'"),
        (["1.2345678901234568e+17"], [1], r"'1.2345678901234568e\+17'"),
        (LONG, [i // 10 * 10 for i in LONG], f"{LONG[0]} of table 'sync' .* {LONG[0] - 1}"),
        (
            [10 * i + 1 for i in LONG],
            [f"{10.0 * i:.1f}" for i in LONG],
            r"id \d{16}1 of table 'sync'",
        ),
        ([int(np.float32(i)) for i in SINGLE], SINGLE, "40000001 of table 'asynchronous'"),
        (["1.1", "1.10", "1.2"], [1.1, 1.2], "'1.10' .* '1.1'"),
        (FAMILIES, [str(float(i)) for i in FAMILIES], "'1.10' .* '1.1'"),
        (["12E3", "12F3"], ["12000", "12F3"], "'12E3' .* '12000'"),
    ],
)
def test_ids_that_lost_digits_are_refused_by_name(first, second, named):
    with pytest.raises(DataError, match=named):
        LongitudinalData(table(first), table(second))


def test_ids_that_only_look_reformatted_are_left_alone():
    for ids in (["12E3", "12000", "1E5"], ["1.001", "1.010", "2.001"], SINGLE[:3], LONG[8:11]):
        assert subjects_of(ids, ids[::-1]) == [0, 1, 2, 2, 1, 0]
    assert subjects_of(SINGLE[2:5], [SINGLE[3]] * 2) == [0, 1, 2, 1, 1]
    assert LongitudinalData(table(["12 345"])).sync["id"].tolist() == ["12 345"]


def test_ids_that_may_have_lost_digits_get_a_warning_that_shows_none():
    with pytest.warns(VcasyncWarning, match=r"^\D*fifteenth digit\D*$"):
        LongitudinalData(table([i // 10 * 10 for i in LONG]))
    with pytest.warns(VcasyncWarning, match=r"^\D*end of their decimals\D*$"):
        assert subjects_of(["1.1", "1.10"], ["1.1", "1.1"]) == [0, 1, 0, 0]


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
