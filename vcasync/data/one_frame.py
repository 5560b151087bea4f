"""Split one frame, with a row per visit and a column per variable, into a cohort's tables.

A covariate that is measured at other times than the response has rows of its own in such a frame,
on which the response is blank. The caller says which columns are on other clocks.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.assemble import assemble, name_tables
from vcasync.data.frames import no_such_column, plain_column
from vcasync.data.ids import number_subjects
from vcasync.data.tables import Tables
from vcasync.data.times import time_values
from vcasync.errors import DataError
from vcasync.support.arrays import BoolArray, IntArray
from vcasync.support.wording import quoted


@dataclass(frozen=True)
class ColumnRoles:
    """What a model asks of a frame's columns. Names that are no columns are ignored."""

    response: Collection[str]
    synchronous: Collection[str]  # read at the response's visits
    asynchronous: Sequence[Sequence[str]]  # the columns of each expression inside async()
    by_subject: Collection[str] = ()  # must have one value for each subject


def _one_value_each(column: pd.Series, subject: IntArray, n_subjects: int) -> pd.Series | None:
    """Each subject's only value in `column`, blanks aside, or None if some subject has two.

    `subject` numbers each row's subject from 0 to `n_subjects` − 1, and is −1 for a missing id.
    """
    try:
        codes, _ = pd.factorize(plain_column(column))
    except TypeError:  # cells such as lists, which no model can use
        return None
    rows = np.flatnonzero((codes >= 0) & (subject >= 0))
    chosen = np.full(n_subjects, -1)
    chosen[subject[rows]] = rows
    if (codes[chosen[subject[rows]]] != codes[rows]).any():
        return None
    measured = np.flatnonzero(chosen >= 0)
    return column.take(chosen[measured]).set_axis(measured).reindex(range(n_subjects))


def subject_columns(
    frame: pd.DataFrame, names: Sequence[str], subject: IntArray, n_subjects: int
) -> dict[str, pd.Series]:
    """Those of the columns `names` that never change within a subject, with a row for each."""
    found = {name: _one_value_each(frame[name], subject, n_subjects) for name in names}
    return {name: values for name, values in found.items() if values is not None}


def _is_filled(frame: pd.DataFrame, names: Collection[str]) -> BoolArray:
    """Which rows have a value in at least one of the columns `names`."""
    filled = np.zeros(len(frame), dtype=bool)
    for name in names:
        filled |= plain_column(frame[name]).notna().to_numpy()
    return filled


def _clocks(frame: pd.DataFrame, expressions: Sequence[Sequence[str]]) -> list[list[str]]:
    """Group the asynchronous columns by clock.

    Columns share a clock if one expression uses both, or if they are filled on the same rows.
    """
    groups: list[list[str]] = []
    for names in expressions:
        rows = _is_filled(frame, names)
        shared = [
            group
            for group in groups
            if set(group) & set(names) or np.array_equal(_is_filled(frame, group), rows)
        ]
        merged = [name for group in [*shared, names] for name in group]
        groups = [group for group in groups if group not in shared]
        groups.append(list(dict.fromkeys(merged)))
    return groups


def split_frame(
    frame: pd.DataFrame,
    roles: ColumnRoles,
    *,
    id: str,
    time: str,
    baseline: Any,
    origin: Any,
    unit: str | None,
) -> Tables:
    """Make a cohort of one frame.

    The asynchronous columns get clocks of their own, from the rows on which they are filled. The
    response's table has the other rows, and every row with a response. Unless a `baseline` table
    is given, the columns that never change within a subject make one.

    Parameters
    ----------
    frame : DataFrame
        A row per subject and time.
    roles : ColumnRoles
        How the model uses the columns.
    id, time, baseline, origin, unit
        The options of `LongitudinalData`, where `unit` is called `time_unit`.
    """
    for option, column in (("id", id), ("time", time)):
        if column not in frame:
            fix = f"Name its {option} column with {option}=."
            raise no_such_column(column, "the frame", frame.columns, fix)
    if id == time:
        raise DataError(f"id= and time= both name {id!r}. Change one.")
    if not len(frame):
        raise DataError("The frame is empty: it has no rows. Check how it was read or filtered.")
    measured = [name for name in frame.columns if name not in (id, time)]
    subjects = number_subjects({"frame": frame[id]})
    subject = subjects.codes["frame"]
    ids = pd.Series(subjects.ids, dtype=object)
    constants = subject_columns(frame, measured, subject, len(ids))
    for name in roles.by_subject:
        if baseline is None and name in measured and name not in constants:
            raise DataError(
                f"{name!r} must have one value for each subject, but it changes between the rows "
                "of some. Give all of a subject's rows the same value."
            )

    # In async(z / height), height is the subject's, and only z needs a clock.
    expressions = []
    for names in roles.asynchronous:
        present = [name for name in names if name in measured]
        changing = [name for name in present if name not in constants]
        if present:
            expressions.append(changing or present)
    groups = _clocks(frame, expressions)
    on_clocks = [name for group in groups for name in group]

    # Ids and times are read once, so that every table reads them alike.
    frame = frame.copy(deep=False)
    frame[id] = ids.array.take(subject, allow_fill=True)
    frame[time] = time_values(frame[time], "frame").array
    clocks = {}
    for group in groups:
        rows = _is_filled(frame, group)
        if not rows.any():
            raise DataError(f"{quoted(group)} is blank in every row. Check how the frame was made.")
        label = ", ".join(group)
        label = f"{label} readings" if label in ("sync", "baseline") else label
        clocks[label] = frame.loc[rows, [id, time, *group]]

    response = [name for name in roles.response if name in measured]
    changing_response = [name for name in response if name not in constants] or response
    is_visit = _is_filled(frame, changing_response) | ~_is_filled(frame, on_clocks)
    at_visits = {*roles.response, *roles.synchronous}
    elsewhere = [name for name in on_clocks if name not in at_visits]
    visits = frame.loc[is_visit].drop(columns=elsewhere) if response else frame

    notes = []
    fixed = [name for name in constants if name not in on_clocks]
    if baseline is None and fixed:
        baseline = pd.DataFrame({id: ids} | {name: constants[name] for name in fixed})
        used = [name for name in fixed if name in roles.synchronous]
        completed = []
        for name in used:
            is_known = np.append(constants[name].notna(), False)[subject]
            if (is_visit & is_known & ~_is_filled(frame, [name])).any():
                completed.append(name)
        if completed:
            notes.append(
                f"No subject has two different values of {quoted(completed)}, so a subject's one "
                "value was used at the visits where it is blank. If it can change over time, "
                "write it inside async()."
            )
    given = name_tables(visits, clocks, baseline)
    tables = assemble(given, id, time, origin, unit, split_from=subjects)
    return replace(tables, notes=(*tables.notes, *notes))
