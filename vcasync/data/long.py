"""Split a long table, with a row per measurement of any variable, into one table per clock."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.assemble import assemble, name_tables
from vcasync.data.frames import as_names, as_pandas, no_such_column, plain_column, plain_dtype
from vcasync.data.ids import number_subjects
from vcasync.data.levels import look_alikes, tidy_levels
from vcasync.data.rounding import ClockTimes, rounding_notes, settle_times, single_precision_error
from vcasync.data.tables import Tables
from vcasync.data.times import time_values
from vcasync.errors import DataError
from vcasync.support.arrays import IntArray
from vcasync.support.wording import first_few, listing


def _values(column: pd.Series) -> pd.Series:
    """One variable's values. They share a column with other variables', so numbers may be text."""
    values = plain_dtype(column)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = plain_dtype(values.astype(object))
    if values.dtype != object:
        return values
    values = values.mask(plain_column(values).isna())
    numbers = pd.to_numeric(values, errors="coerce")
    return numbers if numbers.count() == values.count() else values


def _rows_by_variable(column: pd.Series) -> dict[str, IntArray]:
    """The positions of each variable's rows, by its tidied name. A row with no name is in none."""
    codes, distinct = pd.factorize(column)
    spelt = plain_dtype(pd.Series(distinct)).astype(str).str.strip()
    if distinct.dtype.kind == "f":  # test codes that a missing value made floats
        spelt = spelt.str.removesuffix(".0")
    merged, names = pd.factorize(tidy_levels(spelt.astype(object)).column, sort=True)
    codes = np.append(merged, -1)[codes]
    order = np.argsort(codes, kind="stable")
    starts = np.searchsorted(codes[order], np.arange(len(names)))
    return dict(zip(names, np.split(order, starts)[1:], strict=True))


def variables_in(column: pd.Series) -> list[str]:
    """The tidied names in a long table's column of variables."""
    return list(_rows_by_variable(column))


def _repeat_numbers(values: pd.Series, visit: IntArray) -> IntArray:
    """Number the values of each `visit` 0, 1, ... from the smallest, whatever their row order."""
    if values.dtype == object:
        values = values.astype(str)
    order = values.reset_index(drop=True).sort_values().index.to_numpy()
    numbers = pd.Series(order, order).groupby(visit[order]).cumcount()
    return np.asarray(numbers.sort_index())


def _side_by_side(parts: Mapping[str, pd.DataFrame], keys: list[str]) -> tuple[pd.DataFrame, int]:
    """Join the variables in `parts` on the columns `keys`, keeping every row.

    A variable that is repeated at a visit makes a further row, which holds the second smallest
    value of each variable, and so on. The number of such repeats is returned with the frame.
    """
    if len(parts) == 1:
        return next(iter(parts.values())), 0
    stacked = pd.concat([part[keys] for part in parts.values()], ignore_index=True)
    visit = stacked.groupby(keys, sort=False, dropna=False, observed=True).ngroup().to_numpy()
    # A row without its keys joins no other, and stays so that it is counted when it is dropped.
    visit = np.where(stacked.isna().any(axis=1), -1 - np.arange(len(visit)), visit)
    edges = np.cumsum([len(part) for part in parts.values()])[:-1]
    repeats = []
    for (name, part), own_visits in zip(parts.items(), np.split(visit, edges), strict=True):
        repeats.append(_repeat_numbers(part[name], np.asarray(own_visits, dtype=np.intp)))
    repeat = np.concatenate(repeats)
    visit_and_repeat = visit * (repeat.max() + 1) + repeat
    _, first, wide_row = np.unique(visit_and_repeat, return_index=True, return_inverse=True)
    wide = stacked.take(first).reset_index(drop=True)
    for (name, part), rows in zip(parts.items(), np.split(wide_row, edges), strict=True):
        wide[name] = part[name].set_axis(rows)
    return wide, int(np.count_nonzero(repeat))


def _settle_before_joining(parts: list[pd.DataFrame], subjects: list[IntArray], time: str) -> int:
    """Merge the times that differ only by rounding, in place, so that their rows can be joined.

    `subjects` has the subject of each row of each part. The number of changed rows is returned.
    """
    if len(parts) == 1 or parts[0][time].dtype.kind != "f":
        return 0
    clocks = [
        ClockTimes(subject, part[time].to_numpy(np.float64), single_precision_error(part[time]))
        for part, subject in zip(parts, subjects, strict=True)
    ]
    settled = settle_times(clocks)
    for part, times in zip(parts, settled.times, strict=True):
        part[time] = times.astype(part[time].to_numpy().dtype)
    return settled.n_moved


def _baseline_from(parts: Mapping[str, pd.DataFrame], id: str) -> pd.DataFrame:
    """The variables side by side. Values that conflict make two rows, which `assemble` refuses."""
    once = {name: part[[id, name]].dropna().drop_duplicates() for name, part in parts.items()}
    return _side_by_side(once, [id])[0]


def split_long(
    given: Any, names: Mapping[str, str], sync: Any, baseline: Any, origin: Any, unit: str | None
) -> Tables:
    """Split a long table by variable, and assemble the parts as a cohort.

    Parameters
    ----------
    given : DataFrame
        The long table.
    names : mapping of str to str
        Its columns, under the keys "id", "time", "variable" and "value".
    sync, baseline, origin, unit
        The options of `LongitudinalData.from_long`, where `unit` is called `time_unit`.
    """
    frame = as_pandas(given, "frame")
    for option, column in names.items():
        if column not in frame:
            raise no_such_column(column, "the frame", frame.columns, f"Check {option}=.")
    if len(set(names.values())) < len(names):
        raise DataError("id=, time=, variable= and value= must name four different columns.")
    id = names["id"]
    time = names["time"]
    rows = _rows_by_variable(frame[names["variable"]])
    no_variables = "none: that column is blank" if len(frame) else "none: the frame is empty"
    by_name = isinstance(baseline, str | list | tuple | set)
    responses = () if sync is None else as_names(sync)
    constants = as_names(baseline) if by_name else ()
    for name in (*responses, *constants):
        if name not in rows:
            raise DataError(
                f"No row has {name!r} in column {names['variable']!r}. "
                f"The variables are {listing(rows, 15) or no_variables}."
            )
    if (not responses and sync is not None) or set(responses) & set(constants):
        raise DataError("sync= must name at least one variable, and none that baseline= names.")
    taken = [name for name in rows if name in (id, time)]
    if taken:
        raise DataError(f"The variable {taken[0]!r} has the name of a column. Rename one of them.")

    subjects = number_subjects({"frame": frame[id]})
    subject = pd.Series(subjects.ids, dtype=object).array.take(
        subjects.codes["frame"], allow_fill=True
    )
    times = time_values(frame[time], "frame").reset_index(drop=True)
    keys = pd.DataFrame({id: subject, time: times})
    parts = {}
    for name, own in rows.items():
        parts[name] = keys.take(own).set_axis(frame.index.take(own))
        parts[name][name] = _values(frame[names["value"]].take(own)).array
    n_moved = 0
    repeats = 0
    visits = None
    if responses:
        n_moved = _settle_before_joining(
            [parts[name] for name in responses],
            [subjects.codes["frame"][rows[name]] for name in responses],
            time,
        )
        visits, repeats = _side_by_side({name: parts.pop(name) for name in responses}, [id, time])
    if by_name:
        chosen = {name: parts.pop(name) for name in constants}
        baseline = _baseline_from(chosen, id) if chosen else None
    split = name_tables(visits, parts, baseline)
    tables = assemble(split, id, time, origin, unit, split_from=subjects)

    notes = [*rounding_notes(n_moved), *tables.notes]
    warnings = list(tables.warnings)
    unnamed = len(frame) - sum(map(len, rows.values()))
    if unnamed:
        notes.append(f"Rows left out for having no {names['variable']!r}: {unnamed:,}.")
    unused = [column for column in frame.columns if column not in names.values()]
    if unused:
        notes.append(f"Columns of the long table that were not used: {listing(unused)}.")
    alike = look_alikes(rows)
    if alike:
        warnings.append(
            f"Some variables in column {names['variable']!r} have nearly the same name "
            f"({first_few(map(listing, alike), 3)}). Each is a variable of its own, so a model of "
            "one leaves out the rows of the others. If they are the same, spell them alike."
        )
    if repeats:
        warnings.append(
            f"Some values of {listing(responses)} ({repeats:,}) repeat a variable for the same "
            "subject and time. Each repeat makes a further row, in which values were paired from "
            "smallest to largest. Average the repeats first to pair them otherwise."
        )
    return replace(tables, notes=tuple(notes), warnings=tuple(warnings))
