import datetime as dt
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from tests.data.formats import FORMATS, save, shown
from vcasync import DataError, LongitudinalData
from vcasync.data.files import read_table

TABLE = pd.DataFrame(
    {
        "ID": ["007", "007", "7"],
        "Time": [dt.date(2020, 3, 4), dt.date(2020, 3, 14), dt.date(2020, 5, 6)],
        "y": [1.234, np.nan, 5.678],
        "arm": ["a ", "", "b"],
    }
)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", FORMATS)
def test_every_format_gives_the_same_data(tmp_path, suffix):
    path = save(TABLE, tmp_path / f"table.{suffix}")
    data = LongitudinalData.from_files(path, time_unit="days", columns=["y", "arm"])
    expected = {
        "id": ["007", "007", "7"],
        "time": [0.0, 10.0, 0.0],
        "y": TABLE["y"],
        "arm": ["a", np.nan, "b"],
    }
    assert_frame_equal(data.sync, pd.DataFrame(expected), check_dtype=False)


def test_a_workbook_may_have_titles_notes_and_typed_numbers(tmp_path):
    rows = [
        ["Visits"],
        [],
        [None, "id", "time", "y"],
        [None, 1, 1.234, "2,5"],
        [None, 2, 2, "#N/A"],
    ]
    path = workbook(tmp_path / "misnamed.csv", About=[["A study"]], Data=rows)
    data = LongitudinalData.from_files(path)
    np.testing.assert_equal(data.sync.to_numpy(), [[1, 1.234, 2.5], [2, 2, np.nan]])
    assert "sheet 'Data'" in data._tables.notes[0]


def test_only_a_workbooks_text_cells_depend_on_the_decimal_mark(tmp_path):
    path = workbook(tmp_path / "t.xlsx", Data=[["a", "b"], [1.234, "255.188"], ["2,5", 5.678]])
    assert read_table(path).to_numpy().tolist() == [[1.234, 255188], [2.5, 5.678]]
    path = workbook(tmp_path / "t.xlsx", Data=[["a", "b"], [0.5, "255.188"]])
    with pytest.raises(DataError, match="decimal="):
        read_table(path)


def test_a_workbooks_separate_accents_are_joined_as_in_a_text_file(tmp_path):
    path = workbook(tmp_path / "t.xlsx", Data=[["site", "y"], ["Zu\u0308rich", 1]])
    assert read_table(path)["site"].tolist() == ["Z\xfcrich"]


def test_tables_may_be_sheets_of_one_workbook(tmp_path):
    path = workbook(
        tmp_path / "study.xlsx",
        Visits=[["id", "time", "y"], [1, 0, 5]],
        Scans=[["id", "time", "z"], [1, 0, 6]],
    )
    data = LongitudinalData.from_files(path, path, sheet={"sync": "visits", "asynchronous": 2})
    assert (data.sync["y"][0], data.asynchronous["asynchronous"]["z"][0]) == (5, 6)
    with pytest.raises(DataError, match="sheet='Visits'"):
        LongitudinalData.from_files(path)
    with pytest.raises(DataError, match="no sheet 'Labs'"):
        LongitudinalData.from_files(path, sheet="Labs")


def test_parquet_keeps_large_ids_its_index_and_extra_missing_codes(tmp_path):
    ids = pd.array([2**53 + 1, None, 2**53], "Int64")
    frame = pd.DataFrame({"id": ids, "time": [0, 1, 2], "y": [-999, 1, 2]}).set_index("time")
    frame.to_parquet(tmp_path / "t.parquet")
    data = LongitudinalData.from_files(tmp_path / "t.parquet", na_values=[-999])
    assert data.sync["id"].tolist() == [2**53 + 1, 2**53]
    np.testing.assert_equal(data.sync["y"].to_numpy(), [np.nan, 2])


def test_parquet_keeps_what_pandas_stored_and_the_order_of_its_columns(tmp_path):
    frame = pd.DataFrame(
        {
            "id": pd.Categorical(["b", "a"]),
            "arm": pd.Categorical(["x", "y"]),
            "time": pd.PeriodIndex(["2020-01", "2020-03"], freq="M"),
        }
    )
    frame.set_index("id").to_parquet(tmp_path / "t.parquet")
    data = LongitudinalData.from_files(tmp_path / "t.parquet", origin="2020-01-01", time_unit="day")
    assert list(data.sync.to_dict("list").items()) == [
        ("arm", ["x", "y"]),
        ("time", [0, 60]),
        ("id", ["b", "a"]),
    ]


def test_a_column_that_pandas_cannot_hold_stops_only_those_who_use_it(tmp_path):
    odd = pa.array([1, 2]).cast(pa.time64("ns"))
    pq.write_table(pa.table({"id": [1, 2], "odd": odd, "time": [0, 1]}), tmp_path / "t.parquet")
    data = LongitudinalData.from_files(tmp_path / "t.parquet")
    assert data.sync.to_dict("list") == {"id": [1, 2], "time": [0, 1]}
    assert "column 'odd' could not be read, and was left out" in shown(data)
    with pytest.raises(DataError, match="Column 'odd' cannot be read"):
        LongitudinalData.from_files(tmp_path / "t.parquet", columns=["odd"])


def in_encoding(path, word, encoding):
    """A file with `word` as a value and, where the format has them, as a value label."""
    encoded = word.encode(encoding)
    stand_in = "Q" * len(encoded)
    labels = {} if path.suffix == ".xpt" else {"variable_value_labels": {"code": {1: stand_in}}}
    save(pd.DataFrame({"id": [1], "time": 0, "site": stand_in, "code": 1}), path, **labels)
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), encoded))
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
@pytest.mark.parametrize(
    ("word", "encoding"),
    [("Zürich", "latin_1"), ("Москва", "mac_cyrillic"), ("서울", "euc_kr"), ("Łódź", "utf_8")],
)
def test_encodings_go_by_pythons_names(tmp_path, suffix, word, encoding):
    frame = read_table(in_encoding(tmp_path / f"t.{suffix}", word, encoding), encoding=encoding)
    assert frame[["site", "code"]].iloc[0].tolist() == [word, 1 if suffix == "xpt" else word]


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_an_unnamed_encoding_is_western_with_a_note_or_else_asked_for(tmp_path, suffix):
    data = LongitudinalData.from_files(in_encoding(tmp_path / f"t.{suffix}", "µg/l", "cp1252"))
    assert data.sync["site"].tolist() == ["µg/l"]
    assert "cp1252" in shown(data)
    path = in_encoding(tmp_path / f"t.{suffix}", "Москва", "cp1251")
    for encoding, message in [
        (None, "encoding='cp1251'"),
        ("ascii", "not valid ascii"),
        ("klingon", "not a known encoding"),
    ]:
        with pytest.raises(DataError, match=message):
            read_table(path, encoding=encoding)


def test_a_portable_file_needs_no_encoding(tmp_path):
    path = save(pd.DataFrame({"A": ["b"]}), tmp_path / "t.por")
    assert read_table(path, encoding="cp1251").to_dict("list") == {"A": ["b"]}


def test_only_fully_labelled_columns_become_factors(tmp_path):
    frame = pd.DataFrame({"id": [1, 2], "time": [0, 1], "stage": [2, 1], "score": [5, 99]})
    labels = {"stage": {1: "mild", 2: "late"}, "score": {99: "refused"}, "time": {0: "a", 1: "b"}}
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_value_labels=labels)
    data = LongitudinalData.from_files(tmp_path / "t.sav")
    assert data.sync["stage"].tolist() == ["late", "mild"]
    assert data.sync["stage"].cat.categories.tolist() == ["mild", "late"]
    assert data.sync["score"].tolist() == [5, 99]
    assert "refused" in data._tables.notes[0]


def test_ids_that_stata_stored_as_floats_are_refused_once_they_lose_digits(tmp_path):
    frame = pd.DataFrame({"id": np.array([123456789, 123456790], np.float32), "time": [0, 1]})
    frame.to_stata(tmp_path / "t.dta", write_index=False)
    with pytest.raises(DataError, match="may have merged"):
        LongitudinalData.from_files(tmp_path / "t.dta")


@pytest.mark.parametrize(
    ("start", "kind", "module"),
    [
        (b"PK\x03\x04", "Excel", "openpyxl"),
        (b"\xd0\xcf\x11\xe0", "Excel", "xlrd"),
        (b"PAR1", "Parquet", "pyarrow.parquet"),
        (b"ARROW1", "Feather", "pyarrow.feather"),
        (b"<stata_dta>", "Stata", "pyreadstat"),
        (b"$FL2", "SPSS", "pyreadstat"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS", "pyreadstat"),
    ],
)
def test_a_damaged_file_or_a_missing_reader_is_explained(
    tmp_path, monkeypatch, start, kind, module
):
    path = tmp_path / "table"
    path.write_bytes(start + b"cut off")
    with pytest.raises(DataError, match=f"{kind} file .* may be damaged"):
        read_table(path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=f"extra 'files'.*pip install {module.split('.')[0]}$"):
        read_table(path)
