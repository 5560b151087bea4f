"""From a screen's Dataset to its heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from vcasync.errors import VcasyncError, one_of
from vcasync.plotting import style
from vcasync.plotting.heat_map import plot_heat_map
from vcasync.studies.screening.candidates import SLOT, TESTS, screens_response
from vcasync.support.distributions import check_alpha
from vcasync.support.labels import GivenLabels, check_labels
from vcasync.support.warning_filters import thread_safe
from vcasync.support.wording import percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@thread_safe
def plot_screen(
    screened: xr.Dataset,
    term: str | None = None,
    *,
    test: str = "zero",
    values: str = "t",
    alpha: float | None = None,
    labels: GivenLabels = None,
    axes: style.AxesLike = None,
) -> Figure:
    """Draw a screen as a heat map, with a row for each column and time running across.

    Parameters
    ----------
    screened : xarray.Dataset
        What `screen` returned. Select or sort along ``column`` first to choose the rows.
    term : str, optional
        The curve to draw. By default the first with ``{}`` in it or, if the column is the
        response, the first after the intercept.
    test : {"zero", "constant", "linear"}
        The test whose discoveries are marked.
    values : {"t", "estimate"}
        Colour by estimate / standard error, which is comparable between columns, or by estimate.
    alpha : float, optional
        The false discovery rate for the marks; by default the screen's.
    labels : mapping, optional
        Your words for the screened columns, the terms and ``"time"``.
    axes : Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    dimensions = {"column", "term", "time", "test"}
    if not (
        isinstance(screened, xr.Dataset)
        and dimensions <= set(screened.dims)
        and screened.sizes["column"]
    ):
        raise VcasyncError(
            "plot_screen takes the Dataset from vc.screen, with at least one column and the "
            "dimensions column, term, time and test. Select with lists, as in .sel(column=['a'])."
        )
    terms = screened["term"].values.tolist()
    if term is None:
        if screens_response(screened.attrs.get("formula", SLOT)):
            wanted = [name for name in terms if name != "Intercept"] or terms
        else:
            wanted = [name for name in terms if SLOT in name]
        if not wanted:
            raise VcasyncError(
                "The screened term has no curve to draw. Read its coefficients from 'params', or "
                "put it inside tv()."
            )
        term = wanted[0]
    term = one_of("term", term, terms, VcasyncError)
    test = one_of("test", test, TESTS, VcasyncError)
    alpha = check_alpha(screened.attrs.get("alpha", 0.05) if alpha is None else alpha)
    chosen = screened.sel(term=term, test=test).transpose("column", "time", ...)
    colour = chosen["estimate"].values
    if not np.isfinite(colour).any() and np.isfinite(screened["pvalue"].sel(term=term)).any():
        raise VcasyncError(
            f"{term!r} has tests, but no curve in time to draw. Read them from 'adjusted_pvalue', "
            "and fit a column on its own to see its effect()."
        )
    label = "coefficient"
    if one_of("values", values, ("t", "estimate"), VcasyncError) == "t":
        se = chosen["se"].values
        colour = colour / np.where(se > 0, se, np.nan)
        label = "estimate / standard error"
    columns = chosen["column"].values.tolist()
    given = check_labels(labels, ["time", *terms, *columns])
    figure = plot_heat_map(
        colour,
        chosen["time"].values,
        [given.get(column, column) for column in columns],
        chosen["adjusted_pvalue"].values <= alpha,
        title=f"Coefficient of {given.get(term, 'each column' if term == SLOT else term)}",
        xlabel=given.get("time", screened["time"].attrs.get("long_name", "time")),
        colour_label=label,
        mark_label=f"not {test}, at a false discovery rate of {percent(alpha)}",
        axes=axes,
    )
    if axes is None and screened.attrs.get("data") == "synthetic":
        style.add_caption(figure, style.SYNTHETIC)
    return figure
