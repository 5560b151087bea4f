"""The summary of a fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from vcasync.results import summary_facts as facts
from vcasync.results import summary_tables as tables
from vcasync.results.document.blocks import Facts, TextBlock
from vcasync.results.document.html import as_html
from vcasync.results.document.latex import as_latex
from vcasync.results.document.text import as_text

if TYPE_CHECKING:
    from vcasync.results.results import VaryingCoefficientResults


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

        Returns
        -------
        str
        """
        return as_latex(self._title, self._blocks)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def summarize(
    results: VaryingCoefficientResults, alpha: float = 0.05, exponentiate: bool = False
) -> Summary:
    """The summary at level 1 − `alpha`, with odds or rate ratios if `exponentiate`."""
    fit, names = results._metadata, results._names
    blocks: list[TextBlock] = [Facts(facts.settings(results._dataset, fit)), facts.usage_table(fit)]
    if names.constants:
        blocks.append(tables.constants_table(results, alpha, exponentiate))
    if names.curves:
        blocks.append(tables.curves_table(results, alpha, exponentiate))
        if tables.has_bands(results, alpha):
            blocks.append(tables.tests_table(results, tables.curve_tests(results, alpha), alpha))
        else:
            blocks.append(tables.too_few_draws(results, alpha))
    return Summary(facts.title(fit), [*blocks, *facts.notes(fit), *facts.warnings(fit)])
