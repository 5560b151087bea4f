"""The summary of a fit."""

import os
from collections.abc import Sequence
from pathlib import Path

from vcasync.document import blocks as kinds
from vcasync.document.blocks import TextBlock
from vcasync.document.files import write_document
from vcasync.document.html import as_html
from vcasync.document.latex import as_latex
from vcasync.document.table import Table, from_block
from vcasync.document.text import as_text
from vcasync.support.file_formats import SAVED_SUMMARY
from vcasync.support.warning_filters import thread_safe


@thread_safe
class Summary:
    """What was fitted, to which data, and what came out. ``results.summary()`` makes one.

    It prints as text in a terminal, and shows as HTML in a notebook.

    Examples
    --------
    >>> import vcasync as vc
    >>> model = vc.VaryingCoefficientModel("y ~ x + async(z)", vc.simulate(200, seed=1))
    >>> summary = model.fit(bandwidth=0.1).summary()
    >>> "Constant coefficients" in summary.as_text()
    True
    >>> summary.as_latex().splitlines()[0]
    '% Needs \\\\usepackage{booktabs}.'
    """

    def __init__(self, title: str, blocks: Sequence[TextBlock]) -> None:
        self._title = title
        self._blocks = tuple(blocks)

    @property
    def tables(self) -> list[Table]:
        """The tables, as data frames of text that can be saved one by one.

        As in statsmodels, the first holds the settings and the second the constant coefficients,
        if there are any. The count of subjects and rows is last.
        """
        settings = [block for block in self._blocks if isinstance(block, kinds.Facts)]
        tables = [block for block in self._blocks if isinstance(block, kinds.Table)]
        tables.sort(key=lambda block: block.counts_data)
        return [*map(from_block, settings), *map(from_block, tables)]

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the summary in the format that the file's ending names.

        Parameters
        ----------
        path : str or path-like
            It ends in ``.docx`` for Word, ``.html``, ``.tex`` or ``.txt``. An existing file is
            replaced.

        Returns
        -------
        pathlib.Path
        """
        return write_document(path, self._title, self._blocks, SAVED_SUMMARY)

    def as_text(self) -> str:
        """The summary as plain text, 88 columns wide.

        Returns
        -------
        str
        """
        return as_text(self._title, self._blocks)

    def as_html(self) -> str:
        """The summary as a fragment of HTML that carries its own styles.

        Returns
        -------
        str
        """
        return as_html(self._title, self._blocks)

    def as_latex(self) -> str:
        """The summary as LaTeX, for the body of a document that loads ``booktabs``.

        Names in scripts other than Latin and Greek need XeLaTeX or LuaLaTeX.

        Returns
        -------
        str
        """
        return as_latex(self._title, self._blocks)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
