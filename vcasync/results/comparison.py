"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vcasync.dataset import figures
from vcasync.dataset.fitted import Fitted
from vcasync.dataset.terms import Names, Terms
from vcasync.errors import VcasyncError, warn
from vcasync.plotting.bands import band_label, plot_comparison
from vcasync.plotting.curve import Band, Panel
from vcasync.results.curves import CurveSet, fitted
from vcasync.support.distributions import check_alpha
from vcasync.support.wording import quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vcasync.plotting.style import AxesLike


class Comparison:
    """Several fits, as `compare` returns them: `constants` in a table, and `plot_bands`."""

    def __init__(self, fits: Mapping[str, CurveSet], alpha: float, exponentiate: bool) -> None:
        self._fits = dict(fits)
        self._alpha = alpha
        self._exponentiate = exponentiate
        every = [fit.names for fit in self._read.values()]
        curves = _distinct(name for names in every for name in names.curves)
        self._constants = _distinct(name for names in every for name in names.constants)
        groups = {
            label: _distinct(column for names in every for column in names.groups.get(label, []))
            for label in _distinct(label for names in every for label in names.groups)
        }
        self._names = Names(curves, [n for n in self._constants if n not in curves], groups)

    @property
    def _read(self) -> dict[str, Fitted]:
        return {label: fitted(results) for label, results in self._fits.items()}

    @property
    def constants(self) -> pd.DataFrame:
        """The constant coefficients, indexed by (`term`, `fit`).

        The columns are `estimate`, `se`, `ci_lower`, `ci_upper` and `pvalue`, as in
        `VaryingCoefficientResults.to_frame`.
        """
        se = "se_log" if self._exponentiate else "se"
        frames = {
            label: fit.to_frame(self._alpha, "pointwise", self._exponentiate)
            for label, fit in self._read.items()
        }
        table = pd.concat(frames, names=["fit", "row"]).reset_index("fit")
        table = table[~table["varying"]]
        order = np.argsort([self._constants.index(term) for term in table["term"]], kind="stable")
        columns = ["estimate", se, "ci_lower", "ci_upper", "pvalue"]
        return table.iloc[order].set_index(["term", "fit"])[columns]

    def plot_bands(
        self, terms: Terms = None, *, kind: str = "studentized", axes: AxesLike = None
    ) -> Figure:
        """Draw every fit's curve and band, a panel for each term.

        Where another fit holds the term constant, that is drawn too, with its interval.

        Parameters
        ----------
        terms, kind, axes
            As in `VaryingCoefficientResults.plot_bands`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names = self._names.to_plot(terms)
        for fit in self._read.values():
            fit.check_band(self._alpha, kind)
        first = next(iter(self._read.values()))
        panels = [
            Panel(name, figures.ylabel(first, name, self._exponentiate), self._bands(name, kind))
            for name in names
        ]
        figure = plot_comparison(
            panels,
            list(self._read),
            shading=band_label(self._alpha, kind),
            xlabel=figures.xlabel(first),
            ratio=self._exponentiate,
            axes=axes,
        )
        for fit in self._read.values():
            figures.captioned(fit, figure, axes)
        return figure

    def _bands(self, name: str, kind: str) -> dict[str, Band]:
        bands = {
            label: figures.band(fit, name, self._alpha, kind, self._exponentiate)
            for label, fit in self._read.items()
            if name in fit.names.curves
        }
        time = np.concatenate([band.time for band in bands.values()])
        ends = np.array([time.min(), time.max()])
        for label, fit in self._read.items():
            if name in fit.names.constants:
                row = fit.constants(self._alpha, self._exponentiate).loc[[name]]
                values = np.outer(row[["estimate", "lower", "upper"]], np.ones(2))
                bands[label] = Band(ends, np.zeros(2, dtype=np.intp), *values)
        return bands

    def __repr__(self) -> str:
        lines = [f"Comparison of {quoted(list(self._read))}"]
        if self._constants:
            lines.append(self.constants.to_string(float_format="{:.4g}".format))
        if self._names.curves:
            lines.append(f"plot_bands() draws the curves of {quoted(self._names.curves)}.")
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        return self.constants.to_html(float_format="{:.4g}".format) if self._constants else None


def _distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def compare(
    results: Mapping[str, CurveSet],
    *,
    alpha: float = 0.05,
    exponentiate: bool = False,
) -> Comparison:
    """Set several fits side by side, to see how much a conclusion depends on a choice.

    Parameters
    ----------
    results : mapping
        From a label to a result, fitted or loaded. Terms are matched by name.
    alpha : float
        One minus the confidence level of intervals and bands.
    exponentiate : bool
        Show odds ratios (logit link) or rate ratios (log link).

    Returns
    -------
    Comparison
        With the constants in one table, `constants`, and the curves in one figure, `plot_bands`.

    Examples
    --------
    >>> import vcasync as vc
    >>> model = vc.VaryingCoefficientModel("y ~ x + async(z)", vc.simulate(400, seed=1))
    >>> fits = {"narrow": model.fit(bandwidth=0.06), "wide": model.fit(bandwidth=0.12)}
    >>> vc.compare(fits).constants.index.tolist()
    [('x', 'narrow'), ('x', 'wide'), ('z', 'narrow'), ('z', 'wide')]
    """
    if not isinstance(results, Mapping) or not results:
        raise VcasyncError(
            "compare needs a mapping from label to result, such as "
            "{'one-step': first, 'calibrated': second}."
        )
    for label, fit in results.items():
        if not isinstance(fit, CurveSet) or fitted(fit).parts:
            raise VcasyncError(
                f"{label!r} is a {type(fit).__name__}, not a result. Give what fit() returns."
            )
        fitted(fit).scaled(np.zeros(0), exponentiate)
    fits = {str(label): fit for label, fit in results.items()}
    if len(fits) < len(results):
        raise VcasyncError("Two labels read the same as text. Give each fit a label of its own.")
    read = [fitted(fit) for fit in fits.values()]
    scales = {
        "links": [fit.metadata["family"]["link"] for fit in read],
        "time scales": [figures.xlabel(fit) for fit in read if fit.names.curves],
    }
    for what, values in scales.items():
        if len(set(values)) > 1:
            warn(
                f"These fits have different {what} ({quoted(_distinct(values))}), so their "
                "coefficients may not be comparable. Axes are labelled after the first fit."
            )
    return Comparison(fits, check_alpha(alpha), exponentiate)
