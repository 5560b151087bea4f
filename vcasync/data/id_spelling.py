"""Undo what spreadsheets and other programs do to ids that they take for numbers.

They add decimals (7.0), exponents (1e+05) and marks between thousands (1,001), all of which can be
undone. They also round long ids, which can merge subjects, and is refused where it can be seen.
"""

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
    """An id such as 1e+05 in digits, or an error if the exponent may hide digits that were lost.

    `longest` is the number of digits of the table's longest id that is written in full, and `where`
    names the column for the error.
    """
    number = Decimal(text.replace(",", "."))
    whole = int(number)
    if number != whole:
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


def _digits_of_next(digits: str) -> int:
    """The length of the id that follows this one: after 999999 comes one of a digit more."""
    return len(digits) if digits.strip("9") else len(digits) + 1


def in_digits(ids: Collection[str], where: str) -> dict[str, str]:
    """The ids of one table that are whole numbers written like 7.0 or 1e+05, and their digits."""
    odd = [text for text in ids if not text.isalnum()]
    found = {}
    if odd and not has_point_groups(ids):
        matches = filter(None, map(_ZERO_DECIMALS.fullmatch, odd))
        found = {match[0]: match[1] or match[2] or match[3] for match in matches}
    shortened = list(filter(_EXPONENT.fullmatch, odd))
    if shortened:
        longest = max((_digits_of_next(text) for text in ids if text.isdecimal()), default=0)
        found |= {text: _without_exponent(text, longest, where) for text in shortened}
    return found


def _without_marks(text: str) -> str:
    """One id without odd spaces or marks between thousands, and with a decimal point."""
    text = plain_spaces(text)
    grouped = _GROUPS.fullmatch(text)
    if grouped:
        return re.sub(r"\D", "", grouped[1])
    return text.replace(",", ".") if _DECIMAL_COMMA.fullmatch(text) else text


def without_marks(ids: Mapping[str, Collection[str]]) -> dict[str, dict[str, str]]:
    """For each table, the ids with marks between thousands or odd spaces, and their bare form."""
    found = {}
    for table, own in ids.items():
        bare = {text: _without_marks(text) for text in own if not text.isalnum()}
        found[table] = {text: plain for text, plain in bare.items() if plain != text}
    for table, own in ids.items():
        if not has_point_groups(own):
            continue
        whole = {text: text.replace(".", "") for text in own if "." in text}
        if not whole:
            continue
        # 1.001 may as well be site 1, subject 1: it is 1001 only if a table has such ids.
        everywhere = (found[name].get(text, text) for name in ids for text in ids[name])
        if not set(whole.values()).isdisjoint(everywhere):
            found[table] |= whole
    return found


def refuse_codes_read_as_powers(ids: Mapping[str, Collection[str]]) -> None:
    """Refuse the code 12E3 in one table where another has 12000 in its place."""
    for table, own in ids.items():
        codes = filter(None, map(_LIKE_EXPONENT.fullmatch, own))
        powers = {str(int(code[1]) * 10 ** int(code[2])): code[0] for code in codes}
        if not powers:
            continue
        mine = set(own)
        for other, theirs in ids.items():
            for number in sorted((powers.keys() & theirs) - mine):
                if powers[number] not in theirs:
                    raise _changed_id_error(powers[number], table, number, other)


def _changed_id_error(original: object, table: str, changed: object, other: str) -> DataError:
    """The error for the id `original` of `table`, which table `other` holds as `changed`."""
    return DataError(
        f"The id {original!r} of table {table!r} seems to have become {changed!r} in table "
        f"{other!r}, as it does when a program takes ids for numbers, so different subjects may "
        f"have merged. {_FIX} If they are right as they are, put a letter before every id."
    )


def refuse_changed_ids(
    ids: Mapping[str, Collection[_Id]], change: Callable[[_Id], _Id], known: Collection[str] = ()
) -> bool:
    """Refuse a table whose ids are another table's after a program has changed them.

    A table is suspect if `change` alters none of its ids, and some of them are altered ids of
    another table. It is refused if that would happen by chance with a probability under 0.001,
    taking the other table's share of alterable ids as the rate.

    Parameters
    ----------
    ids : mapping of str to collection
        Each table's distinct ids.
    change : callable
        What the program would do to one id, such as rounding it to 15 digits.
    known : collection of str
        The tables that cannot hold an unchanged id. These are refused whenever they are suspect.

    Returns
    -------
    bool
        Whether some table is suspect, but could be so by chance.
    """
    possible = False
    for table, other in permutations(ids, 2):
        if not ids[other] or not all(change(i) == i for i in ids[other]):
            continue
        theirs = set(ids[other])
        moved = {i: change(i) for i in ids[table] if change(i) != i}
        lost = [i for i in moved if moved[i] in theirs]
        if lost:
            chance = (1 - len(moved) / len(ids[table])) ** len(theirs)
            if other in known or chance < 1e-3:
                raise _changed_id_error(lost[0], table, moved[lost[0]], other)
            possible = True
    return possible


def _truncated(number: int) -> int:
    """`number` with zeros after its fifteenth digit, as Excel stores it."""
    return number - int(number % 10 ** max(len(str(number)) - _SPREADSHEET_DIGITS, 0))


def _rounded(number: int) -> int:
    """`number` rounded to fifteen significant digits."""
    return round(number, _SPREADSHEET_DIGITS - len(str(number)))


def check_long_ids(ids: Mapping[str, Collection[int]]) -> list[str]:
    """Refuse long ids that one table has in full and another rounded; warn if none has them."""
    refuse_changed_ids(ids, lambda i: int(np.float32(i)))
    longest = {
        table: [i for i in own if i >= 10**_SPREADSHEET_DIGITS] for table, own in ids.items()
    }
    for change in (_truncated, _rounded, lambda i: int(float(i))):
        refuse_changed_ids(longest, change)
    for table, long in longest.items():
        if len(long) >= 5 and all(_truncated(i) == i for i in long):
            return [
                f"Every long id of table {table!r} has only zeros after its fifteenth digit, as "
                f"when a spreadsheet has saved it, so different subjects may have merged. {_FIX}"
            ]
    return []
