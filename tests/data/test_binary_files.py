import datetime as dt
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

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
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_data(tmp_path, suffix):
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](TABLE.astype({"ID": object, "arm": object}), str(path))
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
