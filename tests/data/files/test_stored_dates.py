"""Dates that Stata, SAS and SPSS keep as numbers under a display format."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from tests.data.formats import save, shown, values
from vcasync import DataError, LongitudinalData
from vcasync.data.files import read_table

DAY, MOMENT = dt.datetime(2021, 10, 1), dt.datetime(2021, 10, 1, 13, 30, 15, 250_000)
SINCE_1960, SINCE_1582 = MOMENT - dt.datetime(1960, 1, 1), MOMENT - dt.datetime(1582, 10, 14)
SAS_DAYS = "DATE9. date11. MONYY7. YYMMDDN8. WORDDATE. YYQ6. JULIAN7. NLDATE20. E8601DA10. YEAR4."
SAS_SECONDS = "DATETIME22.3 DTDATE9. DTMONYY7. E8601DN10. E8601DZ25. B8601DT19. NLDATM30. TOD8."
CASES = [
    ("dta", "%td %tdDD/NN/CCYY %-tdMon_dd,_CCYY %dD_m_Y %d", SINCE_1960.days, DAY),
    ("dta", "%tc %tcDDmonCCYY_HH:MM %tcHH:MM %-tC", SINCE_1960.total_seconds() * 1000, MOMENT),
    ("dta", "%tm %tmMon_CCYY", 61 * 12 + 9, DAY),
    ("dta", "%tq", 61 * 4 + 3, DAY),
    ("dta", "%tw", 61 * 52 + 39, DAY),
    ("dta", "%th", -1, dt.datetime(1959, 7, 1)),
    ("dta", "%ty %tg %9.0g %10.2fc", 2021, 2021),
    ("xpt", SAS_DAYS + " EURDFDD10.", SINCE_1960.days, DAY),
    ("xpt", SAS_SECONDS, SINCE_1960.total_seconds(), MOMENT),
    ("xpt", "TIME8. HHMM5. TOD8.", 90_000, dt.timedelta(hours=25)),
    ("xpt", "BEST12. DOLLAR8. DATEGRP. YEARS.", 2021, 2021),
    ("sav", "ADATE10 EDATE8 JDATE7 MOYR8 QYR6 WKYR10 YMDHMS19", SINCE_1582.total_seconds(), MOMENT),
    ("sav", "TIME8 DTIME12", 90_000, dt.timedelta(hours=25)),
    ("sav", "WKDAY3 MONTH3 F8.2", 3, 3),
]


@pytest.mark.parametrize(("suffix", "displays", "number", "expected"), CASES)
def test_the_display_format_says_what_a_number_counts(tmp_path, suffix, displays, number, expected):
    formats = {f"v{i}": display for i, display in enumerate(displays.split())}
    frame = pd.DataFrame(dict.fromkeys(formats, (number, np.nan)))
    path = save(frame.assign(row=1), tmp_path / f"t.{suffix}", variable_format=formats)
    table = read_table(path)
    found = {display: values(table[name]) for name, display in formats.items()}
    assert found == {display: [expected, None] for display in formats.values()}


def test_whole_numbers_with_gaps_are_dates_and_periods_are_noted(tmp_path):
    frame = pd.DataFrame({"id": 1, "time": pd.array([720, None, 722], "Int32")})
    frame.to_stata(tmp_path / "t.dta", write_index=False)
    stored = (tmp_path / "t.dta").read_bytes()
    (tmp_path / "t.dta").write_bytes(stored.replace(b"%12.0g", b"%tm\0\0\0"))
    data = LongitudinalData.from_files(tmp_path / "t.dta", origin="2020-01-01", time_unit="days")
    assert data.sync["time"].tolist() == [0, 60]
    assert "each month of column 'time' was read as its first day" in shown(data)


@pytest.mark.parametrize(
    ("suffix", "display", "odd"),
    [("dta", "%td", 1e30), ("dta", "%tm", -1e6), ("xpt", "DATE9.", 1.7e9), ("sav", "DATE11", 1e15)],
)
def test_an_impossible_date_stops_only_those_who_use_it(tmp_path, suffix, display, odd):
    frame = pd.DataFrame({"id": 1, "time": [0, 1], "entered": [odd, 5]})
    path = save(frame, tmp_path / f"t.{suffix}", variable_format={"entered": display})
    data = LongitudinalData.from_files(path)
    assert data.sync["entered"].tolist() == pytest.approx([odd, 5])
    assert "which is no date, so it keeps its numbers" in shown(data)
    with pytest.raises(DataError, match=r"'entered' has a date format, but holds .* na_values="):
        LongitudinalData.from_files(path, time="entered")


def test_text_under_a_date_format_stays_text(tmp_path):
    frame = pd.DataFrame({"note": ["soon"]})
    path = save(frame, tmp_path / "t.xpt", variable_format={"note": "DATE9."})
    assert read_table(path)["note"].tolist() == ["soon"]
