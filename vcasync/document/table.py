"""`Table`: a data frame of text, with a caption and a note, that can be put in a paper."""

from __future__ import annotations

import os
from dataclasses import replace
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from vcasync.document import blocks
from vcasync.document.files import write_csv, write_document
from vcasync.document.html import as_html
from vcasync.document.latex import as_latex
from vcasync.document.text import as_text
from vcasync.support.file_formats import SAVED_TABLE, ending_of

_INDENT = 3 * "\N{NO-BREAK SPACE}"


class Table(pd.DataFrame):
    """A table as it is printed: a data frame of text, with a `caption` and a `note`.

    `LongitudinalData.table_one` and `Summary.tables` give these. Rows that you select or rename
    with pandas make a `Table` too.

    Examples
    --------
    >>> import vcasync as vc
    >>> summary = vc.fit("y ~ x + async(z)", vc.simulate(200, seed=1)).summary()
    >>> summary.tables[1].index.tolist()
    ['x', 'z']
    """

    _metadata: ClassVar[list[str]] = ["caption", "note"]  # which pandas hands on to a selection
    caption = ""
    note = ""

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def _constructor_from_mgr(self, mgr: Any, axes: Any) -> Table:
        # Without this, pandas 2.2.0 warns of its own call whenever rows are selected.
        table: Table = self._from_mgr(mgr, axes=axes)  # type: ignore[operator]
        return table

    @property
    def data(self) -> list[list[str]]:
        """The heading and the rows as lists, as statsmodels' tables give them."""
        block = as_block(self)
        return [list(row) for row in (block.header, *block.rows)]

    def as_text(self) -> str:
        """The table as plain text.

        Returns
        -------
        str
        """
        return as_text("", [as_block(self)], may_widen=True)

    def as_html(self) -> str:
        """The table as a fragment of HTML that carries its own styles.

        Returns
        -------
        str
        """
        return as_html("", [as_block(self)])

    def as_latex(self) -> str:
        """The table as LaTeX, for the body of a document that loads ``booktabs``.

        Returns
        -------
        str
        """
        return as_latex("", [as_block(self)])

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the table in the format that the file's ending names.

        Parameters
        ----------
        path : str or path-like
            It ends in ``.docx`` for Word, ``.html``, ``.tex``, ``.txt``, ``.csv`` or ``.tsv``. An
            existing file is replaced.

        Returns
        -------
        pathlib.Path
        """
        if ending_of(path) not in ("csv", "tsv", "tab"):
            return write_document(path, "", [as_block(self)], SAVED_TABLE)
        block = blocks.Table.from_frame(self)
        groups = block.groups or [""] * len(block.header)
        header = [" ".join(pair).strip() for pair in zip(groups, block.header, strict=True)]
        return write_csv(pd.DataFrame(list(block.rows), columns=header), path)

    def __repr__(self) -> str:
        return self.as_text() if len(self.columns) else super().__repr__()

    def _repr_html_(self) -> str:
        return self.as_html()


def _stacked(block: blocks.Table) -> blocks.Table:
    """Turn two columns of labels into one, with the second indented under the first."""
    rows = []
    for label, group in groupby(block.rows, key=itemgetter(0)):
        own = list(group)
        if len(own) == 1:
            rows.append([f"{label}, {own[0][1]}", *own[0][2:]])
        else:
            rows.append([label, *[""] * (len(block.header) - 2)])
            rows += [[_INDENT + row[1], *row[2:]] for row in own]
    header = [block.header[0], *block.header[2:]]
    return replace(block, header=header, rows=rows, n_labels=1, groups=block.groups[1:])


def as_block(table: pd.DataFrame) -> blocks.Table:
    """The cells of a `Table`, or of any frame, as they stand now."""
    block = blocks.Table.from_frame(table)
    if block.n_labels == 2:
        block = _stacked(block)
    if isinstance(table, Table):
        return replace(block, caption=str(table.caption), note=str(table.note))
    return block


def from_block(block: blocks.Table | blocks.Facts) -> Table:
    """The `Table` of a block. The columns that name its rows become the index."""
    if isinstance(block, blocks.Facts):
        block = blocks.Table(["", "value"], block.items)
    n_labels = block.n_labels
    cells = pd.DataFrame(list(block.rows), columns=range(len(block.header)), dtype=object)
    index = pd.Index(cells[0])
    if n_labels > 1:
        # Levels in the order of the rows let pandas select by the first label without a warning.
        codes, levels = zip(*(pd.factorize(cells[j]) for j in range(n_labels)), strict=True)
        index = pd.MultiIndex(levels, codes)
    columns: Any = list(block.header[n_labels:])
    if block.groups:
        columns = pd.MultiIndex.from_arrays([list(block.groups[n_labels:]), columns])
    names = [name or None for name in block.header[:n_labels]]
    table = Table(cells.iloc[:, n_labels:].to_numpy(), index.set_names(names), columns, object)
    table.caption = block.caption
    table.note = block.note
    return table
