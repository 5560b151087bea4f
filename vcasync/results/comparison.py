"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from vcasync.errors import VcasyncError, warn
from vcasync.estimates import figures
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.labels import Labels
from vcasync.estimates.terms import Names, Terms
from vcasync.plotting.bands import band_label, plot_comparison
from vcasync.plotting.curve import Band, Panel
from vcasync.results.curves import CurveSet, fitted, predictor_of, typical_means_of
from vcasync.results.held_out import held_out_errors
from vcasync.support.distributions import check_alpha
from vcasync.support.warning_filters import thread_safe
from vcasync.support.wording import quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vcasync.plotting.style import AxesLike
    from vcasync.support.labels import GivenLabels


_MEANS = ("mean", "difference")  # the quantities that no link changes


@thread_safe
class Comparison:
    """Several fits, as `compare` returns them: `constants`, `plot_bands` and `held_out`."""

    def __init__(self, fits: Mapping[str, CurveSet], alpha: float, exponentiate: bool) -> None:
        self._fits = dict(fits)
        self._alpha = alpha
        self._exponentiate = exponentiate
        every = [fit.names for fit in self._aligned.values()]
        curves = _distinct(name for names in every for name in names.curves)
        self._constants = _distinct(
            name for fit in self._aligned.values() for name in _constants(fit)
        )
        groups = {
            label: _distinct(column for names in every for column in names.groups.get(label, []))
            for label in _distinct(label for names in every for label in names.groups)
        }
        smooths = tuple(_distinct(label for names in every for label in names.smooths))
        self._names = Names(
            curves, [n for n in self._constants if n not in curves], groups, smooths
        )

    @property
    def _aligned(self) -> dict[str, Fitted]:
        """The fits by label. Contrasts and differences, of one curve each, get a common name."""
        typed = {label: fitted(results) for label, results in self._fits.items()}
        if not all(fit.parts or fit.quantity == "difference" for fit in typed.values()):
            return typed
        first, *others = _distinct(fit.names.curves[0] for fit in typed.values())
        names = Names(["contrast" if others else first], [], {})
        return {label: replace(fit, names=names) for label, fit in typed.items()}

    @property
    def constants(self) -> pd.DataFrame:
        """The constant coefficients, indexed by (`term`, `fit`).

        The columns are `estimate`, `se`, `ci_lower`, `ci_upper` and `pvalue`, as in
        `VaryingCoefficientResults.to_frame`.
        """
        se = "se_log" if self._exponentiate else "se"
        frames = {
            label: fit.to_frame(self._alpha, "pointwise", self._exponentiate)
            for label, fit in self._aligned.items()
        }
        table = pd.concat(frames, names=["fit", "row"]).reset_index("fit")
        table = table[~table["varying"]]
        order = np.argsort([self._constants.index(term) for term in table["term"]], kind="stable")
        columns = ["estimate", se, "ci_lower", "ci_upper", "pvalue"]
        return table.iloc[order].set_index(["term", "fit"])[columns]

    def held_out(
        self, folds: int = 10, *, seed: int = 0, progress: bool | None = None
    ) -> pd.DataFrame:
        """Each model's error in predicting subjects that it was not fitted to.

        Every model is fitted again for each fold, with its smoothness and visit weights chosen
        anew. All share the folds, and are scored on the visits that all of them predict.

        Parameters
        ----------
        folds : int
            The number of groups into which subjects are split at random.
        seed : int
            Seeds the split.
        progress : bool, optional
            As in `VaryingCoefficientModel.fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each fit. `error` is the mean over subjects of their mean `loss`: the
            deviance if the models share a family other than the Gaussian, or else the squared
            error. `difference` is the excess over the best model's. Judge it by `difference_se`,
            which pairs the subjects, not by `se`. `n_subjects` and `nobs` count what was scored.
        """
        found = {label: predictor_of(results) for label, results in self._fits.items()}
        predictors = {label: one for label, one in found.items() if one is not None}
        others = [label for label in found if label not in predictors]
        if others:
            raise VcasyncError(
                f"Only whole models predict subjects, and {quoted(others)} holds curves that were "
                "made from one. Compare what fit() returns."
            )
        return held_out_errors(predictors, folds, seed, progress)

    def plot_bands(
        self,
        terms: Terms = None,
        *,
        kind: str = "studentized",
        labels: GivenLabels = None,
        axes: AxesLike = None,
    ) -> Figure:
        """Draw every fit's curve and band, a panel for each term.

        Where another fit holds the term constant, that is drawn too, with its interval.

        Parameters
        ----------
        terms, kind, labels, axes
            As in `VaryingCoefficientResults.plot_bands`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names = self._names.to_plot(terms)
        for fit in self._aligned.values():
            fit.check_band(self._alpha, kind)
        first, *others = self._aligned.values()
        words = Labels.of(first, labels, others=others)
        means = self._typical_means() if terms is None else {}
        panels = []
        for name in names:
            fit = next(fit for fit in (first, *others) if name in fit.names.curves)
            own = {label: one for label, one in means.items() if name in one.names.curves}
            if own:
                mean = next(iter(own.values()))
                shaded = {
                    label: figures.band(one, name, self._alpha, kind, False)
                    for label, one in own.items()
                }
                title = figures.mean_title(mean, name, words)
                ylabel = figures.ylabel(mean, name, False, words)
                panels.append(Panel(title, ylabel, shaded, level=True, is_mean=True))
                continue
            ylabel = figures.ylabel(fit, name, self._exponentiate, words)
            level = figures.is_level(fit, name)
            panels.append(Panel(words(name), ylabel, self._bands(name, kind), level=level))
        figure = plot_comparison(
            panels,
            list(self._aligned),
            shading=band_label(self._alpha, kind),
            xlabel=words.time,
            ratio=self._exponentiate,
            axes=axes,
        )
        captions = {label: words.caption(fit) for label, fit in self._aligned.items()}
        if means:
            captions = {label: figures.mean_caption(one, words) for label, one in means.items()}
        caption = next(iter(captions.values()))
        if len(set(captions.values())) > 1:
            caption = " ".join(f"{label}: {text}" for label, text in captions.items() if text)
        for label, fit in self._aligned.items():
            blank = figures.blank_stretches(fit, [n for n in names if n in fit.names.curves], words)
            caption += f" {label}: {blank}" if blank else ""
        caption += f" {figures.gaps_and_dots(self._aligned.values())}"
        synthetic = any(fit.record.synthetic for fit in (first, *others))
        return figures.captioned(figure, axes, caption.strip(), synthetic=synthetic)

    def _typical_means(self) -> dict[str, Fitted]:
        """Every fit's means at typical covariates, or nothing unless they all have them."""
        found = {label: typical_means_of(results) for label, results in self._fits.items()}
        means = {label: one for label, one in found.items() if one is not None}
        return means if len(means) == len(found) else {}

    def _bands(self, name: str, kind: str) -> dict[str, Band]:
        """Each fit's band for the coefficient `name`. A constant gets a flat one."""
        bands = {
            label: figures.band(fit, name, self._alpha, kind, self._exponentiate)
            for label, fit in self._aligned.items()
            if name in fit.names.curves
        }
        time = np.concatenate([band.time for band in bands.values()])
        ends = np.array([time.min(), time.max()])
        for label, fit in self._aligned.items():
            if name in fit.names.constants:
                row = fit.constants(self._alpha, self._exponentiate).loc[[name]]
                values = np.outer(row[["estimate", "lower", "upper"]], np.ones(2))
                bands[label] = Band(ends, np.zeros(2, dtype=np.intp), *values)
        return bands

    def __repr__(self) -> str:
        lines = [f"Comparison of {quoted(list(self._aligned))}"]
        if self._constants:
            lines.append(self.constants.to_string(float_format="{:.4g}".format))
        if self._names.curves:
            lines.append(f"plot_bands() draws the curves of {quoted(self._names.curves)}.")
        if self._names.smooths:
            lines.append(f"Each fit's effect() gives its curve of {quoted(self._names.smooths)}.")
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        return self.constants.to_html(float_format="{:.4g}".format) if self._constants else None


def _distinct(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _constants(fit: Fitted) -> list[str]:
    """The names of a fit's constants, or that of a contrast of constants."""
    is_contrast = fit.is_constant and fit.quantity == "coefficient"
    return fit.names.curves if is_contrast else fit.names.plain_constants


def _scale(fit: Fitted) -> str:
    """The scale of a fit's curves. Under the identity link it is always the response's."""
    if fit.quantity == "slope":
        return "per unit of time"
    linked = fit.quantity not in _MEANS and fit.record.family.link != "identity"
    return "the link's" if linked else "the response's"


@thread_safe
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
        From a label to a result, fitted or loaded, or to its profiles, a contrast, a difference
        or a derivative. Terms, and the labels of profiles, are matched by name.
    alpha : float
        One minus the confidence level of intervals and bands.
    exponentiate : bool
        Show odds ratios (logit link) or rate ratios (log link).

    Returns
    -------
    Comparison
        With the constants in one table, `constants`, the curves in one figure, `plot_bands`, and
        on request the models' errors of prediction, `held_out`.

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
        if not isinstance(fit, CurveSet):
            raise VcasyncError(
                f"{label!r} is a {type(fit).__name__}, not a result. Give what fit() returns, or "
                "a contrast or profiles of that."
            )
        fitted(fit).scaled(np.zeros(0), exponentiate)
    fits = {str(label): fit for label, fit in results.items()}
    if len(fits) < len(results):
        raise VcasyncError("Two labels read the same as text. Give each fit a label of its own.")
    typed = [fitted(fit) for fit in fits.values()]
    are_all_coefficients = all(fit.quantity == "coefficient" for fit in typed)
    scales = {
        "links": [fit.record.family.link for fit in typed if fit.quantity not in _MEANS],
        "scales": [] if are_all_coefficients else [_scale(fit) for fit in typed],
        "time scales": [fit.record.time_scale.label for fit in typed if fit.names.curves],
    }
    for what, values in scales.items():
        if len(set(values)) > 1:
            warn(
                f"These fits have different {what} ({quoted(_distinct(values))}), so their "
                "coefficients may not be comparable. Axes are labelled after the first fit."
            )
    return Comparison(fits, check_alpha(alpha), exponentiate)
