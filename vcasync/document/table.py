"""`Table`: a data frame of text, with a caption and a note, that can be put in a paper."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from vcasync.document import blocks
from vcasync.document.files import write_csv, write_document
from vcasync.document.html import as_html
from vcasync.document.latex import as_latex
from vcasync.document.text import as_text
from vcasync.support.file_formats import SAVED_TABLE, ending_of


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
        return as_text("", [as_block(self)])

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
        block = as_block(self)
        if ending_of(path) not in ("csv", "tsv", "tab"):
            return write_document(path, "", [block], SAVED_TABLE)
        groups = block.groups or [""] * len(block.header)
        header = [" ".join(pair).strip() for pair in zip(groups, block.header, strict=True)]
        return write_csv(pd.DataFrame(list(block.rows), columns=header), path)

    def __repr__(self) -> str:
        return self.as_text() if len(self.columns) else super().__repr__()

    def _repr_html_(self) -> str:
        return self.as_html()


def as_block(table: pd.DataFrame) -> blocks.Table:
    """The cells of a `Table`, or of any frame, as they stand now."""
    block = blocks.Table.from_frame(table)
    if isinstance(table, Table):
        return replace(block, caption=str(table.caption), note=str(table.note))
    return block


def from_block(block: blocks.Table | blocks.Facts) -> Table:
    """The `Table` of a block. The columns that name its rows become the index."""
    if isinstance(block, blocks.Facts):
        block = blocks.Table(["", "value"], block.items)
    n_labels = block.n_labels
    cells = pd.DataFrame(list(block.rows), columns=range(len(block.header)), dtype=object)
    index = cells.set_index(list(range(n_labels))).index
    columns: Any = list(block.header[n_labels:])
    if block.groups:
        columns = pd.MultiIndex.from_arrays([list(block.groups[n_labels:]), columns])
    names = [name or None for name in block.header[:n_labels]]
    table = Table(cells.iloc[:, n_labels:].to_numpy(), index.set_names(names), columns)
    table.caption = block.caption
    table.note = block.note
    return table
