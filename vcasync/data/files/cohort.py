"""Read all of a cohort's files, with one set of options."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from vcasync.data.assemble import (
    ColumnChoice,
    assemble,
    column_by_table,
    id_columns,
    require_known_tables,
)
from vcasync.data.cautions import serial_date_warnings
from vcasync.data.files.labelled_ids import match_labelled_ids
from vcasync.data.files.options import ReadOptions, fold, renames
from vcasync.data.files.reader import FilePath, read_with_notes
from vcasync.data.frames import as_names, no_such_column
from vcasync.data.imputations import split_imputations
from vcasync.data.tables import Table, Tables


def respell(tables: Tables, names: Collection[str]) -> Tables:
    """`tables` with columns renamed to the `names` that no table has in exactly that spelling."""
    present = {column for table in tables.every for column in table.frame.columns}
    if not set(names) - present:
        return tables

    def renamed(table: Table) -> Table:
        found = renames(table.frame.columns, names)
        change = {old: new for old, new in found.items() if new not in present}
        frame = table.frame.copy(deep=False)
        frame.columns = pd.Index([change.get(column, column) for column in frame.columns])
        time = table.time_column
        return replace(
            table,
            frame=frame,
            id_column=change.get(table.id_column, table.id_column),
            time_column=time and change.get(time, time),
            standardized=tuple(
                replace(s, column=change.get(s.column, s.column)) for s in table.standardized
            ),
        )

    return tables.mapped(renamed)


def _options_for(table: str, options: Mapping[str, Any], tables: list[str]) -> dict[str, Any]:
    """The reading options of one `table`, where each may be one value or a mapping by table."""
    chosen = {}
    for option, value in options.items():
        if isinstance(value, Mapping):
            require_known_tables(option, value, tables)
        chosen[option] = value.get(table) if isinstance(value, Mapping) else value
    for option in ("na_values", "verbatim"):
        chosen[option] = () if chosen[option] is None else as_names(chosen[option])
    return chosen


def _require_verbatim(frames: Mapping[str, pd.DataFrame], asked: Mapping[str, ReadOptions]) -> None:
    """Refuse a name in `verbatim` that none of the tables it was given for has."""
    for name in dict.fromkeys(name for options in asked.values() for name in options.verbatim):
        given_for = [table for table in frames if name in asked[table].verbatim]
        headers = [column for table in given_for for column in frames[table]]
        if fold(name) not in map(fold, headers):
            raise no_such_column(name, "the files", map(str, headers), "Check verbatim=.")


def read_cohorts(
    paths: Mapping[str, FilePath],
    id: ColumnChoice,
    time: ColumnChoice,
    origin: Any,
    unit: str | None,
    columns: tuple[str, ...] | None,
    options: Mapping[str, Any],
    imputation: str | None = None,
) -> list[Tables]:
    """Read a file for each table, and assemble them as one cohort or as its imputations.

    Parameters
    ----------
    paths : mapping of str to path
        The files by table, as `name_tables` returns them.
    id, time, origin, unit, columns
        The options of `LongitudinalData.from_files`, where `unit` is called `time_unit`.
    options : mapping
        Its options from `sheet` on. Each is one value, or a mapping by table.
    imputation : str, optional
        The column that numbers the imputations, in the files that hold several.
    """
    names = list(paths)
    id_of = column_by_table("id", id, names)
    time_of = column_by_table("time", time, names)
    frames = {}
    asked = {}
    labels = {}
    notes = []
    for name, path in paths.items():
        time_column = time_of.get(name, origin)  # the baseline table's only time is the origin
        times = (time_column,) if isinstance(time_column, str) else ()
        asked[name] = ReadOptions(
            columns, (id_of[name],), times=times, **_options_for(name, options, names)
        )
        table, phrases = read_with_notes(path, asked[name])
        spelling = renames(table.frame.columns, (id_of[name], *times))
        frames[name] = table.frame.rename(columns=spelling)
        for column, id_labels in table.id_labels.items():
            if spelling.get(column, column) == id_of[name]:
                labels[name] = id_labels
        if phrases:
            notes.append(f"In the file of table {name!r}, {'; '.join(phrases)}.")
    _require_verbatim(frames, asked)
    matched = match_labelled_ids(id_columns(frames, id_of), labels)
    for name, ids in matched.columns.items():
        frames[name][id_of[name]] = ids

    def assembled(frames: Mapping[str, pd.DataFrame]) -> Tables:
        tables = respell(assemble(frames, id, time, origin, unit), columns or ())
        serial_dates = (
            serial_date_warnings(tables.timed[0], tables.time_scale) if tables.timed else []
        )
        return replace(
            tables,
            warnings=(*matched.warnings, *tables.warnings, *serial_dates),
            notes=(*notes, *matched.notes, *tables.notes),
            from_files=True,
        )

    if imputation is None:
        return [assembled(frames)]
    return [assembled(own) for own in split_imputations(frames, imputation)]
