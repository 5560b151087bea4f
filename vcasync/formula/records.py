"""Subjects' records as a fit reads them: its response, and the tables and columns that it needs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError, warn
from vcasync.formula.clock_layout import read_layout
from vcasync.formula.context import variable_names
from vcasync.formula.encoding import read_encoding, write_encoding
from vcasync.formula.factors import code_factor
from vcasync.formula.layout import DesignColumn, FactorColumn
from vcasync.formula.parser import parse
from vcasync.formula.rows import select_rows
from vcasync.formula.sources import Locator
from vcasync.support.arrays import BoolArray, IntArray
from vcasync.support.wording import quoted


@dataclass(frozen=True)
class VisitColumns:
    """The columns that a fit reads from the response's table."""

    covariates: tuple[str, ...]  # with the offset
    transformed: frozenset[str]  # those of them that are inside some function
    categorical: frozenset[str]  # those that some factor turns into levels
    others: tuple[str, ...]  # in which a fitted row needed a value too, such as the response

    @classmethod
    def of(cls, encoding: Mapping[str, Any]) -> "VisitColumns":
        stored = read_encoding(encoding)
        reads = [
            (name, factor)
            for factor in stored.on("sync").values()
            for name, home in factor.columns.items()
            if home == "own"
        ]
        covariates = dict.fromkeys(name for name, _ in reads)
        if stored.offset is not None:
            covariates[stored.offset] = None
        needed = stored.subject_rows.needed if stored.subject_rows else []
        if encoding.get("layout"):
            needed = read_layout(encoding, stored).needed
        return cls(
            tuple(covariates),
            frozenset(name for name, factor in reads if not factor.expression.is_column),
            frozenset(name for name, factor in reads if factor.levels is not None),
            tuple(name for name in needed if name not in covariates and name != stored.time),
        )


def only_rows(table: Table, rows: IntArray | BoolArray) -> Table:
    """A table with a time, cut down to some of its `rows`, which keep their order."""
    return replace(
        table,
        frame=table.frame.iloc[rows].reset_index(drop=True),
        subject=table.subject[rows],
        time=table.time[rows],
        source_row=table.source_row[rows],
    )


def response_encoding(
    formula: str, data: LongitudinalData, context: Mapping[str, Any]
) -> dict[str, Any]:
    """An encoding whose one column is a fit's response, so that new rows can be given theirs.

    `data` holds the rows that were fitted, from which a transform such as ``scale(y)`` learns.
    """
    parsed = parse(formula, context)
    tables = tables_of(data, variable_names(formula, context))
    source = Locator(tables, context).response(parsed.response)
    read = []
    for table, home in ((tables.sync, "own"), (tables.baseline, "baseline")):
        names = [name for name, where in source.columns.items() if where == home]
        if table is not None and names:
            read.append((table, names))
    rows = select_rows(tables, read, weights=None, missing="drop", every_clock=False).rows
    # A response of booleans is a number, and has no levels.
    coded = replace(code_factor(source, rows, {}), levels=None)
    label = source.expression.label
    column = DesignColumn(label, parsed.terms[0], (FactorColumn(0, 0, label),))
    return write_encoding([coded], [column], tables, None, read)


def tables_to_read(
    encoding: Mapping[str, Any], data: LongitudinalData, further: Iterable[str] = ()
) -> Tables:
    """The tables of `data`, with an empty one for each asynchronous table that they lack.

    A table cannot be given without rows, so subjects who have no reading must leave it out.
    `further` names the columns that will be read besides the covariates.
    """
    if not isinstance(data, LongitudinalData):
        raise DataError(
            f"data must be a LongitudinalData with the subjects' records, not "
            f"{type(data).__name__}. Make one from their tables, as for the fit."
        )
    stored = read_encoding(encoding)
    names = [name for factor in stored.factors for name in factor.columns]
    tables = tables_of(data, filter(None, [*names, *further, stored.offset]))
    clocks = dict(tables.clocks)
    for name in dict.fromkeys(factor.table for factor in stored.factors):
        factors = stored.on(name).values()
        columns = {c: None for f in factors for c, home in f.columns.items() if home == "own"}
        is_somewhere = any(column in table.frame for table in tables.every for column in columns)
        if name in ("sync", "baseline", *clocks) or is_somewhere:
            continue
        warn(
            f"The data have no table with {quoted(columns)}, so no subject has a reading of it, "
            "and each is given the course of those with their other covariates. If there are "
            "readings, add their table."
        )
        scalings = [one for (table, _), one in stored.standardized.items() if table == name]
        clocks[name] = replace(
            only_rows(tables.sync, np.empty(0, np.intp)),
            name=name,
            frame=pd.DataFrame(columns=list(columns), dtype=float),
            standardized=tuple(scalings),
        )
    return replace(tables, clocks=clocks)
