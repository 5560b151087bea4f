"""What a fit and a contrast have in common: curves, with their bands, tests and plots."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from vcasync.data.tables import are_synthetic
from vcasync.errors import VcasyncError, one_of, warn
from vcasync.inference import shapes
from vcasync.inference.bands import KINDS, check_draws, half_width
from vcasync.inference.curve import Curve
from vcasync.inference.distributions import check_alpha
from vcasync.plotting import bands as band_plots
from vcasync.plotting import style
from vcasync.results import grid
from vcasync.results.ratios import on_scale, ratio_base
from vcasync.results.terms import Names, Terms

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from vcasync.plotting.style import AxesLike
    from vcasync.support.arrays import FloatArray

_VARIABLES = ("estimate", "se", "df", "n_subjects")
_FITTED = {"zero": [], "constant": ["constant"], "linear": ["intercept", "slope"]}


class CurveSet:
    """Curves on one grid. Every array that leaves is a copy."""

    def __init__(self, dataset: xr.Dataset, metadata: dict[str, Any], names: Names) -> None:
        self._dataset = dataset
        self._metadata = metadata
        self._names = names

    @property
    def curves(self) -> xr.Dataset:
        """The curves, as a Dataset over (`term`, `time`).

        It holds `estimate`, its standard error `se`, the degrees of freedom `df` of its t
        distribution, and `n_subjects`, the number of subjects behind each value. Times with
        different values of the coordinate `segment` have a gap in the data between them.
        """
        return self._on_grid({name: self._dataset[name].values.copy() for name in _VARIABLES})

    def at(self, times: ArrayLike) -> xr.Dataset:
        """The curves at other times, by linear interpolation.

        Parameters
        ----------
        times : float or array-like
            Times between the first and the last of the grid. One that falls in a gap of the
            grid gives NaN and a warning.

        Returns
        -------
        xarray.Dataset
            The variables of `curves`, over (`term`, `time`).
        """
        self._names.require_curves("to interpolate")
        wanted = grid.as_times(times)
        position = grid.place(self._dataset, wanted)
        if position.outside.any():
            outside = wanted[position.outside]
            raise VcasyncError(
                f"Time {grid.some(self._dataset, outside)} is outside the grid, which runs from "
                f"{grid.extent(self._dataset, outside)}. To estimate there, fit again with "
                "grid=[...]."
            )
        if position.in_gap.any():
            warn(
                f"Time {grid.some(self._dataset, wanted[position.in_gap])} is in a gap of the "
                "grid, where the data are too thin, and gets NaN. A wider bandwidth may close the "
                "gap."
            )
        values = {name: position.read(self._dataset[name].values.T).T for name in _VARIABLES}
        return xr.Dataset(
            {name: (("term", "time"), array) for name, array in values.items()},
            coords={"term": self._dataset["term"].values.copy(), "time": wanted},
        )

    def bands(
        self, alpha: float = 0.05, kind: str = "studentized", *, exponentiate: bool = False
    ) -> xr.Dataset:
        """Confidence bands for the curves, from the draws that the fit kept.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        kind : {"studentized", "flat", "pointwise"}
            The first two cover a whole curve at once: a studentized band is wider where the
            error is larger, and a flat band, the paper's, has one width. Pointwise intervals
            cover one time at a time.
        exponentiate : bool
            Give odds ratios (logit link) or rate ratios (log link).

        Returns
        -------
        xarray.Dataset
            `estimate`, `lower` and `upper`, over (`term`, `time`).
        """
        alpha, kind = self._check_band(alpha, kind)
        estimate = self._dataset["estimate"].values
        width = np.array(
            [half_width(self._curve(name), alpha, kind) for name in self._names.curves]
        ).reshape(estimate.shape)
        limits = {"estimate": estimate, "lower": estimate - width, "upper": estimate + width}
        bands = self._on_grid({name: self._scaled(v, exponentiate) for name, v in limits.items()})
        bands.attrs.update(alpha=alpha, kind=kind)
        return bands

    def test_constant(
        self, terms: Terms = None, *, alpha: float = 0.05, kind: str = "studentized"
    ) -> pd.DataFrame:
        """Test that a curve is constant in time.

        Parameters
        ----------
        terms : str or list of str, optional
            By default every curve, each on its own. The name of a factor or a spline, such as
            ``"C(APOE4)"``, tests all of its columns jointly.
        alpha, kind
            The band that `inside_band` refers to, as in `bands`. The p-value depends on neither.

        Returns
        -------
        pandas.DataFrame
            A row for each term. `statistic` is the largest distance from the fitted constant, as
            a z-score, and `pvalue` compares it with the bootstrap draws. `inside_band` says
            whether any constant at all fits in the band (in a joint test, in each column's).
            `constant` is the 1/se²-weighted mean of the curve, and NaN in a joint test.
        """
        return self._test("constant", terms, alpha, kind)

    def test_linear(
        self, terms: Terms = None, *, alpha: float = 0.05, kind: str = "studentized"
    ) -> pd.DataFrame:
        """Test that a curve is a straight line in time.

        Parameters
        ----------
        terms, alpha, kind
            As in `test_constant`.

        Returns
        -------
        pandas.DataFrame
            `statistic`, `pvalue` and `inside_band` as in `test_constant`, and the `intercept`
            (at time zero) and `slope` of the 1/se²-weighted line.
        """
        return self._test("linear", terms, alpha, kind)

    def test_zero(
        self, terms: Terms = None, *, alpha: float = 0.05, kind: str = "studentized"
    ) -> pd.DataFrame:
        """Test that a curve is zero at every time.

        Parameters
        ----------
        terms, alpha, kind
            As in `test_constant`.

        Returns
        -------
        pandas.DataFrame
            `statistic`, `pvalue` and `inside_band`, as in `test_constant`.
        """
        return self._test("zero", terms, alpha, kind)

    def plot_bands(
        self,
        terms: Terms = None,
        *,
        alpha: float = 0.05,
        kind: str = "studentized",
        pointwise: bool = False,
        constant: bool = False,
        line: bool = False,
        exponentiate: bool = False,
        axes: AxesLike = None,
    ) -> Figure:
        """Draw each curve with its band, a panel for each.

        Parameters
        ----------
        terms : str or list of str, optional
            By default every curve. The name of a factor stands for all of its levels.
        alpha, kind, exponentiate
            As in `bands`. Ratios are drawn on a logarithmic axis.
        pointwise : bool
            Shade the pointwise intervals too.
        constant, line : bool
            Draw the best constant, or the best straight line: the weighted fit of
            `test_constant` or `test_linear`, moved into the band if any such line fits there.
        axes : Axes or array of Axes, optional
            Where to draw, one for each curve.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names = self._names.to_plot(terms)
        alpha, kind = self._check_band(alpha, kind)
        kinds = [kind, "pointwise"] if pointwise else [kind]
        overlays = {"constant": ("constant", constant), "line": ("linear", line)}
        panels = []
        for name in names:
            curve = self._curve(name)
            lines = {
                label: self._scaled(_best_shape(curve, alpha, kind, shape), exponentiate)
                for label, (shape, wanted) in overlays.items()
                if wanted and shapes.is_testable(curve, shape)
            }
            bands = {
                band_plots.band_label(alpha, each): self._band(name, alpha, each, exponentiate)
                for each in kinds
            }
            panels.append(band_plots.Panel(name, self._ylabel(name, exponentiate), bands, lines))
        figure = band_plots.plot_bands(panels, xlabel=self._xlabel, ratio=exponentiate, axes=axes)
        return self._captioned(figure, axes)

    def _captioned(self, figure: Figure, axes: AxesLike) -> Figure:
        """`figure`, saying so if the data are synthetic. A caller's own figure keeps its title."""
        if axes is None and are_synthetic(self._metadata["notes"]):
            style.add_caption(figure, style.SYNTHETIC)
        return figure

    def _testable(self, shape: str) -> list[str]:
        """The curves with enough times for the test of "zero", "constant" or "linear"."""
        return [name for name in self._names.curves if shapes.is_testable(self._curve(name), shape)]

    def _test(self, shape: str, terms: Terms, alpha: float, kind: str) -> pd.DataFrame:
        alpha, kind = check_alpha(alpha), one_of("kind", kind, KINDS, VcasyncError)
        chosen = self._names.select_curves(terms)
        if chosen:
            check_draws(self._dataset.sizes["draw"], alpha)
        rows = [
            _test_row(label, [self._curve(name) for name in columns], shape, alpha, kind)
            for label, columns in chosen.items()
        ]
        types = {"statistic": float, "pvalue": float, "inside_band": bool}
        types |= dict.fromkeys(_FITTED[shape], float)
        table = np.array(rows, dtype=list(types.items()))
        return pd.DataFrame(table, index=pd.Index(list(chosen), name="term"))

    def _check_band(self, alpha: float, kind: str) -> tuple[float, str]:
        alpha, kind = check_alpha(alpha), one_of("kind", kind, KINDS, VcasyncError)
        if kind != "pointwise" and self._names.curves:
            check_draws(self._dataset.sizes["draw"], alpha)
        return alpha, kind

    def _curve(self, name: str) -> Curve:
        arrays, j = self._dataset.variables, self._names.curves.index(name)
        estimate, se, df = (arrays[key].values[j] for key in ("estimate", "se", "df"))
        return Curve(arrays["time"].values, estimate, se, df, arrays["draws"].values[:, j])

    def _band(self, name: str, alpha: float, kind: str, exponentiate: bool) -> band_plots.Band:
        curve = self._curve(name)
        width = half_width(curve, alpha, kind)
        limits = self._scaled(curve.estimate + np.outer([0, -1, 1], width), exponentiate)
        return band_plots.Band(curve.time.copy(), self._dataset["segment"].values, *limits)

    def _scaled(self, values: FloatArray, exponentiate: bool) -> FloatArray:
        return on_scale(values, self._metadata["family"], exponentiate)

    def _on_grid(self, values: dict[str, FloatArray]) -> xr.Dataset:
        arrays = self._dataset.variables
        return xr.Dataset(
            {name: (("term", "time"), array) for name, array in values.items()},
            coords={name: arrays[name].copy(deep=True) for name in ("term", "time", "segment")},
        )

    @property
    def _xlabel(self) -> str:
        return str(self._metadata["time_scale"]["label"])

    def _ylabel(self, name: str, exponentiate: bool) -> str:
        family = self._metadata["family"]
        if exponentiate:
            return ratio_base(family) + ("" if name == "Intercept" else " ratio")
        if family["link"] in ("logit", "log"):
            return f"log {self._ylabel(name, True)}"
        return "coefficient"


def _test_row(
    label: str, curves: list[Curve], shape: str, alpha: float, kind: str
) -> tuple[float | bool, ...]:
    if not all(shapes.is_testable(curve, shape) for curve in curves):
        n_times = min(len(curve.informative().time) for curve in curves)
        raise VcasyncError(
            f"test_{shape} needs an estimate at {shapes.N_PARAMETERS[shape] + 1} or more times, "
            f"and {label!r} has one at {n_times}. Fit again with more times in grid, or with a "
            "wider bandwidth."
        )
    inside = all(
        shapes.shape_in_band(curve, half_width(curve, alpha, kind), shape) is not None
        for curve in curves
    )
    line = shapes.fitted_shape(curves[0], shape)
    fitted = (
        [line.level - line.slope * line.centre, line.slope] if len(curves) == 1 else [np.nan] * 2
    )
    return (*shapes.shape_test(curves, shape), inside, *fitted[: shapes.N_PARAMETERS[shape]])


def _best_shape(curve: Curve, alpha: float, kind: str, shape: str) -> FloatArray:
    inside = shapes.shape_in_band(curve, half_width(curve, alpha, kind), shape)
    return (inside or shapes.fitted_shape(curve, shape))(curve.time)
