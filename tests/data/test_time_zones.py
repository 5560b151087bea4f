"""Offsets from UTC count only if every date has one, however the dates are held."""

import datetime as dt

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from vcasync import LongitudinalData
from vcasync.data.container import tables_of
from vcasync.data.times import new_times

# New York's clocks went forward between the second and the third of these.
WRITTEN = ["2020-03-07 09:00-05:00", "2020-03-07 21:00-05:00", "2020-03-08 09:00-04:00"]
LOCAL = [text[:16] for text in WRITTEN]
HELD = {
    "text": pd.Series(WRITTEN),
    "category": pd.Series(WRITTEN, dtype="category"),
    "objects": pd.Series(map(dt.datetime.fromisoformat, WRITTEN), dtype=object),
    "zoned": pd.Series(pd.to_datetime(LOCAL).tz_localize("America/New_York")),
    "one offset": pd.Series([f"{text}+09:00" for text in LOCAL]),
    "some offsets": pd.Series([WRITTEN[0], LOCAL[1], WRITTEN[2]]),
}


def clock(time):
    return pd.DataFrame({"id": 1, "time": time})


def hours(data):
    return [table["time"].tolist() for table in (data.sync, *data.asynchronous.values())]


@pytest.mark.parametrize("held", HELD)
def test_beside_times_without_an_offset_all_are_local(held):
    data = LongitudinalData(clock(HELD[held]), clock(LOCAL), time_unit="hours")
    assert hours(data) == [[0, 12, 24]] * 2
    assert "read as local times" in repr(data)
    alone = LongitudinalData(clock(HELD[held]), origin="2020-03-07", time_unit="hours")
    assert hours(alone) == [[9, 21, 33]]


@pytest.mark.parametrize("held", ["text", "category", "objects", "zoned"])
def test_with_an_offset_on_every_time_it_is_the_elapsed_time(held):
    utc = ["2020-03-07T14:00Z", "2020-03-08T02:00Z", "2020-03-08T13:00Z"]
    data = LongitudinalData(clock(HELD[held]), clock(utc), time_unit="hours")
    assert hours(data) == [[0, 12, 23]] * 2


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "dta"])
def test_files_are_read_as_frames_are(tmp_path, suffix):
    visits = clock([*WRITTEN, "", "1900-01-01 23:00-05:00"])
    path = tmp_path / f"visits.{suffix}"
    if suffix == "dta":
        visits.to_stata(path, write_index=False)
    else:
        getattr(visits, f"to_{suffix}".replace("xlsx", "excel"))(path, index=False)
    clock(LOCAL).to_csv(tmp_path / "labs.csv", index=False)
    options = {"time_unit": "hours", "na_values": "1900-01-01"}
    both = LongitudinalData.from_files(path, tmp_path / "labs.csv", **options)
    assert hours(both) == [[0, 12, 24]] * 2
    assert hours(LongitudinalData.from_files(path, **options)) == [[0, 12, 23]]


def test_a_long_table_may_have_offsets_for_some_variables_only():
    frame = clock(WRITTEN * 2 + LOCAL).assign(test=[*"aaabbbccc"], value=1.0)
    data = LongitudinalData.from_long(
        frame, id="id", time="time", variable="test", value="value", sync=[*"ab"], time_unit="hours"
    )
    assert hours(data) == [[0, 12, 24]] * 2


@pytest.mark.parametrize(("labs", "expected"), [(LOCAL, [0, 12, 24]), (WRITTEN, [0, 12, 23])])
def test_new_rows_are_read_as_the_fitted_ones_were(labs, expected):
    entry = pd.DataFrame({"id": [1], "entry": WRITTEN[:1]})
    data = LongitudinalData(clock(WRITTEN), clock(labs), entry, origin="entry", time_unit="hours")
    assert hours(data) == [expected] * 2
    new = clock(WRITTEN).merge(entry)
    assert_allclose(new_times(new, tables_of(data).time_scale, "time"), expected)
