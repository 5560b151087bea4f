"""What a cohort holds, as a frame, as text and as HTML."""

import textwrap
from html import escape

import numpy as np
import pandas as pd

from vcasync.data.tables import Table, Tables
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import counted, tally

_COLUMNS_SHOWN = 12


def _visits(table: Table, tables: Tables) -> tuple[IntArray, FloatArray]:
    """Each subject's number of visits, and the time of every visit. A visit has a value."""
    if table.time_column is None:
        return np.bincount(table.subject, minlength=len(tables.ids)), table.time
    rows = table.has_value()
    return np.bincount(table.subject[rows], minlength=len(tables.ids)), table.time[rows]


def describe(tables: Tables) -> pd.DataFrame:
    """A row for each table."""
    has_response = _visits(tables.sync, tables)[0] > 0
    rows = {}
    for table in tables.every:
        counts, times = _visits(table, tables)
        present = counts[counts > 0] if counts.any() else counts
        rows[table.name] = {
            "subjects": np.count_nonzero(counts),
            "with_response": np.count_nonzero(counts[has_response]),
            "rows": len(table.subject),
            "dropped": sum(table.dropped.values()),
            "min_visits": present.min(),
            "median_visits": np.median(present),
            "max_visits": present.max(),
            "first_time": times.min() if len(times) else np.nan,
            "last_time": times.max() if len(times) else np.nan,
        }
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("table")
    frame.attrs["notes"] = tables.notes
    return frame


def _cells(tables: Tables) -> list[list[str]]:
    cells = [["table", "subjects", "rows", "visits", "time", "columns"]]
    for table, row in zip(tables.every, describe(tables).to_dict("records"), strict=True):
        visits = f"{row['min_visits']:,} to {row['max_visits']:,}"
        time = f"{row['first_time']:.6g} to {row['last_time']:.6g}"
        names = table.measured[:_COLUMNS_SHOWN]
        if more := len(table.measured) - len(names):
            names.append(f"and {more:,} more")
        counts = [f"{row['subjects']:,}", f"{row['rows']:,}"]
        timing = ["", ""] if np.isnan(row["first_time"]) else [visits, time]
        cells.append([table.name, *counts, *timing, ", ".join(names)])
    return cells


def _title(tables: Tables) -> str:
    return f"LongitudinalData of {counted(len(tables.ids), 'subject')}"


def _gaps(table: Table) -> list[str]:
    """Sentences on the missing values of the columns that the display names."""
    counts = {name: int(table.frame[name].isna().sum()) for name in table.measured[:_COLUMNS_SHOWN]}
    counts = {name: count for name, count in counts.items() if count}
    sentences = [f"Missing values in {table.name!r} ({tally(counts)})."] if counts else []
    if table.time_column is not None and (empty := np.count_nonzero(~table.has_value())):
        sentences.append(f"Rows of {table.name!r} with no value, which are not visits: {empty:,}.")
    return sentences


def _sentences(tables: Tables) -> list[str]:
    sentences = [tables.time_scale.description]
    for table in tables.every:
        if table.dropped:
            sentences.append(f"Rows left out of {table.name!r} ({tally(table.dropped)}).")
        sentences += _gaps(table)
    return [*sentences, *tables.notes, *(f"Warning: {text}" for text in tables.warnings)]


def as_text(tables: Tables) -> str:
    """The display in a terminal."""
    cells = _cells(tables)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(map(format, row, (f"{a}{w}" for a, w in zip("<>><<<", widths, strict=True))))
        for row in cells
    ]
    prose = [textwrap.fill(text, 88, subsequent_indent="  ") for text in _sentences(tables)]
    return "\n".join([_title(tables), *(line.rstrip() for line in lines), *prose])


def as_html(tables: Tables) -> str:
    """The display in a notebook."""

    def row(cells: list[str], tag: str) -> str:
        sides = ["left", "right", "right", "left", "left", "left"]
        inner = (
            f'<{tag} style="text-align: {side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(inner)}</tr>"

    head, *body = _cells(tables)
    # The two classes stop MathJax from reading a name such as $x$ as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{_title(tables)}</strong></p>'
        f"<table><thead>{row(head, 'th')}</thead>"
        f"<tbody>{''.join(row(cells, 'td') for cells in body)}</tbody></table>"
        f"{''.join(f'<p>{escape(text)}</p>' for text in _sentences(tables))}</div>"
    )
