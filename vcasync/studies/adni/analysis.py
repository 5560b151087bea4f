"""The outcome of the ADNI analysis."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from itertools import product
from math import nan
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from vcasync.data.container import tables_of
from vcasync.document.files import check_document
from vcasync.errors import warn
from vcasync.formula import rewrite
from vcasync.report.summary import SHAPES
from vcasync.results.comparison import compare
from vcasync.results.curves import fitted
from vcasync.results.summary import Summary
from vcasync.studies.adni import published, report
from vcasync.support.file_formats import REPORT
from vcasync.support.warning_filters import thread_safe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vcasync.data.container import LongitudinalData
    from vcasync.results.results import VaryingCoefficientResults
    from vcasync.studies.adni.cohort import Cohort

_FIGURES = ["estimate", "se", "pvalue"]
_DEPENDENT = 0.01  # the level at which any two-step fit warns


@thread_safe
class Analysis:
    """The fits, tables and figures of the ADNI analysis. `vcasync.adni.analyze` makes one.

    Attributes
    ----------
    data : LongitudinalData
        The standardized cohort that was fitted.
    full, final : VaryingCoefficientResults
        The model in which every coefficient varies, and the paper's final model, by `method`.
    two_step : VaryingCoefficientResults
        The final model without age, in two steps with centering.
    table3, table4 : pandas.DataFrame
        `estimate`, `se` and `pvalue` under ``"these data"``, and the paper's figures under
        ``"published, ADNI"``. Its p-values are text, as some are bounds. The spline's rows
        have no published figures.
    tests : pandas.DataFrame
        For each covariate's curve in `full`, `pvalue` and `inside_band` under each of ``"zero"``,
        ``"constant"`` and ``"linear"``.
    suggested_formula : str
        The model that these data suggest at the 5% level: ``full.simplify()``, or with
        ``paper=True`` zero or a constant for each curve whose band holds one.
    """

    _one_step: VaryingCoefficientResults | None = None  # where `final` is by another method
    _table3_warnings: Sequence[str] = ()

    def __init__(
        self,
        cohort: Cohort,
        dependence: pd.DataFrame,
        full: VaryingCoefficientResults,
        final: VaryingCoefficientResults,
        two_step: VaryingCoefficientResults,
        *,
        one_step: VaryingCoefficientResults | None = None,
        table3_warnings: Sequence[str] = (),
        paper: bool,
        bandwidth: float,
    ) -> None:
        self._cohort = cohort
        self._paper = paper
        self._bandwidth = bandwidth
        self._kind = "flat" if paper else "studentized"
        self._synthetic = tables_of(cohort.data).synthetic
        self.data: LongitudinalData = full.model.data
        self.full = full
        self.final = final
        self.two_step = two_step
        self._one_step = one_step
        self._table3_warnings = tuple(table3_warnings)

        by_term = dependence.droplevel(0)
        self.table3 = self._beside_published(
            {way: pd.DataFrame(by_term[way]) for way in ("separately", "jointly")},
            published.TABLE_3,
        )
        fits = {final.method: final, "one-step": self.one_step, "two-step": two_step}
        constants = {
            name: pd.DataFrame({"estimate": fit.params, "se": fit.bse, "pvalue": fit.pvalues})
            for name, fit in fits.items()
        }
        self.table4 = self._beside_published(constants, published.TABLE_4)
        terms = list(cohort.terms.values())
        tests = {
            shape: fitted(full).tests(shape, terms, report.ALPHA, self._kind) for shape in SHAPES
        }
        self.tests = pd.concat(
            {shape: test[["pvalue", "inside_band"]] for shape, test in tests.items()}, axis=1
        )
        self.suggested_formula = (
            self._formula_from_bands() if paper else full.simplify(report.ALPHA)
        )

        self._cautions: list[str] = []
        if by_term["separately"]["pvalue"][cohort.terms["APOE4"]] < _DEPENDENT:
            self._cautions.append(
                f"{cohort.columns['FA']} is related to {cohort.columns['APOE4']} in these data "
                "(Table 3, p < 0.01), so the two-step rows of Table 4 may be biased. Rely on the "
                f"{final.method} rows."
            )
            warn(self._cautions[0])

    @property
    def one_step(self) -> VaryingCoefficientResults:
        """The final model by the paper's estimator, which by default is `final` itself."""
        return self.final if self._one_step is None else self._one_step

    def summary(self) -> Summary:
        """The data, Tables 3 and 4 and the tests, with what they suggest.

        Returns
        -------
        Summary
            It prints as text, and has ``as_text()``, ``as_html()`` and ``as_latex()``.
        """
        found = findings(self)
        return Summary(report.title(found), report.summary_blocks(found))

    def figures(self) -> dict[str, Figure]:
        """Draw the figures.

        Returns
        -------
        dict of str to matplotlib.figure.Figure
            ``"visits"`` and ``"trajectories"`` show the data before standardizing, ``"bands"`` the
            curves of `full` with a constant and a line, and ``"age"`` the age curve of `final`,
            with that of `one_step` if it is another.
        """
        raw = self._cohort.data
        columns = self._cohort.columns
        terms = self._cohort.terms
        both = {"spline": self.final, "one-step (the paper's)": self.one_step}
        age = self.final if self._one_step is None else compare(both)
        return {
            "visits": raw.plot_visits(),
            "trajectories": raw.plot_trajectories([columns[r] for r in ("MMSE", "Age", "FA")]),
            "bands": self.full.plot_bands(
                list(terms.values()), kind=self._kind, constant=True, line=True
            ),
            "age": age.plot_bands([terms["Age"]], kind=self._kind),
        }

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write the whole analysis as one file, HTML or Word, which holds no subject ids.

        Parameters
        ----------
        path : path
            Such as ``"adni.html"`` or ``"adni.docx"``. The ending of another format is refused.

        Returns
        -------
        pathlib.Path
        """
        check_document(path, REPORT)
        return report.write_report(findings(self), path)

    def _beside_published(
        self,
        fits: Mapping[str, pd.DataFrame],
        theirs: Mapping[tuple[str, str], tuple[float, float, str]],
    ) -> pd.DataFrame:
        """One of the paper's tables, with our figures beside the published ones.

        `fits` holds our estimates, with a frame for each fit. `theirs` holds the paper's, by the
        fit and by its own name for the covariate.
        """
        cells = list(product(fits, dict.fromkeys(role for _, role in theirs)))
        rows = [(fit, self._cohort.terms[role]) for fit, role in cells]
        ours = pd.concat(fits, names=["fit", "term"])[_FIGURES].loc[
            pd.MultiIndex.from_tuples(rows, names=["fit", "term"])
        ]
        quoted = [theirs.get(cell, (nan, nan, "")) for cell in cells]
        paper = pd.DataFrame(quoted, index=ours.index, columns=_FIGURES)
        return pd.concat({report.OURS: ours, published.SOURCE: paper}, axis=1)

    def _formula_from_bands(self) -> str:
        """The formula that the bands suggest: zero or a constant wherever one fits in a band."""
        fit = fitted(self.full).record
        inside = self.tests.xs("inside_band", axis=1, level=1)
        choices = {
            term.label: "drop" if zero else "constant" if constant else "varying"
            for term, zero, constant in zip(
                fit.terms[1:], inside["zero"], inside["constant"], strict=True
            )
        }
        return rewrite(fit.response, fit.terms, choices)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def findings(analysis: Analysis) -> report.Findings:
    """What the summary, the report and the command line show of an analysis."""
    return report.Findings(
        cohort=analysis._cohort,
        full=fitted(analysis.full),
        final=fitted(analysis.final),
        one_step=None if analysis._one_step is None else fitted(analysis._one_step),
        two_step=fitted(analysis.two_step),
        table3=analysis.table3,
        table3_warnings=analysis._table3_warnings,
        table4=analysis.table4,
        tests=analysis.tests,
        visit_check=analysis.final.model.check_visits(),
        suggested_formula=analysis.suggested_formula,
        cautions=analysis._cautions,
        paper=analysis._paper,
        synthetic=analysis._synthetic,
        bandwidth=analysis._bandwidth,
        figures=analysis.figures,
    )
