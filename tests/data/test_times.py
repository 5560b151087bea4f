import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.data.formats import FORMATS, days, save
from vcasync import DataError, LongitudinalData, VcasyncWarning
from vcasync.data.dates import DateProblem, parse_dates
from vcasync.data.times import new_times

DATES = pd.Series(pd.to_datetime(["2020-01-11", "2020-01-01", "2020-02-20"]))
VISITS = pd.DataFrame({"id": [1, 1, 2], "time": DATES})
SCANS = pd.DataFrame(
    {"id": [1, 2, 3], "time": pd.to_datetime(["2019-12-30", "2020-03-01", "2020-01-01"])}
)
ENTRY = pd.DataFrame({"id": [2, 1, 3], "entry": ["2020-02-19", "2019-12-31", None]})


def times(data):
    return [table["time"].tolist() for table in (data.sync, *data.asynchronous.values())]


@pytest.mark.parametrize("time", [[-3, 0, 700], [2001.5, 2002.25, 2010], [1.6e9, 1.6e9 + 1, 1.7e9]])
def test_numeric_time_is_never_converted(time):
    for unit in (None, "days"):
        assert times(LongitudinalData(VISITS.assign(time=time), time_unit=unit)) == [time]


def test_dates_count_from_the_first_response_visit_in_years():
    data = LongitudinalData(VISITS, SCANS)
    assert_allclose(np.concatenate(times(data)), np.array([10, 0, 0, -2, 10]) / 365.25)
    assert data._tables.time_scale.label == "years since first visit"
    dropped = data._tables.clocks["asynchronous"].dropped
    assert dropped == {"no response visit to count time from": 1}


def test_dates_count_from_a_baseline_column():
    data = LongitudinalData(VISITS, SCANS, ENTRY, origin="entry", time_unit="days")
    assert times(data) == [[11, 1, 1], [-1, 11]]
    assert data._tables.clocks["asynchronous"].dropped == {"no origin to count time from": 1}
    assert "days since each subject's 'entry'" in repr(data)


@pytest.mark.parametrize(
    "origin",
    ["2020-01-01", dt.date(2020, 1, 1), pd.Timestamp("2020-01-01"), np.datetime64("2020-01-01")],
)
def test_dates_count_from_a_date(origin):
    data = LongitudinalData(VISITS, SCANS, origin=origin, time_unit="day")
    assert times(data) == [[10, 0, 50], [-2, 60, 0]]
    assert data._tables.time_scale.description == "Time is in days since 2020-01-01."


@pytest.mark.parametrize(
    "dates",
    [
        DATES.astype("datetime64[s]"),
        DATES.astype("timestamp[ms][pyarrow]"),
        DATES.dt.date.astype("date32[pyarrow]"),
        DATES.dt.date,
        DATES.dt.to_period("D"),
        DATES.dt.tz_localize("Asia/Tokyo"),
        DATES.astype("category"),
        DATES.astype(str),
        DATES.dt.strftime("%d %b %Y"),
        DATES.dt.strftime("%m/%d/%Y"),
    ],
)
def test_dates_may_be_stored_in_any_way(dates):
    data = LongitudinalData(VISITS.assign(time=dates), SCANS, time_unit="days")
    assert times(data) == [[10, 0, 0], [-2, 10]]


def test_polars_dates_and_missing_dates():
    frame = pl.DataFrame(
        {"id": [1, 1, 1], "time": [dt.date(2020, 1, 1), None, dt.date(2020, 1, 8)]}
    )
    data = LongitudinalData(frame, time_unit="weeks")
    assert times(data) == [[0, 1]]
    assert data._tables.sync.dropped == {"missing time": 1}


def test_time_zones_are_compared_as_instants():
    here = VISITS.assign(time=DATES.dt.tz_localize("America/New_York"))
    there = here.assign(time=here["time"].dt.tz_convert("Asia/Tokyo"))
    assert times(LongitudinalData(here, there, time_unit="hours")) == [[240, 0, 0]] * 2


def test_durations_keep_their_own_zero():
    spans = pd.Series(pd.to_timedelta([-730.5, 365.25, 1461], unit="D"))
    for column in (spans, spans.astype(object), spans.astype(str)):
        assert times(LongitudinalData(VISITS.assign(time=column))) == [[-2, 1, 4]]
    assert times(LongitudinalData(VISITS.assign(time=spans), time_unit="months")) == [[-24, 12, 48]]


def test_a_numeric_origin_column_is_subtracted():
    entry = pd.DataFrame({"id": [1, 2], "age": [60, 70]})
    data = LongitudinalData(VISITS.assign(time=[61, 60, 75]), baseline=entry, origin="age")
    assert times(data) == [[1, 0, 5]]


def test_dates_written_as_one_number_get_a_warning():
    with pytest.warns(VcasyncWarning, match="YYYYMMDD"):
        LongitudinalData(VISITS.assign(time=[20200111, 20200101, 20200220]))


def monthly(*more):
    """Five years of visits, and some more dates."""
    dates = days(*pd.date_range("2015-01-01", periods=60, freq="MS").strftime("%Y-%m-%d"), *more)
    return pd.DataFrame({"id": range(len(dates)), "time": dates})


@pytest.mark.parametrize("date", ["0001-01-01", "1900-01-01", "2000-01-01", "2051-03-04"])
def test_a_date_far_from_all_others_is_named_even_if_most_rows_have_it(date):
    with pytest.warns(VcasyncWarning, match=f"others: {date} .100 rows of 'asynchronous'"):
        LongitudinalData(monthly(), monthly(*[date] * 100))


@pytest.mark.parametrize("suffix", FORMATS)
def test_placeholders_are_named_in_every_format_and_the_advice_works(tmp_path, suffix):
    path = save(monthly("1960-01-01", "9999-12-31"), tmp_path / f"t.{suffix}")
    with pytest.warns(VcasyncWarning, match="1960-01-01, 9999-12-31 .*na_values='1960-01-01'"):
        assert len(LongitudinalData.from_files(path).sync) == 62
    assert len(LongitudinalData.from_files(path, na_values=["1960-01-01", "9999-12-31"]).sync) == 60


def test_a_placeholder_is_named_among_few_dates_and_among_origins():
    with pytest.warns(VcasyncWarning, match="others: 1970-01-01 .1 row of 'sync'"):
        LongitudinalData(VISITS.assign(time=["2020-01-01", "1970-01-01", "2020-01-01"]))
    entry = ENTRY.assign(entry=["2020-01-01", "1899-12-30", "2019-01-01"])
    with pytest.warns(VcasyncWarning, match="1899-12-30 .1 row of the baseline column 'entry'"):
        LongitudinalData(VISITS, baseline=entry, origin="entry")


def test_a_second_wave_and_dates_of_birth_are_no_placeholders():
    visits = monthly(*(f"2035-{month:02}-01" for month in range(1, 13)))
    born = visits.assign(born=pd.date_range("1930-01-01", periods=72, freq="200D"))
    assert "Warning" not in repr(
        LongitudinalData(visits, None, born[["id", "born"]], origin="born")
    )


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        ([0, 1, 2], {"asynchronous": SCANS}, "numbers in table 'sync' and in dates"),
        (DATES - DATES[0], {"asynchronous": SCANS}, "durations in table 'sync' and in dates"),
        ([0, np.inf, 2], {}, "'time' of table 'sync' is infinite in row 1"),
        ([1e308, -1e308, 2], {}, "infinite in row 0, .*or nearly so"),
        (["\u0661 day", "2 days", None], {}, "must be numbers, dates or durations"),
        (["0", "m06", "12"], {}, "holds 'm06'"),
        ([True, False, True], {}, "must be numbers, dates or durations"),
        (["03/04/2020", "05/06/2020", None], {}, "dayfirst=True"),
        (["2020-01-01", "2020-02-30", None], {}, "'2020-02-30'"),
        ([0, 1, 2], {"origin": "2020-01-01"}, "already in numbers"),
        ([0, 1, 2], {"origin": "entry", "baseline": ENTRY}, "of one kind"),
        (DATES, {"origin": "entyr", "baseline": ENTRY}, "Did you mean 'entry'"),
        (DATES, {"origin": "03/04/2020"}, "YYYY-MM-DD"),
        (DATES, {"origin": 2020}, "baseline column or a date"),
    ],
)
def test_unusable_times_are_explained(time, options, message):
    with pytest.raises(DataError, match=message):
        LongitudinalData(VISITS.assign(time=time), **options)


def test_new_rows_are_put_on_the_scale_of_the_fit():
    def scale(**options):
        return LongitudinalData(VISITS, None, ENTRY, time_unit="days", **options)._tables.time_scale

    new = pd.DataFrame({"time": pd.to_datetime(["2020-01-04", None])})
    assert_allclose(new_times(new, scale(origin="2020-01-01"), "time"), [3, np.nan])
    with_entry = new.assign(entry="2020-01-03")
    assert_allclose(new_times(with_entry, scale(origin="entry"), "time"), [1, np.nan])
    assert_allclose(new_times(new.assign(time=[2, 5]), scale(), "time"), [2, 5])
    assert_allclose(new_times(new.assign(time=pd.Timedelta(hours=36)), scale(), "time"), 1.5)
    with pytest.raises(DataError, match="add the column 'entry'"):
        new_times(new, scale(origin="entry"), "time")
    with pytest.raises(DataError, match=r"as numbers \(days since first visit\)"):
        new_times(new, scale(), "time")
    with pytest.raises(DataError, match="the model's time did not"):
        new_times(new, LongitudinalData(VISITS.assign(time=[0, 1, 2]))._tables.time_scale, "time")
    with pytest.raises(DataError, match="no column 'day'"):
        new_times(new, scale(), "day")


@given(st.lists(st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1)), max_size=4))
def test_written_dates_are_read_back(moments):
    moments = [moment.replace(microsecond=0) for moment in moments] + [dt.datetime(2020, 1, 31)]
    for form in (
        "%Y-%m-%dT%H:%M:%S",
        "%Y/%m/%d %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d%b%Y:%H:%M:%S",
        "%A, %B %d, %Y %H:%M:%S",
    ):
        assert parse_dates([moment.strftime(form) for moment in moments]).values.tolist() == moments


def test_offsets_and_short_years_are_read():
    zoned = parse_dates(["2020-01-01T01:00+01:00", "2020-01-01 00:00:00Z"]).values
    assert zoned[0] == zoned[1] == pd.Timestamp("2020-01-01", tz="UTC")
    short = parse_dates(["1/31/20", "1/2/65"])
    assert short.values.tolist() == [dt.datetime(2020, 1, 31), dt.datetime(1965, 1, 2)]
    assert short.short_years


@pytest.mark.parametrize(
    ("texts", "dayfirst", "message"),
    [
        (["13/01/2020", "01/13/2020"], None, "no one order"),
        (["13/01/2020"], False, "rules out"),
        (["20/03/04"], None, "with the day or with the year"),
        (["2020-04-03", "13/04/2020"], None, "mixes dates"),
        (["2020-04-03", "unknown"], None, "'unknown', which is not a date"),
    ],
)
def test_dates_are_never_guessed(texts, dayfirst, message):
    with pytest.raises(DateProblem, match=message):
        parse_dates(texts, dayfirst)
