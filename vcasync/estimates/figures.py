"""The figures of a fit: what each one shows and how it is labelled. `plotting` draws them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from vcasync.core.record import KernelRecord, TermRecord
from vcasync.errors import VcasyncError
from vcasync.estimates import effects
from vcasync.estimates.diagnostics import calibration_checks, of_one_imputation
from vcasync.estimates.fitted import Fitted, ratio_base
from vcasync.estimates.labels import Labels, is_categorical
from vcasync.estimates.terms import Terms
from vcasync.inference import shapes
from vcasync.inference.bands import half_width
from vcasync.inference.curve import Curve
from vcasync.plotting import bands, calibration, diagnostics, style
from vcasync.plotting.curve import Band, Panel
from vcasync.plotting.style import AxesLike
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import listed, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _unit(fit: Fitted, labels: Labels) -> str:
    """The unit of time, or the name of time if it has no unit."""
    return fit.record.time_scale.unit or labels.time


def term_of(fit: Fitted, name: str) -> TermRecord | None:
    """The term that a coefficient belongs to. Contrasts and profiles belong to none."""
    terms = () if fit.parts or fit.quantity in ("mean", "difference") else fit.record.terms
    return next((term for term in terms if name in term.columns), None)


def level_columns(fit: Fitted) -> list[str]:
    """The intercept, or the groups' own means that take its place."""
    spanning = [term for term in fit.record.terms if is_categorical(fit, term)]
    first = min(spanning, key=lambda term: len(term.factors), default=None)
    return list(first.columns) if first else []


def is_level(fit: Fitted, name: str) -> bool:
    """Whether a curve is a mean, on some scale, and not an effect, for which zero matters."""
    if fit.quantity != "coefficient":
        return fit.quantity == "mean"
    # A contrast of two groups' own means is an effect, and one with a single mean in it is a mean.
    means = set(fit.parts or [name]) & set(level_columns(fit))
    return len(means) == 1


def ylabel(fit: Fitted, name: str, exponentiate: bool, labels: Labels) -> str:
    """What the values of the curve `name` are, in words for an axis."""
    record = fit.record
    response = labels.response
    if record.response in record.standardized:
        response = f"standardized {response}"
    is_event = record.family.name == "binomial" and record.trials is None
    mean = f"probability of {response}" if is_event else f"mean {response}"
    if fit.quantity == "mean":
        return mean
    if fit.quantity == "difference":
        return f"difference in {mean}"
    if fit.quantity == "slope":
        unit = (record.time_scale.unit or "unit of time").removesuffix("s")
        curve = ylabel(replace(fit, quantity="coefficient"), name, False, labels)
        return f"change per {unit} in {curve}"

    term = term_of(fit, name)
    link = record.family.link
    if record.trials is not None:  # the coefficients are those of the proportion
        response = f"{response} / {record.trials.written}"
        mean = f"mean {response}"
    if exponentiate or link in ("logit", "log"):
        base = ratio_base(record.family) if exponentiate else f"log {ratio_base(record.family)}"
        level = f"{base} of {response}"
        effect = f"{base} ratio of {response}"
    else:
        level = mean if link == "identity" else f"{link} of {mean}"
        effect = f"difference in {level}" if term else f"contrast in {level}"
    if is_level(fit, name):
        return f"{level}, other terms at zero" if term and len(record.terms) > 1 else level
    if term is None or is_categorical(fit, term):
        return effect
    return f"{effect} per SD" if term.label in record.standardized else f"{effect} per unit"


def captioned(figure: Figure, axes: AxesLike, caption: str = "", *, synthetic: bool) -> Figure:
    """Add a caption to a figure, which also says so if the data are `synthetic`.

    If the user gave the `axes`, their figure keeps its title, and its legend gets the caption.
    """
    if axes is None:
        style.add_caption(figure, f"{style.SYNTHETIC} {caption}".strip() if synthetic else caption)
    elif caption:
        legend = np.ravel(np.asarray(axes, dtype=object))[0].get_legend()
        if legend:
            legend.set_title(style.plain(caption, 44), prop={"size": "x-small"})
    return figure


def band(fit: Fitted, name: str, alpha: float, kind: str, exponentiate: bool) -> Band:
    """The band of the curve `name` on the grid, ready to draw. See `Fitted.observed_limits`."""
    limits = fit.observed_limits(name, alpha, kind, exponentiate)
    return Band(fit.estimate.time.copy(), fit.estimate.segment, *limits)


def blank_stretches(fit: Fitted, names: Sequence[str], labels: Labels) -> str:
    """A sentence on those of the curves `names` that `band` leaves partly blank, if any."""
    extrapolated = fit.estimate.is_extrapolated(fit.estimate.time).any(axis=0)
    cut = [labels.curve(fit, name) for name in names if extrapolated[fit.names.curves.index(name)]]
    if not cut:
        return ""
    return f"Left blank where it would be extrapolated beyond a group's visits: {listed(cut)}."


def _best_shape(curve: Curve, alpha: float, kind: str, shape: str) -> FloatArray:
    """The constant or line that fits a curve best, moved into the band if any fits there."""
    inside = shapes.shape_in_band(curve, half_width(curve, alpha, kind), shape)
    return (inside or shapes.fitted_shape(curve, shape))(curve.time)


def effect_panel(
    fit: Fitted,
    curve: effects.EffectCurve,
    *,
    title: str,
    covariate: str,
    alpha: float,
    kinds: Sequence[str],
    exponentiate: bool,
    labels: Labels,
    has_levels: bool = False,
) -> Panel:
    """The panel of a covariate's effect, with a band of each of the `kinds`, the widest first.

    A covariate that `has_levels` is drawn as separate points.
    """
    order = np.argsort(curve.time, kind="stable")
    segment = np.arange(len(order)) if has_levels else np.zeros(len(order), np.intp)
    shaded = {}
    for kind in kinds:
        limits = effects.effect_limits(fit, curve, alpha, kind, exponentiate)[:, order]
        shaded[bands.band_label(alpha, kind)] = Band(curve.time[order], segment, *limits)
    return Panel(title, _effect_ylabel(fit, exponentiate, labels), shaded, covariate=covariate)


def _effect_ylabel(fit: Fitted, exponentiate: bool, labels: Labels) -> str:
    """What a covariate's effect against a reference value is, in words for an axis."""
    link = fit.record.family.link
    if exponentiate or link in ("logit", "log"):
        ratio = f"{ratio_base(fit.record.family)} ratio of {labels.response}"
        return ratio if exponentiate else f"log {ratio}"
    mean = ylabel(replace(fit, quantity="mean"), "", False, labels)
    return f"difference in {mean}" if link == "identity" else f"difference in {link} of {mean}"


def _smooth_panel(
    fit: Fitted,
    label: str,
    alpha: float,
    kinds: Sequence[str],
    exponentiate: bool,
    line: bool,
    labels: Labels,
) -> Panel:
    """The panel of the s() term with this `label`, and with `line` its best straight line."""
    curve = effects.smooth_curve(fit, label)
    median = number(effects.basis_of(fit, label).median, 3)
    panel = effect_panel(
        fit,
        curve,
        title=f"{labels(label)}, against its median, {median}",
        covariate=labels(effects.term_record(fit, label).argument),
        alpha=alpha,
        kinds=kinds,
        exponentiate=exponentiate,
        labels=labels,
    )
    if not line:
        return panel
    best = _best_shape(curve.for_band(kinds[0]), alpha, kinds[0], "linear")
    return replace(panel, shapes={"line": fit.scaled(best, exponentiate)})


def _chosen_for_plot(fit: Fitted, terms: Terms) -> tuple[list[str], list[str]]:
    """The curves in time, and the s() terms, that `terms` stand for."""
    names = fit.names
    wanted = [*names.curves, *names.smooths] if terms is None else names.resolve(terms)
    smooths = [label for label in names.smooths if label in wanted]
    in_time = [name for name in wanted if name not in smooths]
    return (names.to_plot(in_time) if in_time or not smooths else []), smooths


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
    """Draw a panel for each of `terms`. The arguments are those of `CurveSet.plot_bands`."""
    names, smooths = _chosen_for_plot(fit, terms)
    if together and smooths and len(names) + len(smooths) > 1:
        raise VcasyncError(
            f"{smooths[0]!r} is a curve in its own covariate, so it cannot share an axis. Leave "
            "out `together`, or choose curves in time with `terms`."
        )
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
    for label in smooths:
        panels.append(_smooth_panel(fit, label, alpha, kinds, exponentiate, line, labels))
    if together is None:
        together = fit.quantity == "mean" and np.size(np.asarray(axes, dtype=object)) == 1
    figure = bands.plot_bands(
        panels,
        xlabel=labels.time,
        ratio=exponentiate,
        axes=axes,
        visits=fit.estimate.visits,
        together=together,
    )
    caption = f"{labels.caption(fit)} {blank_stretches(fit, names, labels)}".strip()
    return captioned(figure, axes, caption, synthetic=fit.record.synthetic)


def _widths_over_time(kernel: KernelRecord) -> dict[str, tuple[FloatArray, FloatArray]]:
    """The bandwidths that vary in time, as (times, widths). Equal ones share a label."""
    names: dict[tuple[float, ...], list[str]] = {}
    for used in kernel.bandwidths:
        if isinstance(used.width, tuple):
            name = f"{used.symbol} ({used.table})" if used.table else used.symbol
            names.setdefault(used.width, []).append(name)
    return {
        " = ".join(shared): (np.array(kernel.bandwidth_times), np.array(widths, dtype=float))
        for widths, shared in names.items()
    }


def plot_bandwidth(fit: Fitted, labels: Labels, axes: AxesLike = None) -> Figure:
    """Draw the cross-validation of the bandwidths, or say why there was none."""
    kernel = fit.record.kernel
    if kernel is not None and fit.record.is_pooled:
        raise of_one_imputation("The cross-validation of the bandwidth")
    if kernel is None or not kernel.searches:
        if kernel is None:
            cause = f"the {fit.record.method} method has no bandwidth"
        elif fit.names.curves:
            cause = "its bandwidth was given. Fit with bandwidth='cv' to choose one from the data"
        else:
            cause = "cross-validation needs a curve, and every coefficient is constant"
        raise VcasyncError(f"Nothing was cross-validated in this fit: {cause}.")
    figure = diagnostics.plot_bandwidth(
        kernel.searches,
        _widths_over_time(kernel),
        unit=_unit(fit, labels),
        xlabel=labels.time,
        loss="squared error" if fit.record.family.name == "gaussian" else "deviance",
        axes=axes,
    )
    return captioned(figure, axes, synthetic=fit.record.synthetic)


def plot_calibration(fit: Fitted, labels: Labels, axes: AxesLike = None) -> Figure:
    """Draw each calibrated column's empirical variogram beside the fitted one."""
    checks = calibration_checks(fit.record)
    figure = calibration.plot_calibration(checks, labels, unit=_unit(fit, labels), axes=axes)
    return captioned(figure, axes, synthetic=fit.record.synthetic)


def plot_residuals(
    fit: Fitted,
    time: FloatArray,
    residual: FloatArray,
    labels: Labels,
    axes: AxesLike,
) -> Figure:
    """Draw the (row,) residuals against their times. The figure counts the rows that have none."""
    if not np.isfinite(residual).any():
        raise VcasyncError(
            "There are no residuals to plot, since no visit falls where the curves were "
            "estimated. Fit again with a grid that spans the visits."
        )
    figure = diagnostics.plot_residuals(
        time, residual, xlabel=labels.time, response=labels.response, axes=axes
    )
    return captioned(figure, axes, synthetic=fit.record.synthetic)
