"""The user's options for reading a file, and how their column names are matched to its header."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from vcasync.errors import DataError, one_of


def clean_name(name: object) -> str:
    """A header cell without stray spaces."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def fold(name: object) -> str:
    """What is left of a name when letter case and stray spaces are ignored."""
    return clean_name(name).casefold()


def renames(header: Collection[str], wanted: Collection[str]) -> dict[str, str]:
    """For each wanted name that the header lacks, the one column that folds to it, if any."""
    found = {}
    for name in wanted:
        near = [column for column in header if fold(column) == fold(name)]
        if len(near) == 1 and near[0] not in wanted:
            found[near[0]] = name
    return found


@dataclass(frozen=True)
class ReadOptions:
    """The options for reading one file, from `read_table` or `LongitudinalData.from_files`."""

    columns: tuple[str, ...] | None = None
    ids: tuple[str, ...] = ()
    as_text: bool = False
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    na_values: tuple[str, ...] = ()
    verbatim: tuple[str, ...] = ()
    times: tuple[str, ...] = ()  # the time or origin column, which also shows the header's row

    def __post_init__(self) -> None:
        if self.decimal is not None:
            one_of("decimal", self.decimal, ".,", DataError)
        if not isinstance(self.encoding, str | None):
            raise DataError(f"encoding must be a name such as 'cp1252', not {self.encoding!r}.")
        if self.dayfirst is not None:
            one_of("dayfirst", self.dayfirst, [True, False], DataError)
        if self.separator is not None and not (
            isinstance(self.separator, str)
            and len(self.separator) == 1
            and self.separator not in '"\r\n'
        ):
            raise DataError(f"separator must be one character, not {self.separator!r}.")

    @property
    def missing_numbers(self) -> list[float]:
        """The `na_values` that are numbers, which match however a file spells them."""
        numbers = pd.to_numeric(pd.Series(self.na_values, dtype=object), errors="coerce")
        return numbers.dropna().tolist()

    def is_id(self, column: str) -> bool:
        return fold(column) in map(fold, self.ids)

    def is_time(self, column: str) -> bool:
        return fold(column) in map(fold, self.times)

    def is_verbatim(self, column: str) -> bool:
        return fold(column) in map(fold, self.verbatim)

    @property
    def expected(self) -> set[str]:
        """The folded names that the header is likely to hold."""
        return {fold(name) for name in (*(self.columns or ()), *self.ids, *self.times)}
