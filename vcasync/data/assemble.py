"""Make a cohort's `Tables` from the user's frames.

Every way of giving data ends here. Subjects are numbered alike in all tables, times become
numbers on one scale, rows without an id or a time are counted and left out, and the rest are
copied in the order of subject and time.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data import cautions
from vcasync.data.frames import as_pandas, no_such_column, repeated_rows, tidied
from vcasync.data.ids import Subjects, number_subjects, require_common_ids
from vcasync.data.tables import Table, Tables, TimeScale
from vcasync.data.times import numeric_times, time_values, without_times
from vcasync.errors import DataError
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.interface import on_command_line
from vcasync.support.wording import listing, quoted, tally

ColumnChoice = str | Mapping[str, str]


def name_tables(sync: Any, asynchronous: Any, baseline: Any) -> dict[str, Any]:
    """Gather the tables of a cohort, as frames or as paths, in one mapping by name.

    The response's table is "sync", a lone asynchronous table is "asynchronous", and the baseline
    table, if there is one, is "baseline" and comes last. The response's may be None.
    """
    if isinstance(asynchronous, list | tuple):
        raise DataError("Give several clocks as a mapping, such as {'scans': ..., 'labs': ...}.")
    if not isinstance(asynchronous, Mapping):
        asynchronous = {} if asynchronous is None else {"asynchronous": asynchronous}
    for name in asynchronous:
        if not isinstance(name, str) or name in {"", "sync", "baseline"}:
            raise DataError(
                f"An asynchronous table cannot be named {name!r}. "
                "Use text other than 'sync' and 'baseline'."
            )
    if sync is None and baseline is None:
        raise DataError(
            "There is no response's table. Only the time to an event needs none, and that needs a "
            "baseline table: LongitudinalData(None, readings, subjects)."
        )
    tables = dict(asynchronous) if sync is None else {"sync": sync, **asynchronous}
    if baseline is not None:
        tables["baseline"] = baseline
    return tables


def require_known_tables(option: str, choice: Mapping[str, Any], tables: list[str]) -> None:
    """Refuse an option's mapping by table if it names a table that is not there."""
    unknown = [name for name in choice if name not in tables]
    if unknown:
        raise DataError(
            f"{option}= names the table {listing(unknown)}, but the tables are "
            f"{listing(tables, 15)}."
        )


def column_by_table(option: str, choice: ColumnChoice, tables: list[str]) -> dict[str, str]:
    """Expand the `id` or `time` option into a column name for each of `tables` that needs one.

    `option` is "id" or "time", and `choice` is what the user gave for it. A table that a mapping
    leaves out uses the default, which is the option's own name.
    """
    needing = [name for name in tables if option == "id" or name != "baseline"]
    if isinstance(choice, list | tuple | set) or choice is None:
        raise DataError(f"{option}= takes a column name, or a mapping from table name to one.")
    if not isinstance(choice, Mapping):
        return dict.fromkeys(needing, str(choice))
    require_known_tables(option, choice, tables)
    return {name: str(choice.get(name, option)) for name in needing}


def _column(frames: Mapping[str, pd.DataFrame], table: str, column: str, option: str) -> pd.Series:
    """The `column` of that `table`, or an error that points to the `option` that named it."""
    if column not in frames[table]:
        by_table = "TABLE=COL for one table" if on_command_line() else "a mapping by table"
        fix = f"Name its {option} column with {option}=, which also takes {by_table}."
        raise no_such_column(column, f"table {table!r}", frames[table].columns, fix)
    return frames[table][column]


def id_columns(
    frames: Mapping[str, pd.DataFrame], names: Mapping[str, str]
) -> dict[str, pd.Series]:
    """Each table's id column, given its name."""
    return {table: _column(frames, table, column, "id") for table, column in names.items()}


def _sort_order(subject: IntArray, time: FloatArray) -> IntArray | slice:
    """The order of rows by subject and then by time, with ties in their given order.

    The result is that of ``np.lexsort((time, subject))``, or a slice if the rows are in order
    already. To be fast on a large cohort, each row gets one integer key whose binary digits are,
    from the left, its subject, its time on a fine grid, and its position. The keys are sorted,
    and only the rows that the grid has tied are then ordered by their exact times.
    """
    subject_step = np.diff(subject)
    if ((subject_step > 0) | ((subject_step == 0) & (time[1:] >= time[:-1]))).all():
        return slice(None)
    row_bits = len(time).bit_length()
    subject_bits = int(subject.max()).bit_length()
    time_bits = min(62 - row_bits - subject_bits, 40)
    share_of_range = (time - time.min()) / (np.ptp(time) or 1.0)

    key = (share_of_range * (2**time_bits - 1)).astype(np.int64)
    key |= subject.astype(np.int64, copy=False) << time_bits
    key <<= row_bits
    key |= np.arange(len(time))
    key.sort()
    order: IntArray = (key & (2**row_bits - 1)).astype(np.intp, copy=False)

    key >>= row_bits  # which leaves the subject and the time on the grid
    tied = cautions.in_ties(key[1:] == key[:-1])
    rows = order[tied]
    order[tied] = rows[np.lexsort((time[rows], subject[rows]))]
    return order


def _usable_rows(name: str, unusable: Mapping[str, BoolArray]) -> tuple[IntArray, dict[str, int]]:
    """The positions of the rows of table `name` to keep, and the counts of the rest by reason.

    `unusable` flags the rows that each reason applies to. A row counts under its first reason.
    """
    keep = np.ones_like(next(iter(unusable.values())))
    dropped = {}
    for reason, flags in unusable.items():
        count = int(np.count_nonzero(keep & flags))
        if count:
            dropped[reason] = count
            keep &= ~flags
    if not keep.any():
        raise DataError(
            f"Table {name!r} has no usable row ({tally(dropped)}). Check those columns."
        )
    return np.flatnonzero(keep), dropped


def _copy_rows(
    frame: pd.DataFrame, rows: IntArray, ready: Mapping[str, Any], table: str, notes: list[str]
) -> pd.DataFrame:
    """Copy some rows of a frame, with plain dtypes and tidy levels.

    Parameters
    ----------
    frame : DataFrame
        The user's table.
    rows : (kept row,) array of int
        The positions to copy, in their new order.
    ready : mapping of str to (kept row,) array
        Values that take the place of their columns: the matched ids and the numeric times.
    table : str
        The table's name, for the notes.
    notes : list of str
        A sentence is appended for each kind of change to the levels.
    """
    columns = {}
    with_blanks = []
    with_respelt_levels = []
    for name in frame.columns:
        if name in ready:
            values = ready[name]
        else:
            tidy = tidied(frame[name])
            values = tidy.column.array.take(rows)
            if tidy.had_blanks:
                with_blanks.append(name)
            if tidy.had_respelt_levels:
                with_respelt_levels.append(name)
            if tidy.alike:
                notes.append(
                    f"In table {table!r}, {name!r} has values that look alike "
                    f"({listing(tidy.alike)}). Each is a level of its own. If they mean the same, "
                    "spell them alike."
                )
        # Naming the dtype stops pandas from turning objects into its own string type.
        is_object = pd.api.types.is_object_dtype(values.dtype)
        columns[name] = pd.Series(values, dtype=object if is_object else None, copy=False)
    if with_blanks:
        notes.append(f"In table {table!r}, blank text in {quoted(with_blanks)} counts as missing.")
    if with_respelt_levels:
        notes.append(
            f"In table {table!r}, values of {quoted(with_respelt_levels)} that differ only in "
            "their spaces count as one."
        )
    return pd.DataFrame(columns, copy=False)


def _baseline_table(
    frame: pd.DataFrame, id_column: str, subject: IntArray, ids: pd.Index, notes: list[str]
) -> Table:
    """Make the table with a row per subject. Exact repeats go, and conflicts are refused.

    Parameters
    ----------
    frame : DataFrame
        The user's baseline table, with its ids in `id_column`.
    subject : (given row,) array of int
        Each row's position in `ids`, or -1 where the id is missing.
    ids : (subject,) Index
        The ids of the whole cohort.
    notes : list of str
        Changes to the levels are appended to it.
    """
    rows, dropped = _usable_rows("baseline", {"missing id": subject < 0})
    rows = rows[np.argsort(subject[rows], kind="stable")]
    table = _copy_rows(frame, rows, {id_column: ids.to_numpy()[subject[rows]]}, "baseline", notes)
    is_further_row = np.append(False, np.diff(subject[rows]) == 0)
    if is_further_row.any():
        conflicts = np.flatnonzero(is_further_row & ~repeated_rows(table))
        if len(conflicts):
            pair = table.iloc[[conflicts[0] - 1, conflicts[0]]]
            differing = [name for name in pair.columns if not repeated_rows(pair[[name]])[1]]
            raise DataError(
                f"Subject {listing(pair[id_column].iloc[:1])} has baseline rows that differ in "
                f"{listing(differing)} (subjects with such rows: "
                f"{len(np.unique(subject[rows[conflicts]])):,}). Keep one row per subject, and "
                "put what changes over time in a table that has a time column."
            )
        dropped["repeat of the subject's row"] = int(is_further_row.sum())
        rows = rows[~is_further_row]
        table = table[~is_further_row].reset_index(drop=True)
    return Table(
        name="baseline",
        frame=table,
        subject=subject[rows],
        time=np.empty(0),
        source_row=rows,
        id_column=id_column,
        time_column=None,
        n_given=len(frame),
        dropped=dropped,
        given_index=frame.index.copy(deep=True),
    )


def _no_origin(scale: TimeScale) -> str:
    """The reason for leaving out the rows of a subject whose time has no zero."""
    if scale.origin == "first visit":
        return "no response visit to count time from"
    return "no origin to count time from"


def _as_frames(given: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """Each table as a pandas frame. An empty one is refused."""
    frames = {name: as_pandas(table, name) for name, table in given.items()}
    for name, frame in frames.items():
        if not len(frame):
            fix = "Check how it was read or filtered" + ("" if name == "sync" else ", or omit it")
            raise DataError(f"Table {name!r} is empty: it has no rows. {fix}.")
    return frames


def _time_columns(
    frames: Mapping[str, pd.DataFrame], time_of: Mapping[str, str], id_of: Mapping[str, str]
) -> dict[str, pd.Series]:
    """Each clock's time column as numbers, dates or durations, given the columns' names."""
    columns = {}
    for name, column in time_of.items():
        if column == id_of[name]:
            raise DataError(f"id= and time= both name {column!r} in table {name!r}. Change one.")
        columns[name] = time_values(_column(frames, name, column, "time"), name).rename(column)
        if columns[name].isna().all():
            raise DataError(f"Every time in column {column!r} of table {name!r} is missing.")
    return columns


def assemble(
    given: Mapping[str, Any],
    id: ColumnChoice,
    time: ColumnChoice,
    origin: Any,
    unit: str | None,
    split_from: Subjects | None = None,
) -> Tables:
    """Check, copy and sort the tables of a cohort.

    Parameters
    ----------
    given : mapping of str to DataFrame
        The user's tables, as `name_tables` returns them.
    id, time, origin, unit
        The options of `LongitudinalData`, where `unit` is called `time_unit`.
    split_from : Subjects, optional
        The subjects of the long table that the clocks were split from. Such clocks cannot differ
        in kind of id or in unit, and a rare one may miss every response visit, so they are not
        checked against the response's table.

    Returns
    -------
    Tables
        Its warnings have not been issued yet.
    """
    frames = _as_frames(given)
    id_of = column_by_table("id", id, list(frames))
    time_of = column_by_table("time", time, list(frames))
    given_ids = id_columns(frames, id_of)
    given_times = _time_columns(frames, time_of, id_of)

    subjects = number_subjects(given_ids, split_from.zeros_matter if split_from else frozenset())
    checked = [name for name in frames if split_from is None or name in {"sync", "baseline"}]
    require_common_ids(subjects, checked)
    ids = subjects.ids
    codes = subjects.codes

    baseline = None
    notes: list[str] = []
    if "baseline" in frames:
        baseline = _baseline_table(
            frames["baseline"], id_of["baseline"], codes["baseline"], ids, notes
        )
    if given_times:
        numeric = numeric_times(given_times, codes, len(ids), frames.get("baseline"), origin, unit)
    else:
        numeric = without_times(frames["baseline"], origin, unit)
    times = numeric.by_table
    scale = numeric.scale
    notes += numeric.notes

    timed = []
    for name, time_column in time_of.items():
        unusable = {
            "missing id": codes[name] < 0,
            "missing time": given_times[name].isna().to_numpy(),
            _no_origin(scale): np.isnan(times[name]),
        }
        rows, dropped = _usable_rows(name, unusable)
        rows = rows[_sort_order(codes[name][rows], times[name][rows])]
        subject = codes[name][rows]
        visit_time = times.pop(name)[rows]
        ready = {id_of[name]: ids.to_numpy()[subject], time_column: visit_time}
        timed.append(
            Table(
                name=name,
                frame=_copy_rows(frames[name], rows, ready, name, notes),
                subject=subject,
                time=visit_time,
                source_row=rows,
                id_column=id_of[name],
                time_column=time_column,
                n_given=len(frames[name]),
                dropped=dropped,
                given_index=frames[name].index.copy(deep=True),
                time_error=numeric.error,
            )
        )

    warnings = [*subjects.warnings, *numeric.warnings, *cautions.repeated_row_warnings(timed)]
    if timed:
        warnings += cautions.digit_date_warnings(timed[0], scale)
    if "sync" in frames:
        sync, *clocks = timed
        from_dates = given_times["sync"].dtype.kind in "MO"
        checked_clocks = [clock for clock in clocks if clock.name in checked]
        warnings += cautions.range_warnings(sync, checked_clocks, from_dates)
    else:
        clocks = timed
        sync = _absent_response(
            id_of["baseline"], next(iter(time_of.values()), "time"), numeric.error
        )
    by_name = {clock.name: clock for clock in clocks}
    return Tables(sync, by_name, baseline, ids, scale, tuple(warnings), tuple(notes))


def _absent_response(id_column: str, time_column: str, time_error: float) -> Table:
    """The table with no row that stands for the response's, when none is given."""
    no_rows = np.empty(0, np.intp)
    return Table(
        name="sync",
        frame=pd.DataFrame({id_column: no_rows, time_column: np.empty(0)}),
        subject=no_rows,
        time=np.empty(0),
        source_row=no_rows,
        id_column=id_column,
        time_column=time_column,
        n_given=0,
        dropped={},
        given_index=pd.RangeIndex(0),
        time_error=time_error,
    )
