"""What a fit hands to each of its figures."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from vcasync.data.tables import are_synthetic
from vcasync.dataset.fitted import Fitted, ratio_base
from vcasync.dataset.terms import Terms
from vcasync.errors import VcasyncError
from vcasync.inference import shapes
from vcasync.inference.bands import half_width
from vcasync.inference.curve import Curve
from vcasync.plotting import bands, calibration, diagnostics, style
from vcasync.plotting.style import AxesLike
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def xlabel(fit: Fitted) -> str:
    return str(fit.metadata["time_scale"]["label"])


def _unit(fit: Fitted) -> str:
    return str(fit.metadata["time_scale"]["unit"] or xlabel(fit))


def ylabel(fit: Fitted, name: str, exponentiate: bool) -> str:
    family = fit.metadata["family"]
    if exponentiate:
        # With the intercept in it, a curve is the odds or the rate itself, not a ratio.
        return ratio_base(family) + ("" if "Intercept" in (fit.parts or [name]) else " ratio")
    if family["link"] in ("logit", "log"):
        return f"log {ylabel(fit, name, True)}"
    return "estimate" if fit.parts else "coefficient"


def captioned(fit: Fitted, figure: Figure, axes: AxesLike) -> Figure:
    """`figure`, saying so if the data are synthetic. A caller's own figure keeps its title."""
    if axes is None and are_synthetic(fit.metadata["notes"]):
        style.add_caption(figure, style.SYNTHETIC)
    return figure


def band(fit: Fitted, name: str, alpha: float, kind: str, exponentiate: bool) -> bands.Band:
    curve = fit.curve(name)
    width = half_width(curve, alpha, kind)
    limits = fit.scaled(curve.estimate + np.outer([0, -1, 1], width), exponentiate)
    return bands.Band(curve.time.copy(), fit.dataset["segment"].values, *limits)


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
        panels.append(bands.Panel(name, ylabel(fit, name, exponentiate), shaded, lines))
    figure = bands.plot_bands(
        panels, xlabel=xlabel(fit), ratio=exponentiate, axes=axes, visits=visits(fit)
    )
    return captioned(fit, figure, axes)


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


def plot_bandwidth(fit: Fitted, axes: AxesLike = None) -> Figure:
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
        unit=_unit(fit),
        xlabel=xlabel(fit),
        loss="squared error" if fit.metadata["family"]["name"] == "gaussian" else "deviance",
        axes=axes,
    )
    return captioned(fit, figure, axes)


def plot_calibration(fit: Fitted, axes: AxesLike = None) -> Figure:
    fit.calibration()  # refuses a fit that has none
    figure = calibration.plot_calibration(fit.dataset, unit=_unit(fit), axes=axes)
    return captioned(fit, figure, axes)


def plot_residuals(fit: Fitted, time: FloatArray, residual: FloatArray, axes: AxesLike) -> Figure:
    """The figure itself counts the rows that have no residual."""
    if not np.isfinite(residual).any():
        raise VcasyncError(
            "There are no residuals to plot, since no visit falls where the curves were "
            "estimated. Fit again with a grid that spans the visits."
        )
    figure = diagnostics.plot_residuals(
        time, residual, xlabel=xlabel(fit), response=fit.metadata["response"], axes=axes
    )
    return captioned(fit, figure, axes)
