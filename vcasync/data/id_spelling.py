"""Undo what programs do to ids that they take for numbers, or refuse where digits are lost."""

import re
from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from itertools import permutations
from typing import TypeVar

import numpy as np

from vcasync.data.frames import EXACT_INTEGERS
from vcasync.data.levels import plain_spaces
from vcasync.errors import DataError

_Id = TypeVar("_Id", int, str)

EXACT_IN_SINGLE = 2**24  # past this, neighbouring integers share a float32
MOST_DIGITS = 38  # a float32 holds no longer number
_SPREADSHEET_DIGITS = 15
_ZERO_DECIMALS = re.compile(r"(-?\d+)\.0+|(-?\d+),00?|(-?\d{4,}),0+")
_EXPONENT = re.compile(r"-?[1-9](?:[.,]\d{1,30}e\+?|e\+)\d\d?", re.IGNORECASE | re.ASCII)
_EXPONENT_OF_R = re.compile(r"-?[1-9](?:\.\d*[1-9])?e\+(?:0\d|1[0-4])")
_LIKE_EXPONENT = re.compile(r"(\d{1,15})e(\d\d?)", re.IGNORECASE | re.ASCII)
_GROUPS = re.compile(r"([1-9]\d{0,2}(?:[, '’]\d{3})+)(?:\.0+)?")
_POINT_GROUPS = re.compile(r"0|[1-9]\d{0,2}(?:\.\d{3})*")
_DECIMAL_COMMA = re.compile(r"\d+,\d+")
_FIX = "Export the ids again as text."


def has_point_groups(ids: Collection[str]) -> bool:
    """Whether the ids run like 999, 1.000, 1.001, where 1.000 is not the id 1."""
    return all(map(_POINT_GROUPS.fullmatch, ids)) and not all(i.endswith(".000") for i in ids)


def _without_exponent(text: str, longest: int, where: str) -> str:
    number = Decimal(text.replace(",", "."))
    if number != (whole := int(number)):
        return text
    digits = len(str(abs(whole)))
    all_shown = len(number.as_tuple().digits) >= digits and abs(whole) < EXACT_INTEGERS
    # R shortens only the ids that lose nothing by it, and writes their neighbours in full. No
    # program that writes this way rounds to fewer than six digits.
    if all_shown or (_EXPONENT_OF_R.fullmatch(text) and digits <= max(longest, 6)):
        return str(whole)
    raise DataError(
        f"{where} has ids such as {text!r}, whose last digits another program may have rounded "
        f"away. {_FIX}"
    )


def in_digits(ids: Collection[str], where: str) -> dict[str, str]:
    """The ids of one table that are whole numbers written like 7.0 or 1e+05, and their digits."""
    odd = [text for text in ids if not text.isalnum()]
    found = {}
    if odd and not has_point_groups(ids):
        matches = filter(None, map(_ZERO_DECIMALS.fullmatch, odd))
        found = {match[0]: match[1] or match[2] or match[3] for match in matches}
    if shortened := list(filter(_EXPONENT.fullmatch, odd)):
        # After 999999 comes an id of one digit more.
        longest = max((len(i) + (not i.strip("9")) for i in ids if i.isdecimal()), default=0)
        found |= {text: _without_exponent(text, longest, where) for text in shortened}
    return found


def _without_marks(text: str) -> str:
    text = plain_spaces(text)
    if grouped := _GROUPS.fullmatch(text):
        return re.sub(r"\D", "", grouped[1])
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text


def without_marks(ids: Mapping[str, Collection[str]]) -> dict[str, dict[str, str]]:
    """For each table, the ids that have marks between thousands or odd spaces, and their match."""
    found = {
        table: {i: bare for i in own if not i.isalnum() and (bare := _without_marks(i)) != i}
        for table, own in ids.items()
    }
    for table, own in ids.items():
        if has_point_groups(own) and (
            whole := {text: text.replace(".", "") for text in own if "." in text}
        ):
            # 1.001 may as well be site 1, subject 1: it is 1001 only if a table has such ids.
            values = set(whole.values())
            if any(found[name].get(i, i) in values for name, other in ids.items() for i in other):
                found[table] |= whole
    return found


def refuse_codes_read_as_powers(ids: Mapping[str, Collection[str]]) -> None:
    """Refuse the code 12E3 in one table where another has 12000 in its place."""
    for table, own in ids.items():
        codes = filter(None, map(_LIKE_EXPONENT.fullmatch, own))
        if not (powers := {str(int(code[1]) * 10 ** int(code[2])): code[0] for code in codes}):
            continue
        mine = set(own)
        for other, theirs in ids.items():
            for number in sorted((powers.keys() & theirs) - mine):
                if powers[number] not in theirs:
                    raise _changed(powers[number], table, number, other)


def _changed(original: object, table: str, changed: object, other: str) -> DataError:
    return DataError(
        f"The id {original!r} of table {table!r} seems to have become {changed!r} in table "
        f"{other!r}, as it does when a program takes ids for numbers, so different subjects may "
        f"have merged. {_FIX} If they are right as they are, put a letter before every id."
    )


def refuse_changed_ids(
    ids: Mapping[str, Collection[_Id]], change: Callable[[_Id], _Id], known: Collection[str] = ()
) -> bool:
    """Refuse a table whose ids are another's after `change`; say whether one only might be.

    The `known` tables cannot hold an unchanged id. Any other must have too many ids, every one of
    them as `change` leaves it, for that to be chance.
    """
    possible = False
    for table, other in permutations(ids, 2):
        if not ids[other] or not all(change(i) == i for i in ids[other]):
            continue
        theirs = set(ids[other])
        moved = {i: change(i) for i in ids[table] if change(i) != i}
        if lost := [i for i in moved if moved[i] in theirs]:
            chance = (1 - len(moved) / len(ids[table])) ** len(theirs)
            if other in known or chance < 1e-3:
                raise _changed(lost[0], table, moved[lost[0]], other)
            possible = True
    return possible


def _cut(number: int) -> int:
    return number - int(number % 10 ** max(len(str(number)) - _SPREADSHEET_DIGITS, 0))


def _rounded(number: int) -> int:
    return round(number, _SPREADSHEET_DIGITS - len(str(number)))


def check_long_ids(ids: Mapping[str, Collection[int]]) -> list[str]:
    """Refuse long ids that one table has in full and another rounded; warn if none has them."""
    refuse_changed_ids(ids, lambda i: int(np.float32(i)))
    longest = {
        table: [i for i in own if i >= 10**_SPREADSHEET_DIGITS] for table, own in ids.items()
    }
    for change in (_cut, _rounded, lambda i: int(float(i))):
        refuse_changed_ids(longest, change)
    for table, long in longest.items():
        if len(long) >= 5 and all(_cut(i) == i for i in long):
            return [
                f"Every long id of table {table!r} has only zeros after its fifteenth digit, as "
                f"when a spreadsheet has saved it, so different subjects may have merged. {_FIX}"
            ]
    return []
