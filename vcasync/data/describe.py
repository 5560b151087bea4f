"""Describe what a cohort holds: as a frame of counts, as text for a terminal, and as HTML."""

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
    """Count the subjects, rows and visits of each table, for `LongitudinalData.describe`."""
    # The time to an event, which needs no response's table, is in the baseline table.
    holder = tables.sync if tables.has_response or tables.baseline is None else tables.baseline
    has_response = _visits(holder, tables)[0] > 0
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
    """The display's table as text: a header, and then a row for each of the cohort's tables."""
    cells = [["table", "subjects", "rows", "visits", "time", "columns"]]
    for table, row in zip(tables.every, describe(tables).to_dict("records"), strict=True):
        visits = f"{row['min_visits']:,} to {row['max_visits']:,}"
        time = f"{row['first_time']:.6g} to {row['last_time']:.6g}"
        names = table.measured[:_COLUMNS_SHOWN]
        more = len(table.measured) - len(names)
        if more:
            names.append(f"and {more:,} more")
        counts = [f"{row['subjects']:,}", f"{row['rows']:,}"]
        timing = ["", ""] if np.isnan(row["first_time"]) else [visits, time]
        cells.append([table.name, *counts, *timing, ", ".join(names)])
    return cells


def _title(tables: Tables) -> str:
    return f"LongitudinalData of {counted(len(tables.ids), 'subject')}"


def _missing_value_sentences(table: Table) -> list[str]:
    """Sentences on the missing values of the columns that the display names."""
    counts = {name: int(table.frame[name].isna().sum()) for name in table.measured[:_COLUMNS_SHOWN]}
    counts = {name: count for name, count in counts.items() if count}
    sentences = [f"Missing values in {table.name!r} ({tally(counts)})."] if counts else []
    empty = 0 if table.time_column is None else np.count_nonzero(~table.has_value())
    if empty:
        sentences.append(f"Rows of {table.name!r} with no value, which are not visits: {empty:,}.")
    return sentences


def _sentences(tables: Tables) -> list[str]:
    """What the display says under its table."""
    sentences = [tables.time_scale.description]
    for table in tables.every:
        if table.dropped:
            sentences.append(f"Rows left out of {table.name!r} ({tally(table.dropped)}).")
        sentences += _missing_value_sentences(table)
    return [*sentences, *tables.notes, *(f"Warning: {text}" for text in tables.warnings)]


def as_text(tables: Tables) -> str:
    """The display in a terminal."""
    cells = _cells(tables)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    alignments = "<>><<<"  # the two counts are aligned on the right
    formats = [f"{side}{width}" for side, width in zip(alignments, widths, strict=True)]
    lines = ["  ".join(map(format, row, formats)) for row in cells]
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
    rows = "".join(row(cells, "td") for cells in body)
    paragraphs = "".join(f"<p>{escape(text)}</p>" for text in _sentences(tables))
    # The two classes stop MathJax from reading a name such as $x$ as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{_title(tables)}</strong></p>'
        f"<table><thead>{row(head, 'th')}</thead><tbody>{rows}</tbody></table>{paragraphs}</div>"
    )
