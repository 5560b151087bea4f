"""Convert the numbers that Stata, SAS and SPSS store for dates, going by their display format."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from vcasync.support.arrays import FloatArray

_DAY = 86_400.0
_YEAR = 365.25 * _DAY
_FIRST = np.datetime64("0001-01-01", "us")
_END = np.datetime64("10000-01-01", "us")


class Calendar(NamedTuple):
    """What a stored number counts."""

    zero: str | None  # the date that 0 stands for; None for a duration
    seconds: float  # in one unit; for a period, on average
    period: str | None = None


_PERIODS = {"week": 52, "month": 12, "quarter": 4, "half-year": 2}  # in a year of Stata's
_DAYS = Calendar("1960-01-01", _DAY)
_SECONDS = Calendar("1960-01-01", 1.0)
_DURATION = Calendar(None, 1.0)

# Stata's %ty is not here: its numbers are calendar years already.
_STATA = {
    r"%-?t?d.*": _DAYS,
    r"%-?t[cC].*": Calendar("1960-01-01", 0.001),
    **{
        rf"%-?t{period[0]}.*": Calendar("1960-01-01", _YEAR / count, period)
        for period, count in _PERIODS.items()
    },
}
_SPSS = {
    r"[AEJS]?DATE|[QW]K?YR|MOYR|DATETIME|YMDHMS": Calendar("1582-10-14", 1.0),
    r"D?TIME": _DURATION,
}
_LANGUAGE = "(?:EUR|AFR|CAT|CRO|CSY|DAN|DES|DEU|ENG|ESP|FIN|FRA|FRS|HUN|ITA|MAC|NLD|NOR|POL|PTG"
_LANGUAGE += "|RUS|SLO|SVE)"
_SAS_CLOCKS = "TOD|TIMEAMPM"  # these show a time of day, or that part of a date and time
_SAS = {
    r"DATE|DAY|DOWNAME|HE?B?DATE|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|PDJUL[GI]|QTRR?"
    r"|(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|YYMON|YYQZ|(?:YY)?WEEK[UVW]|WEEKDAY|YEAR"
    r"|(?:WEEK|WORD)DAT[EX]|NLDATE[A-Z]*|(?:[BE]|IS|ND)8601DA"
    rf"|{_LANGUAGE}DF(?:DD|DE|DN|DWN|MN|MY|WDX|WKX)": _DAYS,
    r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)|NLDATM[A-Z]*"
    rf"|(?:[BE]|IS|ND)8601(?:D[NTXZ]|LX)|{_LANGUAGE}DFDT": _SECONDS,
    rf"TIME|HHMM|{_SAS_CLOCKS}|(?:[BE]|IS)8601TM": _DURATION,
}
_BY_FORMAT = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "xport": _SAS, "sas7bdat": _SAS}


def calendar_of(format: str, display: str, values: FloatArray) -> Calendar | None:
    """What the `values` of a column count, if its `display` format is one for dates or times."""
    name = display if format == "dta" else display.upper().rstrip("0123456789. ")
    if re.fullmatch(_SAS_CLOCKS, name) and (np.abs(values) > _YEAR).any():
        return _SECONDS
    for pattern, calendar in _BY_FORMAT[format].items():
        if re.fullmatch(pattern, name):
            return calendar
    return None


def _period_starts(counts: FloatArray, period: str) -> FloatArray:
    """The days from 1960 to the start of each period. A year's last week takes its spare days."""
    year, part = np.divmod(np.floor(counts).astype(np.int64), _PERIODS[period])
    months = 12 * year
    if period != "week":
        months += part * 12 // _PERIODS[period]
    start = (np.datetime64("1960-01") + months).astype("datetime64[D]")
    days = (start - np.datetime64("1960-01-01")).astype(np.float64)
    return np.asarray(days + 7 * part if period == "week" else days)


def as_times(values: FloatArray, calendar: Calendar) -> pd.Series:
    """Dates or durations; missing where a number is, or lies outside the years 1 to 9999."""
    known = np.abs(values) < 11_000 * _YEAR / calendar.seconds
    counts = np.where(known, values, 0.0)
    seconds = calendar.seconds
    if calendar.period:
        counts = _period_starts(counts, calendar.period)
        seconds = _DAY
    # Whole units apart from their fractions, since a float holds too few digits for both.
    whole = np.floor(counts)
    unit = round(seconds * 1e6)  # in microseconds
    ticks = whole.astype(np.int64) * unit + np.round((counts - whole) * unit).astype(np.int64)
    spans = ticks.astype("timedelta64[us]")
    if calendar.zero is None:
        return pd.Series(spans).where(known)
    dates = np.datetime64(calendar.zero, "us") + spans
    return pd.Series(dates).where(known & (dates >= _FIRST) & (dates < _END))
