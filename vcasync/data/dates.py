"""Read dates as people and programs write them, without guessing day from month."""

import datetime as dt
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
# A month's number by its name, which is written in full or cut to three or four letters.
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_YEAR = r"(?P<year>\d{4}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_NAME = r"(?P<name>[a-z]{3,9})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_CLOCK = (
    r"(?:(?:T|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?P<second>:\d\d(?:\.\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)
# In order: 2020-04-03, 03/04/2020, 3 April 2020, April 3, 2020 and 2020-Apr-03.
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE | re.ASCII)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<first>\d\d?)[-/.] ?(?P<next>\d\d?)[-/.] ?{_YEAR}",
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}",
        rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
        rf"(?P<year>\d{{4}})[-/ ]{_NAME}[-/ ]{_DAY}",
    )
]
_ISO_WITHOUT_ZONE = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,9})?)?)?")


class DateProblem(Exception):
    """Why some texts cannot be read as dates, as a phrase that follows a column's name."""


class Dates(NamedTuple):
    """Some dates as they were written."""

    values: pd.Index  # of dates; of datetime objects if they do not all have one offset from UTC
    local: pd.DatetimeIndex  # what the local clock showed, without the offset
    short_years: bool  # whether some years had to be given a century


def match_date(text: str) -> re.Match[str] | None:
    """The parts of `text`, if it is written like a date."""
    for form in _FORMS:
        match = form.fullmatch(text)
        if match is None:
            continue
        if "name" in form.groupindex and _month(match) is None:
            return None
        return match
    return None


def _month(match: re.Match[str]) -> int | None:
    return _MONTH.get(match["name"].lower())


def _day_comes_first(matches: list[re.Match[str]], dayfirst: bool | None) -> bool:
    """Whether dates such as 03/04/2020 start with the day.

    The option `dayfirst` decides, or else a date with a number over 12. If neither does, or they
    disagree, a `DateProblem` is raised.
    """
    open_order = [match for match in matches if "first" in match.re.groupindex]
    if not open_order:
        return False
    year_first = [match for match in matches if "month" in match.re.groupindex]
    if year_first:
        raise DateProblem(
            f"mixes dates such as {year_first[0][0]!r} and {open_order[0][0]!r}, as happens when "
            "a spreadsheet has swapped some days and months. Write them all in one way."
        )
    day = next((match for match in open_order if int(match["first"]) > 12), None)
    month = next((match for match in open_order if int(match["next"]) > 12), None)
    if day and month:
        raise DateProblem(
            f"has dates that fit no one order of day and month ({day[0]!r}, {month[0]!r}). "
            "Write them all in one way."
        )
    if dayfirst is not None:
        against = month if dayfirst else day
        if against:
            raise DateProblem(f"has the date {against[0]!r}, which dayfirst={dayfirst} rules out.")
        return dayfirst
    if day and len(day["year"]) == 2:
        raise DateProblem(
            f"has dates such as {day[0]!r}, which may start with the day or with the year. "
            "Read the file with dayfirst=True, or write dates as YYYY-MM-DD."
        )
    unclear = next((m for m in open_order if int(m["first"]) != int(m["next"])), None)
    if unclear and not (day or month):
        raise DateProblem(
            f"has dates such as {unclear[0]!r}, and none shows whether the day or the month "
            f"comes first. Read the file with dayfirst=True or dayfirst=False, or write dates "
            "as YYYY-MM-DD."
        )
    return day is not None


def _iso(match: re.Match[str], day_first: bool, this_year: int) -> str:
    """A matched date in ISO 8601 form. A two-digit year is the latest up to `this_year`."""
    part = match.groupdict()
    if "first" in part:
        day = part["first" if day_first else "next"]
        month = part["next" if day_first else "first"]
    else:
        day = part["day"]
        month = part.get("month") or _month(match)
    year = int(part["year"])
    if len(part["year"]) == 2:
        year = this_year - (this_year - year) % 100
    hour = int(part["hour"] or 0)
    if part["half"]:
        hour %= 12
        if part["half"].lower() == "pm":
            hour += 12
    zone = part["zone"] or ""
    clock = f"{hour:02}:{part['minute'] or '00'}{part['second'] or ':00'}"
    return f"{year:04}-{month:0>2}-{day:0>2}T{clock}{'Z' if zone.isalpha() else zone}"


def _moment(iso: str, text: str) -> dt.datetime:
    """The moment that `iso` spells, with any offset. An error quotes the user's `text`."""
    try:
        moment = dt.datetime.fromisoformat(iso)
        if moment.tzinfo:
            moment.astimezone(dt.UTC)  # which fails at the very ends of the calendar
        return moment
    except (OverflowError, ValueError):
        raise DateProblem(
            f"holds {text!r}, which is not a usable date. Correct it, or blank it."
        ) from None


def local_clock(moments: Iterable[dt.datetime]) -> pd.DatetimeIndex:
    """What the local clock showed at each of `moments`, whatever its time zone."""
    naive = [moment.replace(tzinfo=None) for moment in moments]
    return pd.DatetimeIndex(np.array(naive, dtype="datetime64[us]"))


def parse_dates(texts: list[str], dayfirst: bool | None = None) -> Dates:
    """The dates that `texts` spell. A two-digit year is the latest that is not in the future.

    Each keeps its own offset from UTC, since whether that counts depends on the other tables.
    """
    iso = texts
    has_offsets = False
    short_years = False
    if not all(map(_ISO_WITHOUT_ZONE.fullmatch, texts)):
        matches = []
        for text in texts:
            match = match_date(text)
            if match is None:
                raise DateProblem(f"holds {text!r}, which is not a date. Correct it, or blank it.")
            matches.append(match)
        day_first = _day_comes_first(matches, dayfirst)
        this_year = dt.date.today().year
        iso = [_iso(match, day_first, this_year) for match in matches]
        has_offsets = any(match["zone"] for match in matches)
        short_years = any(len(match["year"]) == 2 for match in matches)
    if not has_offsets:
        local = pd.to_datetime(iso, format="ISO8601", errors="coerce")
        if local.hasnans:  # before pandas 3, so is every date outside the years 1677 to 2262
            local = local_clock(map(_moment, iso, texts))
        return Dates(local, local, short_years)
    moments = list(map(_moment, iso, texts))
    local = local_clock(moments)
    if len({moment.tzinfo for moment in moments}) == 1:
        return Dates(local.tz_localize(moments[0].tzinfo), local, short_years)
    return Dates(pd.Index(moments, dtype=object), local, short_years)
