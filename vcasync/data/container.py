"""The container that holds a cohort's tables."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.assemble import assemble, name_tables
from vcasync.data.tables import Table, Tables
from vcasync.errors import warn


def _hand_back(table: Table) -> pd.DataFrame:
    order = np.argsort(table.source_row, kind="stable")
    frame = table.frame.take(order).copy()
    frame.index = table.labels(order)
    return frame


class LongitudinalData:
    """A cohort whose response and covariates are measured on different clocks."""

    __slots__ = ("_tables",)
    _tables: Tables

    def __init__(
        self,
        sync: Any,
        asynchronous: Any = None,
        baseline: Any = None,
        *,
        id: str | Mapping[str, str] = "id",
        time: str | Mapping[str, str] = "time",
        origin: Any = None,
        time_unit: str | None = None,
    ) -> None:
        given = name_tables(sync, asynchronous, baseline)
        self._tables = assemble(given, id, time, origin, time_unit)
        for message in self._tables.warnings:
            warn(message)

    @classmethod
    def _of(cls, tables: Tables) -> "LongitudinalData":
        data = cls.__new__(cls)
        data._tables = tables
        return data

    def _with_notes(self, *sentences: str) -> "LongitudinalData":
        """The same data, with more to say about where they came from."""
        return self._of(replace(self._tables, notes=(*self._tables.notes, *sentences)))

    @property
    def sync(self) -> pd.DataFrame:
        """A copy of the response's table."""
        return _hand_back(self._tables.sync)

    @property
    def asynchronous(self) -> dict[str, pd.DataFrame]:
        """A copy of each other clock's table, by name."""
        return {name: _hand_back(table) for name, table in self._tables.clocks.items()}

    @property
    def baseline(self) -> pd.DataFrame | None:
        """A copy of the baseline table, or None."""
        return None if self._tables.baseline is None else _hand_back(self._tables.baseline)
