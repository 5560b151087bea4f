"""Check the caller's frames, and sort and index them into `Tables`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.frames import as_pandas, no_such_column, tidied
from vcasync.data.ids import Subjects, number_subjects, require_common_ids
from vcasync.data.tables import Table, Tables, TimeScale
from vcasync.data.times import numeric_times, time_values
from vcasync.errors import DataError
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.interface import on_command_line
from vcasync.support.wording import listing, quoted, tally

ColumnChoice = str | Mapping[str, str]
_SPAN_RATIO = 20
_SUSPECT_RATIO = 6  # under days to weeks, and months to years


def name_tables(sync: Any, asynchronous: Any, baseline: Any) -> dict[str, Any]:
    """The three arguments as one mapping from table name to table."""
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
    return {"sync": sync, **asynchronous, **({} if baseline is None else {"baseline": baseline})}


def require_known_tables(option: str, choice: Mapping[str, Any], tables: list[str]) -> None:
    """Refuse an option's mapping by table if it names a table that is not there."""
    if unknown := [name for name in choice if name not in tables]:
        raise DataError(
            f"{option}= names the table {listing(unknown)}, but the tables are "
            f"{listing(tables, 15)}."
        )


def column_by_table(option: str, choice: ColumnChoice, tables: list[str]) -> dict[str, str]:
    """The `id` or `time` option as a column name for each table that needs one.

    A table that a mapping leaves out uses the default, which is the option's own name.
    """
    needing = [name for name in tables if option == "id" or name != "baseline"]
    if isinstance(choice, list | tuple | set) or choice is None:
        raise DataError(f"{option}= takes a column name, or a mapping from table name to one.")
    if not isinstance(choice, Mapping):
        return dict.fromkeys(needing, str(choice))
    require_known_tables(option, choice, tables)
    return {name: str(choice.get(name, option)) for name in needing}


def _column(frames: Mapping[str, pd.DataFrame], table: str, column: str, option: str) -> pd.Series:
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


def _in_runs(same_as_next: BoolArray) -> BoolArray:
    return np.asarray(np.append(same_as_next, False) | np.append(False, same_as_next))


def _sort_order(subject: IntArray, time: FloatArray) -> IntArray | slice:
    """The order by subject and then time: a slice if the rows are in that order already."""
    step = np.diff(subject)
    if ((step > 0) | ((step == 0) & (time[1:] >= time[:-1]))).all():
        return slice(None)
    # Subject, rounded time and row packed into one integer sort much faster than np.lexsort,
    # which is left with the few rows that rounding has tied.
    row_bits = len(time).bit_length()
    time_bits = min(62 - row_bits - int(subject.max()).bit_length(), 40)
    key = ((time - time.min()) / (np.ptp(time) or 1.0) * (2**time_bits - 1)).astype(np.int64)
    key |= subject.astype(np.int64, copy=False) << time_bits
    key <<= row_bits
    key |= np.arange(len(time))
    key.sort()
    order: IntArray = (key & (2**row_bits - 1)).astype(np.intp, copy=False)
    key >>= row_bits
    tied = _in_runs(key[1:] == key[:-1])
    rows = order[tied]
    order[tied] = rows[np.lexsort((time[rows], subject[rows]))]
    return order


def _usable_rows(name: str, unusable: Mapping[str, BoolArray]) -> tuple[IntArray, dict[str, int]]:
    """The rows that no reason applies to, and how many each reason is the first to remove."""
    keep, dropped = np.ones_like(next(iter(unusable.values()))), {}
    for reason, flags in unusable.items():
        if count := int(np.count_nonzero(keep & flags)):
            dropped[reason] = count
            keep &= ~flags
    if not keep.any():
        raise DataError(
            f"Table {name!r} has no usable row ({tally(dropped)}). Check those columns."
        )
    return np.flatnonzero(keep), dropped


def _take(
    frame: pd.DataFrame, rows: IntArray, ready: Mapping[str, Any], table: str, notes: list[str]
) -> pd.DataFrame:
    """A copy of some rows with plain dtypes, with the `ready` arrays in place of their columns."""
    columns, blank, twins = {}, [], []
    for name in frame.columns:
        if name in ready:
            values = ready[name]
        else:
            column, had_blanks, had_twins = tidied(frame[name])
            values = column.array.take(rows)
            blank += [name] * had_blanks
            twins += [name] * had_twins
        # Naming the dtype stops pandas from turning objects into its own string type.
        is_object = pd.api.types.is_object_dtype(values.dtype)
        columns[name] = pd.Series(values, dtype=object if is_object else None, copy=False)
    if blank:
        notes.append(f"In table {table!r}, blank text in {quoted(blank)} counts as missing.")
    if twins:
        notes.append(
            f"In table {table!r}, values of {quoted(twins)} that differ only in their spaces count "
            "as one."
        )
    return pd.DataFrame(columns, copy=False)


def _repeated(frame: pd.DataFrame) -> BoolArray:
    """Which rows equal an earlier one."""
    try:
        return frame.duplicated().to_numpy()
    except TypeError:  # cells that cannot be hashed, such as lists
        return frame.astype(str).duplicated().to_numpy()


def _baseline_table(
    frame: pd.DataFrame, id_column: str, subject: IntArray, ids: pd.Index, notes: list[str]
) -> Table:
    rows, dropped = _usable_rows("baseline", {"missing id": subject < 0})
    rows = rows[np.argsort(subject[rows], kind="stable")]
    table = _take(frame, rows, {id_column: ids.to_numpy()[subject[rows]]}, "baseline", notes)
    again = np.append(False, np.diff(subject[rows]) == 0)
    if again.any():
        if len(conflicts := np.flatnonzero(again & ~_repeated(table))):
            pair = table.iloc[[conflicts[0] - 1, conflicts[0]]]
            differing = [name for name in pair.columns if not _repeated(pair[[name]])[1]]
            raise DataError(
                f"Subject {listing(pair[id_column].iloc[:1])} has baseline rows that differ in "
                f"{listing(differing)} (subjects with such rows: "
                f"{len(np.unique(subject[rows[conflicts]])):,}). Keep one row per subject, and "
                "put what changes over time in a table that has a time column."
            )
        dropped["repeat of the subject's row"] = int(again.sum())
        rows, table = rows[~again], table[~again].reset_index(drop=True)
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


def _repeat_warnings(tables: list[Table]) -> list[str]:
    counts = []
    for table in tables:
        tied = (table.subject[1:] == table.subject[:-1]) & (table.time[1:] == table.time[:-1])
        if tied.any():
            suspects = table.frame[_in_runs(tied)]
            if count := int(_repeated(suspects).sum()):
                counts.append(f"{count:,} in {table.name!r}")
    message = (
        f"Some rows repeat another row exactly ({', '.join(counts)}). All are kept, and each "
        "counts as a measurement. If they are copies, remove them with drop_duplicates()."
    )
    return [message] if counts else []


def _follow_up_is_proportional(one: Table, other: Table) -> bool:
    """Whether subjects who stay longer on one clock stay longer on the other, far shorter one.

    That tells another unit from a measurement that was only taken early on, whose last time says
    little about how long a subject stayed after it had stopped.
    """
    last = np.full((2, max(one.subject[-1], other.subject[-1]) + 1), np.nan)
    for row, table in zip(last, sorted([one, other], key=lambda t: np.ptp(t.time)), strict=True):
        np.fmax.at(row, table.subject, table.time)
    last = last[:, ~np.isnan(last[0]) & (last[1] > np.nanmax(last[0]))]
    if last.shape[1] < 20 or not np.ptp(last, axis=1).all():
        return False
    return bool(np.corrcoef(last / np.ptp(last, axis=1, keepdims=True))[0, 1] > 0.7)


def _range_warnings(sync: Table, clocks: list[Table], from_dates: bool) -> list[str]:
    messages = []
    start, end = sync.time.min(), sync.time.max()
    for clock in clocks:
        low, high = clock.time.min(), clock.time.max()
        shorter, longer = sorted([end - start, high - low])
        if low > end or high < start:
            fault = "do not overlap"
        elif (
            not from_dates
            and shorter > 0
            and (
                longer >= _SPAN_RATIO * shorter
                or (longer >= _SUSPECT_RATIO * shorter and _follow_up_is_proportional(sync, clock))
            )
        ):
            fault = f"differ {longer / shorter:,.0f}-fold in length"
        else:
            continue
        cause = (
            "dates" if from_dates else "units (days or months and years, say) or different origins"
        )
        messages.append(
            f"Time runs from {start:.6g} to {end:.6g} in 'sync' and from {low:.6g} to {high:.6g} "
            f"in {clock.name!r}: the ranges {fault}. Check that the tables do not have mixed "
            f"{cause}."
        )
    return messages


def _digit_date_warnings(sync: Table, scale: TimeScale) -> list[str]:
    time = sync.time
    if scale.unit or time.min() < 19_000_101 or time.max() > 21_001_231:
        return []
    if ((time % 1 > 0) | (time % 100 > 31) | (time // 100 % 100 > 12)).any():
        return []
    return [
        "Time looks like dates written as YYYYMMDD, but it is used as plain numbers. If these "
        "are dates, write them as YYYY-MM-DD; if not, name their unit with time_unit=."
    ]


def _no_origin(scale: TimeScale) -> str:
    if scale.origin == "first visit":
        return "no response visit to count time from"
    return "no origin to count time from"


def assemble(
    given: Mapping[str, Any],
    id: ColumnChoice,
    time: ColumnChoice,
    origin: Any,
    unit: str | None,
    split_from: Subjects | None = None,
) -> Tables:
    """The tables that `name_tables` named, checked, copied and sorted.

    `split_from` holds the subjects of the one table that the clocks were split from. Such clocks
    cannot differ in kind of id or in unit, and a rare one may miss every response visit.
    """
    frames = {name: as_pandas(table, name) for name, table in given.items()}
    for name, frame in frames.items():
        if not len(frame):
            fix = "Check how it was read or filtered" + ("" if name == "sync" else ", or omit it")
            raise DataError(f"Table {name!r} is empty: it has no rows. {fix}.")
    id_of = column_by_table("id", id, list(frames))
    time_of = column_by_table("time", time, list(frames))
    given_ids = id_columns(frames, id_of)
    written = {}
    for name, column in time_of.items():
        if column == id_of[name]:
            raise DataError(f"id= and time= both name {column!r} in table {name!r}. Change one.")
        written[name] = time_values(_column(frames, name, column, "time"), name).rename(column)
        if written[name].isna().all():
            raise DataError(f"Every time in column {column!r} of table {name!r} is missing.")

    subjects = number_subjects(given_ids, split_from.zeros_matter if split_from else frozenset())
    apart = [name for name in frames if split_from is None or name in {"sync", "baseline"}]
    require_common_ids(subjects, apart)
    ids, codes = subjects.ids, subjects.codes
    baseline = None
    notes: list[str] = []
    if "baseline" in frames:
        baseline = _baseline_table(
            frames["baseline"], id_of["baseline"], codes["baseline"], ids, notes
        )
    times, scale, placeholders = numeric_times(
        written, codes, len(ids), frames.get("baseline"), origin, unit
    )

    timed = []
    for name, column in time_of.items():
        unusable = {
            "missing id": codes[name] < 0,
            "missing time": written[name].isna().to_numpy(),
            _no_origin(scale): np.isnan(times[name]),
        }
        rows, dropped = _usable_rows(name, unusable)
        subject, when = codes[name][rows], times.pop(name)[rows]
        order = _sort_order(subject, when)
        rows, subject, when = rows[order], subject[order], when[order]
        ready = {id_of[name]: ids.to_numpy()[subject], column: when}
        timed.append(
            Table(
                name=name,
                frame=_take(frames[name], rows, ready, name, notes),
                subject=subject,
                time=when,
                source_row=rows,
                id_column=id_of[name],
                time_column=column,
                n_given=len(frames[name]),
                dropped=dropped,
                given_index=frames[name].index.copy(deep=True),
            )
        )
    sync, *clocks = timed
    from_dates = written["sync"].dtype.kind == "M"
    warnings = (
        *subjects.warnings,
        *placeholders,
        *_repeat_warnings(timed),
        *_digit_date_warnings(sync, scale),
        *_range_warnings(sync, [clock for clock in clocks if clock.name in apart], from_dates),
    )
    by_name = {clock.name: clock for clock in clocks}
    return Tables(sync, by_name, baseline, ids, scale, warnings, tuple(notes))
