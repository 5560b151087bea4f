"""`na_values`, and text that only looks missing, in every format."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from tests.data.formats import FORMATS, LABELLED, TYPED, days, save, shown, values
from vcasync import LongitudinalData


@pytest.fixture
def read(tmp_path):
    def run(suffix, columns, writing=(), **options):
        frame = pd.DataFrame({"id": [1, 2, 3], "time": [5, 6, 7], **columns})
        path = save(frame, tmp_path / f"t.{suffix}", **dict(writing))
        return LongitudinalData.from_files(path, columns=list(columns), **options)

    return run


@pytest.mark.parametrize("suffix", FORMATS)
def test_codes_have_one_effect_in_every_format(read, suffix):
    columns = {
        "y": [1.5, -99.0, 0.0],
        "arm": ["a", "refused", "-99.0"],
        "seen": days("1901-01-01", "2020-03-04", "9999-12-31"),
    }
    data = read(suffix, columns, na_values=[-99, "refused", dt.date(1901, 1, 1), "31/12/9999"])
    assert values(data.sync["y"]) == [1.5, None, 0]
    assert values(data.sync["arm"]) == ["a", None, None]
    assert values(data.sync["seen"]) == [None, pd.Timestamp("2020-03-04"), None]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("code", "kept"),
    [
        ("1900-01-01", [False, False, True]),
        (pd.Timestamp("1900-01-01"), [False, False, True]),
        (np.datetime64("1900-01-01T08:30"), [True, False, True]),
    ],
)
def test_a_date_code_stands_for_its_whole_day_unless_it_has_a_time(read, suffix, code, kept):
    seen = pd.to_datetime(["1900-01-01 00:00", "1900-01-01 08:30", "2020-01-01 08:30"])
    assert read(suffix, {"seen": seen}, na_values=code).sync["seen"].notna().tolist() == kept


def test_a_date_code_matches_another_spelling(read):
    columns = {"seen": ["01JAN1900", "04MAR2020", "-9.0"]}
    data = read("csv", columns, na_values=["1900-01-01", -9])
    assert values(data.sync["seen"]) == [None, pd.Timestamp("2020-03-04"), None]


@pytest.mark.parametrize("suffix", LABELLED)
@pytest.mark.parametrize("code", [-9, "refused"])
def test_a_labelled_code_is_missing_by_its_number_or_its_label(read, suffix, code):
    labels = {"smoker": {-9: "refused", 0: "no", 1: "yes"}, "age": {-9: "refused"}}
    columns = {"smoker": [1, -9, 0], "age": [-9, 70, 71]}
    data = read(suffix, columns, {"variable_value_labels": labels}, na_values=[code])
    assert values(data.sync["smoker"]) == ["yes", None, "no"]
    assert data.sync["smoker"].cat.categories.tolist() == ["no", "yes"]
    assert values(data.sync["age"]) == [None, 70, 71]
    assert "na_values removed -9 = 'refused'" in shown(data)


def test_a_number_in_a_date_column_is_missing_and_named_as_a_date(read):
    writing = {"variable_format": {"seen": "%td"}}
    data = read("dta", {"seen": [-1.0, 366.0, 99999999.0]}, writing, na_values=[-1, 99999999])
    assert values(data.sync["seen"]) == [None, pd.Timestamp("1961-01-01"), None]
    assert "1959-12-31" in shown(data)


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_codes_reach_categories_and_single_floats_but_not_flags(read, suffix):
    columns = {
        "arm": pd.Categorical(["b", "?", "a"], ["?", "b", "a"]),
        "y": np.array([-99.9, 1, 2], np.float32),
        "flag": [True, False, True],
        "list": [[0], [1], []],
    }
    frame = read(suffix, columns, na_values=["?", -99.9, 0]).sync
    assert values(frame["arm"]) == ["b", None, "a"]
    assert frame["arm"].cat.categories.tolist() == ["b", "a"]
    assert values(frame["y"]) == [None, 1, 2]
    assert frame["flag"].tolist() == [True, False, True]


def test_a_code_matches_a_stata_float(tmp_path):
    frame = pd.DataFrame({"id": 1, "time": [0, 1], "y": np.array([-99.9, 2], np.float32)})
    frame.to_stata(tmp_path / "t.dta", write_index=False)
    data = LongitudinalData.from_files(tmp_path / "t.dta", na_values=[-99.9])
    assert values(data.sync["y"]) == [None, 2]


@pytest.mark.parametrize("suffix", TYPED)
def test_text_is_a_value_in_a_format_with_missing_values_of_its_own(read, suffix):
    columns = {"region": ["NA", "", "null"], "falls": ["None", "1", "2"]}
    data = read(suffix, columns)
    assert values(data.sync["region"]) == ["NA", None, "null"]
    assert values(data.sync["falls"]) == ["None", "1", "2"]
    name = "REGION" if suffix == "por" else "region"
    assert f"kept as a value ('NA', 'null' in {name!r}), which na_values='NA'" in shown(data)
    assert values(read(suffix, columns, na_values="NA").sync["region"]) == [None, None, "null"]


def test_na_is_no_date_and_no_time_even_in_such_a_format(read):
    data = read("parquet", {"time": ["0", "1", "NA"], "seen": ["NA", "2020-03-04", "NA"]})
    assert values(data.sync["seen"]) == [None, pd.Timestamp("2020-03-04")]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_text_taken_for_a_gap_is_named_and_can_be_kept(read, suffix):
    columns = {"region": ["NA", "", "EU"], "falls": ["None", "1", "2"], "y": ["NA", "1", "2"]}
    data = read(suffix, columns)
    assert data.sync.iloc[0, 2:].isna().all()
    assert "missing ('NA' in 'region', 'None' in 'falls'), which verbatim='region'" in shown(data)
    kept = read(suffix, columns, verbatim=["region", "falls"])
    assert values(kept.sync["region"]) == ["NA", None, "EU"]
    assert values(kept.sync["falls"]) == ["None", "1", "2"]
    assert values(kept.sync["y"]) == [None, 1, 2]
    for quiet in (kept, read(suffix, columns, na_values=["NA", "None"])):
        assert "read as missing" not in shown(quiet)


def test_a_first_row_of_none_is_not_a_row_of_units(tmp_path):
    (tmp_path / "visits.csv").write_text("id,time\nP1,0\n")
    (tmp_path / "subjects.csv").write_text("id,falls,drugs\nP1,None,None\nP2,1,2\nP3,2,1\n")
    data = LongitudinalData.from_files(
        tmp_path / "visits.csv", baseline=tmp_path / "subjects.csv", verbatim={"baseline": "falls"}
    )
    assert data.baseline["falls"].tolist() == ["None", "1", "2"]
