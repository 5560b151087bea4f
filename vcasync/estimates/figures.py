"""What a fit hands to each of its figures."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from vcasync.errors import VcasyncError
from vcasync.estimates.fitted import Fitted, ratio_base
from vcasync.estimates.labels import Entry, Labels, factors
from vcasync.estimates.terms import Terms
from vcasync.inference import shapes
from vcasync.inference.bands import half_width
from vcasync.inference.curve import Curve
from vcasync.plotting import bands, calibration, diagnostics, style
from vcasync.plotting.curve import Band, Panel
from vcasync.plotting.style import AxesLike
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def xlabel(fit: Fitted) -> str:
    return str(fit.metadata["time_scale"]["label"])


def _unit(fit: Fitted, labels: Labels) -> str:
    return str(fit.metadata["time_scale"]["unit"] or labels.time)


def term_of(fit: Fitted, name: str) -> Entry | None:
    """The term that a coefficient belongs to. Contrasts and profiles belong to none."""
    terms = () if fit.parts or fit.quantity in ("mean", "difference") else fit.metadata["terms"]
    return next((term for term in terms if name in term["columns"]), None)


def level_columns(fit: Fitted) -> list[str]:
    """The intercept, or the groups' own means that take its place."""
    coded = factors(fit)
    spanning = [
        term
        for term in fit.metadata["terms"]
        if all(coded.get(name, {}).get("levels") for name in term["factors"])
    ]
    first = min(spanning, key=lambda term: len(term["factors"]), default=None)
    return list(first["columns"]) if first else []


def is_level(fit: Fitted, name: str) -> bool:
    """Whether a curve is a mean, on some scale, and not an effect, for which zero matters."""
    if fit.quantity != "coefficient":
        return fit.quantity == "mean"
    return len({*(fit.parts or [name])} & {*level_columns(fit)}) == 1


def ylabel(fit: Fitted, name: str, exponentiate: bool, labels: Labels) -> str:
    """What a curve's values are."""
    family, term = fit.metadata["family"], term_of(fit, name)
    response, link = labels.response, family["link"]
    standardized = fit.provenance.standardized
    if fit.metadata["response"] in standardized:
        response = f"standardized {response}"
    mean = f"{'probability of' if family['name'] == 'binomial' else 'mean'} {response}"
    if fit.quantity in ("mean", "difference"):
        return "difference in " * (fit.quantity == "difference") + mean
    if fit.quantity == "slope":
        unit = (fit.metadata["time_scale"]["unit"] or "unit of time").removesuffix("s")
        curve = ylabel(replace(fit, quantity="coefficient"), name, False, labels)
        return f"change per {unit} in {curve}"
    if exponentiate or link in ("logit", "log"):
        base = "log " * (not exponentiate) + ratio_base(family)
        level, effect = f"{base} of {response}", f"{base} ratio of {response}"
    else:
        level = f"{link} of " * (link != "identity") + mean
        effect = f"{'difference' if term else 'contrast'} in {level}"
    if is_level(fit, name):
        return level + ", other terms at zero" * bool(term and len(fit.metadata["terms"]) > 1)
    if term is None or all(factors(fit).get(f, {}).get("levels") for f in term["factors"]):
        return effect
    return f"{effect} per {'SD' if term['label'] in standardized else 'unit'}"


def captioned(fit: Fitted, figure: Figure, axes: AxesLike) -> Figure:
    """`figure`, with the fit's caption, and saying so if the data are synthetic.

    A caller's own figure keeps its title, and gets the caption in its legend.
    """
    if axes is None:
        synthetic = style.SYNTHETIC if fit.provenance.synthetic else ""
        style.add_caption(figure, f"{synthetic} {fit.caption}".strip())
    elif fit.caption and (legend := np.ravel(np.asarray(axes, dtype=object))[0].get_legend()):
        legend.set_title(style.plain(fit.caption, 44), prop={"size": "x-small"})
    return figure


def band(fit: Fitted, name: str, alpha: float, kind: str, exponentiate: bool) -> Band:
    limits = fit.limits(name, alpha, kind, exponentiate)
    return Band(fit.dataset["time"].values.copy(), fit.dataset["segment"].values, *limits)


def visits(fit: Fitted) -> FloatArray | None:
    """Where the visits are, if the curves run on between them."""
    if "visit_time" not in fit.dataset:
        return None
    return np.array([fit.dataset["visit_time"].values, fit.dataset["visit_count"].values], float)


def _best_shape(curve: Curve, alpha: float, kind: str, shape: str) -> FloatArray:
    inside = shapes.shape_in_band(curve, half_width(curve, alpha, kind), shape)
    return (inside or shapes.fitted_shape(curve, shape))(curve.time)


def plot_bands(
    fit: Fitted,
    terms: Terms,
    *,
    alpha: float,
    kind: str,
    pointwise: bool,
    exponentiate: bool,
    constant: bool = False,
    line: bool = False,
    together: bool | None = None,
    labels: Labels,
    axes: AxesLike = None,
) -> Figure:
    names = fit.names.to_plot(terms)
    alpha, kind = fit.check_band(alpha, kind)
    kinds = [kind, "pointwise"] if pointwise else [kind]
    overlays = {"constant": ("constant", constant), "line": ("linear", line)}
    panels = []
    for name in names:
        lines = {
            label: fit.scaled(_best_shape(fit.curve(name), alpha, kind, shape), exponentiate)
            for label, (shape, wanted) in overlays.items()
            if wanted and fit.is_testable(name, shape)
        }
        shaded = {
            bands.band_label(alpha, k): band(fit, name, alpha, k, exponentiate) for k in kinds
        }
        quantity = ylabel(fit, name, exponentiate, labels)
        panels.append(Panel(labels.curve(fit, name), quantity, shaded, lines, is_level(fit, name)))
    if together is None:
        together = fit.quantity == "mean" and np.size(np.asarray(axes, dtype=object)) == 1
    figure = bands.plot_bands(
        panels,
        xlabel=labels.time,
        ratio=exponentiate,
        axes=axes,
        visits=visits(fit),
        together=together,
    )
    return captioned(replace(fit, caption=labels.caption(fit)), figure, axes)


def _widths_over_time(bandwidth: Mapping[str, Any]) -> dict[str, tuple[FloatArray, FloatArray]]:
    """The widths that vary, as (times, widths). Equal ones share a label."""
    names: dict[tuple[float, ...], list[str]] = {}
    for key in ("h", "h1", "h2"):
        value = bandwidth.get(key)
        for table, width in value.items() if isinstance(value, Mapping) else [(None, value)]:
            if isinstance(width, list | tuple):
                names.setdefault(tuple(width), []).append(f"{key} ({table})" if table else key)
    return {
        " = ".join(labels): (np.array(bandwidth["times"]), np.array(width, dtype=float))
        for width, labels in names.items()
    }


def plot_bandwidth(fit: Fitted, labels: Labels, axes: AxesLike = None) -> Figure:
    if "cv_loss" not in fit.dataset:
        if "bandwidth" not in fit.metadata:
            cause = f"the {fit.metadata['method']} method has no bandwidth"
        elif fit.names.curves:
            cause = "its bandwidth was given. Fit with bandwidth='cv' to choose one from the data"
        else:
            cause = "cross-validation needs a curve, and every coefficient is constant"
        raise VcasyncError(f"Nothing was cross-validated in this fit: {cause}.")
    figure = diagnostics.plot_bandwidth(
        fit.dataset,
        _widths_over_time(fit.metadata["bandwidth"]),
        unit=_unit(fit, labels),
        xlabel=labels.time,
        loss="squared error" if fit.metadata["family"]["name"] == "gaussian" else "deviance",
        axes=axes,
    )
    return captioned(fit, figure, axes)


def plot_calibration(fit: Fitted, labels: Labels, axes: AxesLike = None) -> Figure:
    fit.calibration()  # refuses a fit that has none
    figure = calibration.plot_calibration(fit.dataset, labels, unit=_unit(fit, labels), axes=axes)
    return captioned(fit, figure, axes)


def plot_residuals(
    fit: Fitted,
    time: FloatArray,
    residual: FloatArray,
    labels: Labels,
    axes: AxesLike,
) -> Figure:
    """The figure itself counts the rows that have no residual."""
    if not np.isfinite(residual).any():
        raise VcasyncError(
            "There are no residuals to plot, since no visit falls where the curves were "
            "estimated. Fit again with a grid that spans the visits."
        )
    figure = diagnostics.plot_residuals(
        time, residual, xlabel=labels.time, response=labels.response, axes=axes
    )
    return captioned(fit, figure, axes)
