"""Choose the rows, subjects and labels that the plots of a cohort show. `plotting` draws them."""

from __future__ import annotations

from string import ascii_uppercase
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcasync.data.lookup import find_subjects, tables_with
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError
from vcasync.plotting.style import SYNTHETIC, AxesLike
from vcasync.plotting.trajectories import draw_trajectories
from vcasync.plotting.visits import MOST_CLOCKS, Track, draw_visits
from vcasync.support.arrays import IntArray
from vcasync.support.labels import GivenLabels, check_labels
from vcasync.support.wording import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LEVELS = 20


def _example_subjects(tracks: list[Track], n_subjects: int, count: int) -> dict[str, int]:
    """Choose up to `count` of the `n_subjects` to show close up, and label them by letter.

    They are taken from the subjects who appear on the most `tracks`, at evenly spaced quantiles of
    their number of visits.
    """
    visits = np.array([np.bincount(track.subject, minlength=n_subjects) for track in tracks])
    seen = np.count_nonzero(visits, axis=0)
    enough = np.sort(seen)[-min(count, n_subjects)]
    pool: IntArray = np.flatnonzero(seen >= max(enough, 1))
    pool = pool[np.argsort(visits.sum(axis=0)[pool], kind="stable")]
    if len(pool) > count:
        pool = pool[(np.linspace(0.15, 0.9, count) * len(pool)).astype(int)]
    return dict(zip(ascii_uppercase, dict.fromkeys(pool.tolist()), strict=False))


def _caption(tables: Tables) -> list[str]:
    return [SYNTHETIC] if tables.synthetic else []


def _labels(tables: Tables, labels: GivenLabels) -> tuple[dict[str, str], str]:
    """The checked labels, and that of time."""
    columns = [column for table in tables.every for column in table.measured]
    time = str(tables.sync.time_column)
    given = check_labels(labels, [*columns, *tables.clocks, "response", time, "time"])
    general = None if "time" in columns else given.get("time")
    return given, given.get(time, general or tables.time_scale.label)


def _visits(table: Table, label: str) -> Track:
    """A table's visits, with a remark on the rows that are incomplete or empty."""
    rows = table.has_value()
    complete = np.ones(len(table.time), dtype=bool)
    for name in table.measured:
        complete &= table.frame[name].notna().to_numpy()
    n_empty = int(np.count_nonzero(~rows))
    n_partial = int(np.count_nonzero(rows & ~complete))
    remarks = []
    if n_partial:
        remarks.append(f"{n_partial:,} incomplete")
    if n_empty:
        remarks.append(f"{counted(n_empty, 'empty row')} not shown")
    return Track(label, table.subject[rows], table.time[rows], remark="; ".join(remarks))


def plot_visits(tables: Tables, labels: GivenLabels, axes: AxesLike) -> Figure:
    """Draw when each subject was seen on each clock, for `LongitudinalData.plot_visits`."""
    given, time = _labels(tables, labels)
    caption = _caption(tables)
    clocks = [_visits(t, given.get(t.name, t.name)) for t in tables.clocks.values()]
    if len(clocks) >= MOST_CLOCKS:
        caption.append(f"The {MOST_CLOCKS - 1} largest of {len(clocks)} other clocks are shown.")
        clocks = sorted(clocks, key=lambda track: -len(track.time))[: MOST_CLOCKS - 1]
    tracks = clocks
    if tables.has_response:
        tracks = [_visits(tables.sync, given.get("response", "response")), *clocks]
    if not any(len(track.time) for track in tracks):
        raise DataError("No row has a value, so there is no visit to draw. Check the columns.")
    examples = _example_subjects(tracks, len(tables.ids), 8)
    return draw_visits(tracks, examples, time, " ".join(caption), axes)


def _measurements(table: Table, column: str, label: str) -> Track:
    """The known values of one `column` over time. A factor is drawn by the codes of its levels."""
    series = table.frame[column]
    levels = None
    if series.dtype.kind in "ifb":
        values = series.to_numpy(dtype=np.float64)
    else:
        codes, distinct = pd.factorize(series.astype(str).where(series.notna()), sort=True)
        if isinstance(series.dtype, pd.CategoricalDtype):
            codes, distinct = pd.factorize(series, sort=True)
        if len(distinct) > _MOST_LEVELS:
            raise DataError(
                f"Column {column!r} is not numeric and has {len(distinct):,} different values, "
                f"more than the {_MOST_LEVELS} that can be drawn. Convert it to numbers."
            )
        values = np.where(codes < 0, np.nan, codes)
        levels = [str(level) for level in distinct]
    known = np.isfinite(values)
    if not known.any():
        raise DataError(f"Column {column!r} of table {table.name!r} has no value to draw.")
    return Track(label, table.subject[known], table.time[known], values[known], levels)


def plot_trajectories(
    tables: Tables, columns: tuple[str, ...], subjects: Any, labels: GivenLabels, axes: AxesLike
) -> Figure:
    """Draw some subjects' values over time, in front of the cohort's.

    `LongitudinalData.plot_trajectories` describes the arguments.
    """
    if not columns:
        raise DataError("Name at least one column to draw.")
    given, time = _labels(tables, labels)
    tracks = []
    for column in columns:
        timed = [table for table in tables_with(tables, column) if table.time_column is not None]
        if not timed:
            raise DataError(f"{column!r} is a baseline column, so it has no course over time.")
        for table in timed:
            label = given.get(column, column)
            if len(timed) > 1:
                label += f" ({given.get(table.name, table.name)})"
            tracks.append(_measurements(table, column, label))
    if subjects is None:
        chosen = _example_subjects(tracks, len(tables.ids), 5)
    else:
        chosen = {str(tables.ids[i]): int(i) for i in find_subjects(tables, subjects)}
    caption = " ".join(_caption(tables))
    return draw_trajectories(tracks, chosen, time, caption, axes)
