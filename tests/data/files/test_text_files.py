import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from vcasync import DataError, LongitudinalData, VaryingCoefficientModel, VcasyncWarning
from vcasync.data.container import from_tables, tables_of
from vcasync.data.files import read_table
from vcasync.data.numbers import readings

CLEAN = """id,date,y,site
007,2020-01-31,1234.5,Zürich
007,2020-03-04,,Besançon
12,2021-12-01,-0.25,New York
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "12"],
        "date": pd.to_datetime(["2020-01-31", "2020-03-04", "2021-12-01"]),
        "y": [1234.5, np.nan, -0.25],
        "site": ["Zürich", "Besançon", "New York"],
    }
)
HEAD, *BODY = CLEAN.splitlines(keepends=True)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(form):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda found: f"{pd.Timestamp(found[0]):{form}}", CLEAN)


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-0.25", "−0.25"),
    "brackets": CLEAN.replace("-0.25", "(0.25)"),
    "title": "Visits, as exported\n\nExported,2024-05-01\n" + CLEAN,
    "group names": "Subject,Subject,Results,\n" + CLEAN,
    "units": "".join([HEAD, ",,(mg),\n", *BODY]),
    "total": CLEAN + "Total,,1234.25,\n\nSource: the study office\n",
    "header twice": "".join([HEAD, BODY[0], HEAD, *BODY[1:]]),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators in rows": HEAD + "".join(BODY).replace("\n", ",\n"),
    "write.csv": "".join([f'"",{HEAD}', *(f'"{i}",{row}' for i, row in enumerate(BODY, 1))]),
    "write.table": "".join([HEAD, *(f'"{i}",{row}' for i, row in enumerate(BODY, 1))]),
    **{gap: CLEAN.replace(",,", f",{gap},") for gap in ("NA", ".", " ", "#DIV/0!", "-", ".a")},
    **{form: dated(form) for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", '"%B %d, %Y"')},
}


@pytest.fixture
def save(tmp_path):
    def write(content, name="table.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_gives_the_same_table(save, way):
    for hints in ({}, {"columns": ["date", "y"], "ids": ["id"]}):
        assert_frame_equal(read_table(save(SAVED[way]), **hints), EXPECTED, check_dtype=False)


@given(st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=5), st.sampled_from(", '"))
def test_grouped_numbers_are_read_back_under_either_decimal_mark(cents, gap):
    texts = [f"{value / 100:,.2f}".replace(",", gap) for value in cents]
    swapped = [text.translate(str.maketrans(".,", ",.")) for text in texts]
    for mark, spelt in ((".", texts), (",", swapped)):
        assert {k: v.tolist() for k, v in readings(spelt).items()} == {
            mark: [value / 100 for value in cents]
        }


def test_ids_keep_every_digit(save):
    big = 2**53 + 1
    frame = read_table(save(f"a,b,c,d\n{big},{big},1.10,7\n{big + 2},,1.1,007\n"), ids=["c"])
    assert frame.iloc[0].tolist() == [big, str(big), "1.10", "7"]
    data = LongitudinalData.from_files(save(f'id,time\n{big},0\n,1\n"1,001",2\n5.0,3\n'))
    assert data.sync["id"].tolist() == [big, 1001, 5]


def test_words_flags_and_odd_values_keep_their_meaning(save):
    frame = read_table(save("pain;ok;crp\nNone;TRUE;<5\nMild;FALSE;7,5\nNone;TRUE;12\n"))
    assert frame.to_dict("list") == {
        "pain": ["None", "Mild", "None"],
        "ok": [True, False, True],
        "crp": ["<5", "7.5", "12"],
    }


def test_as_text_converts_nothing(save):
    frame = read_table(save('a,b\n 1.50 ,03/04/2020\n"1,234",NA\n'), as_text=True)
    assert frame.fillna("gap").to_numpy().tolist() == [["1.50", "03/04/2020"], ["1,234", "gap"]]


def test_space_separated_files_and_extra_missing_codes(save):
    frame = read_table(save('"id" "y"\n"1" 5  -999\n"2" 6 2.5\n'), na_values=[-999])
    np.testing.assert_equal(frame.to_numpy(), [[5, np.nan], [6, 2.5]])


def test_missing_codes_match_by_value_and_spare_the_id(save):
    path = save("id;a;b;c\n99;99,0;99;9.9e1\n1;0,5;2;99\n")
    for code in (99, 99.0, "99"):
        frame = read_table(path, ids=["id"], na_values=[code])
        np.testing.assert_equal(frame.to_numpy(), [[99, *[np.nan] * 3], [1, 0.5, 2, np.nan]])


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        ("id,v\n1,03/04/2020\n", {"dayfirst": True}, pd.Timestamp("2020-04-03")),
        ("id,v\n1,03/04/2020\n", {"dayfirst": False}, pd.Timestamp("2020-03-04")),
        ("id;v\n1;1.234\n", {"decimal": ","}, 1234),
        ("id;v\n1;1,234\n", {"decimal": ","}, 1.234),
        ('id,v\n1,"1,234"\n', {"decimal": "."}, 1234),
        ('id,v,codes\n1,1.234,"1,2"\n', {"decimal": "."}, 1.234),
        ("id,v\n1,Москва\n".encode("cp1251"), {"encoding": "cp1251"}, "Москва"),
        ("id,v\n1,北京\n".encode("gbk"), {"encoding": "gbk"}, "北京"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(save, content, option, value):
    ((name, setting),) = option.items()
    with pytest.raises(DataError, match=re.escape(f"{name}={setting!r}")):
        read_table(save(content), columns=["v"])
    assert read_table(save(content), columns=["v"], **option)["v"].tolist() == [value]


def test_other_columns_settle_the_decimal_mark_and_unused_ones_need_not(save):
    assert read_table(save("a;b\n1.234;0,5\n")).iloc[0].tolist() == [1234, 0.5]
    assert read_table(save("a,b\n1.234,5\n")).iloc[0].tolist() == [1.234, 5]
    frame = read_table(save("a;b;c\n1.234;03/04/2020;5\n"), columns=["c"])
    assert frame.iloc[0].tolist() == ["1.234", "03/04/2020", 5]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "file is empty"),
        (",,\n,,\n", {}, "file is empty"),
        ("id,time\n", {}, "'sync' is empty"),
        ("id,time,y\n1,0,5\n1,1,6,5\n", {}, "Row 3 has 4 fields"),
        ("id,time,y\n1,0,5,1\n2,1,6,5\n", {}, "Row 2 has 4 fields"),
        ('id,time,y\n1,0,"a\n2,1,b\n3,1,"c\n', {}, "quotation mark in row 2"),
        pytest.param("id,time\n1," + "," * 9_999 + "\n" * 9_999, {}, "Row 2 has 10,001", id="wide"),
        ("id,time,time\n1,0,1\n", {}, "2 columns named 'time'"),
        ("id,time\n1.23457E+15,0\n", {}, "rounded away"),
        ("id,time\n1,2020-01-01\n1,soon\n", {}, "'soon'"),
        ("1,0,5\n2,1,6\n", {}, "no column 'id'"),
        ("<html><table>", {}, "not a table"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01\x02", {"encoding": "latin-1"}, "not a table"),
        (b"\x1f\x8b\x08 cut off", {}, "Cannot read"),
        (CLEAN.encode() + b"13,2020-01-01,1,\xe9\n", {}, "Line 5 is not valid UTF-8"),
        (CLEAN, {"encoding": "ascii"}, "Line 2 is not valid ascii"),
        (CLEAN, {"encoding": "klingon"}, "not a known encoding"),
        (CLEAN, {"decimal": ";"}, "Choose from '.', ','"),
        (CLEAN, {"dayfirst": "yes"}, "Choose from True, False"),
        (CLEAN, {"separator": "tab"}, "one character"),
        (CLEAN, {"decimal": {"scans": ","}}, "the tables are 'sync'"),
    ],
)
def test_broken_files_are_explained(save, content, options, message):
    with pytest.raises(DataError, match=message):
        LongitudinalData.from_files(save(content), **options)


def test_what_is_not_a_file_is_explained(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(DataError, match="Cannot read"):
            LongitudinalData.from_files(path)
    with pytest.raises(DataError, match="not DataFrame"):
        LongitudinalData.from_files(EXPECTED)


def test_headers_match_in_any_letter_case_unless_a_table_has_the_exact_name(save):
    sync = save(" ID ,Time,mmse ,x\n1,0,29,1\n2,1,30,2\n")
    scans = save("id,TIME,Fa,X\n1,0,0.5,1\n2,1,0.25,2\n", "scans.csv")
    hinted = LongitudinalData.from_files(sync, {"dti": scans}, columns=["MMSE", "FA", "x"])
    later = from_tables(
        tables_of(LongitudinalData.from_files(sync, {"dti": scans}), ["MMSE", "FA", "x"])
    )
    for data in (hinted, later):
        assert list(data.sync) == ["id", "time", "MMSE", "x"]
        assert list(data.asynchronous["dti"]) == ["id", "time", "FA", "X"]


def test_options_apply_by_table(save):
    data = LongitudinalData.from_files(
        save("id,time\n1,03/04/2020\n"),
        save("id,time\n1,04/03/2020\n", "scans.csv"),
        save("id;ENTRY\n1;2020-04-01\n", "subjects.csv"),
        dayfirst={"sync": True, "asynchronous": False},
        origin="entry",
        time_unit="days",
    )
    assert data.describe()["last_time"].tolist()[:2] == [2, 2]


def test_whatever_is_skipped_or_assumed_is_noted(save):
    rows = "".join(f"{i},1/{i + 13}/20,{i}.5 kg,Zürich\n" for i in range(12))
    text = f"Title\nid,time,y,site\n,(date),,\n{rows}13,1/1/20\nTotal,,72,\n"
    data = LongitudinalData.from_files(save(text.encode("cp1252")))
    assert data.sync["y"].tolist()[:2] == [0.5, 1.5]
    (note,) = data._tables.notes
    for phrase in ("cp1252", "in row 2", "row 3 was", "row 16 lacked", "row 17", "'kg'", "2020"):
        assert phrase in note


def test_a_spreadsheets_day_numbers_get_a_warning(save):
    path = save("id,time\n1,43831\n1,43900\n")
    with pytest.warns(VcasyncWarning, match="day numbers"):
        LongitudinalData.from_files(path)
    assert LongitudinalData.from_files(path, time_unit="days").sync["time"][0] == 43831


def test_a_long_file_is_read_whole(save):
    frame = pd.DataFrame({"id": range(1_203), "y": np.random.default_rng(0).normal(size=1_203)})
    assert_frame_equal(read_table(save(frame.to_csv() + "\n" * 600)), frame, check_exact=True)


def test_messy_files_give_the_fit_of_clean_frames(save, reference_frames):
    paths = [
        save("Export\n\n" + frame.rename(columns=str.upper).to_csv(sep=";", decimal=","), name)
        for frame, name in zip(reference_frames, ("a.csv", "b.csv"), strict=True)
    ]
    clean, messy = (
        VaryingCoefficientModel("y ~ tv(x1) + tv(async(z1))", data).fit(
            bandwidth=0.2, grid=[0.3, 0.7], n_boot=100
        )
        for data in (LongitudinalData(*reference_frames), LongitudinalData.from_files(*paths))
    )
    assert messy.curves.equals(clean.curves)
    assert "the header is in row 3" in " ".join(messy.summary().as_text().split())
