"""The summary of a fit."""

from collections.abc import Sequence

from vcasync.report.document.blocks import TextBlock
from vcasync.report.document.html import as_html
from vcasync.report.document.latex import as_latex
from vcasync.report.document.text import as_text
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
