"""Reading a fit's Dataset: constants, curves, bands and tests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from vcasync.data.provenance import Provenance
from vcasync.errors import VcasyncError, one_of, warn
from vcasync.estimates import grid
from vcasync.estimates.layout import metadata
from vcasync.estimates.terms import Names, Terms
from vcasync.inference import shapes
from vcasync.inference.bands import KINDS, check_draws, half_width
from vcasync.inference.curve import Curve
from vcasync.inference.interpolation import locate
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.distributions import (
    check_alpha,
    t_pvalue,
    t_quantile,
    wald_pvalue,
    wald_statistic,
)

_FITTED = {"zero": [], "constant": ["constant"], "linear": ["intercept", "slope"]}


def ratio_base(family: Mapping[str, Any]) -> str:
    """What an exponentiated coefficient is a ratio of: "odds", "rate", "risk", ..."""
    link = family["link"]
    if link == "log":
        return {"poisson": "rate", "binomial": "risk"}.get(family["name"], "mean")
    if link in ("logit", "cloglog"):
        return "odds" if link == "logit" else "hazard"
    raise VcasyncError(
        f"exponentiate=True has no meaning with the {link} link: exponentiated coefficients are "
        "ratios only with the logit, log and cloglog links. Leave it out."
    )


@dataclass(frozen=True, eq=False)
class Fitted:
    """A Dataset with its metadata. A contrast has one too, with the terms that are its `parts`."""

    dataset: xr.Dataset
    metadata: Mapping[str, Any]
    names: Names
    parts: Sequence[str] = ()
    quantity: str = "coefficient"  # or the "mean" of a profile, a "difference" of two, a "slope"
    caption: str = ""  # what a reader must be told beside these curves

    @classmethod
    def of(cls, dataset: xr.Dataset) -> "Fitted":
        entries = metadata(dataset)
        return cls(dataset, entries, Names.of(dataset, entries["terms"]))

    @property
    def n_draws(self) -> int:
        return self.dataset.sizes["draw"]

    @property
    def provenance(self) -> Provenance:
        """Whether the data were synthetic, and which columns were standardized."""
        return Provenance.from_metadata(self.metadata)

    @property
    def remedy(self) -> str:
        """What the method offers where the data are too thin."""
        return str(self.metadata["description"]["remedy"])

    def scaled(self, values: FloatArray, exponentiate: bool) -> FloatArray:
        """A copy of `values`, exponentiated if that is asked for and has a meaning."""
        if not exponentiate:
            return values.copy()
        if self.quantity != "coefficient":
            raise VcasyncError(
                f"exponentiate=True has no meaning for a {self.quantity}. Leave it out: odds and "
                "rate ratios come from the fit itself, or from its contrast()."
            )
        ratio_base(self.metadata["family"])
        with np.errstate(over="ignore"):
            return np.exp(values)

    def constants(self, alpha: float = 0.05, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each constant. Only the estimate and the limits are exponentiated."""
        estimate, se, df = (
            self.dataset[name].values if self.names.constants else np.zeros(0)
            for name in ("params", "bse", "param_df")
        )
        width = se * t_quantile(check_alpha(alpha) / 2, df)
        with np.errstate(divide="ignore", invalid="ignore"):
            t = estimate / se
        values = {"estimate": estimate, "lower": estimate - width, "upper": estimate + width}
        values = {name: self.scaled(column, exponentiate) for name, column in values.items()}
        values |= {"se": se, "t": t, "df": df, "pvalue": t_pvalue(t, df)}
        return pd.DataFrame(values, self.names.constants, dtype=float, copy=True)

    def curve(self, name: str) -> Curve:
        arrays, j = self.dataset.variables, self.names.curves.index(name)
        estimate, se, df = (arrays[key].values[j] for key in ("estimate", "se", "df"))
        return Curve(arrays["time"].values, estimate, se, df, arrays["draws"].values[:, j])

    def curves(self) -> xr.Dataset:
        return self._on_grid(
            {name: self.dataset[name].values.copy() for name in grid.CURVE_VARIABLES}
        )

    def _on_grid(self, values: dict[str, FloatArray]) -> xr.Dataset:
        arrays = self.dataset.variables
        return xr.Dataset(
            {name: (("term", "time"), array) for name, array in values.items()},
            coords={name: arrays[name].copy(deep=True) for name in ("term", "time", "segment")},
            attrs={"note": self.caption} if self.caption else {},
        )

    def read(self, times: FloatArray) -> tuple[grid.Reading, dict[str, FloatArray]]:
        """Where `times` fall, and each of `grid.CURVE_VARIABLES` at them: (time, curve)."""
        reading = grid.read(self.dataset, times)
        return reading, reading.curves()

    def at(self, times: ArrayLike) -> xr.Dataset:
        self.names.require_curves("to interpolate")
        wanted = grid.as_times(times)
        reading, values = self.read(wanted)
        position = reading.position
        if position.outside.any():
            outside = wanted[position.outside]
            raise VcasyncError(
                f"Time {grid.some(reading.dataset, outside)} is outside {reading.domain}, which "
                f"runs from {grid.extent(reading.dataset, outside)}. {reading.advice}"
            )
        if position.in_gap.any():
            warn(
                f"Time {grid.some(self.dataset, wanted[position.in_gap])} is in a gap of the "
                f"grid, where the data are too thin, and gets NaN. {self.remedy.capitalize()} may "
                "close the gap."
            )
        return xr.Dataset(
            {name: (("term", "time"), array.T) for name, array in values.items()},
            coords={"term": self.dataset["term"].values.copy(), "time": wanted},
            attrs={"note": self.caption} if self.caption else {},
        )

    def check_band(self, alpha: float, kind: str) -> tuple[float, str]:
        alpha, kind = check_alpha(alpha), one_of("kind", kind, KINDS, VcasyncError)
        if kind != "pointwise" and self.names.curves:
            check_draws(self.n_draws, alpha)
        return alpha, kind

    def limits(
        self,
        name: str,
        alpha: float,
        kind: str,
        exponentiate: bool,
        times: FloatArray | None = None,
    ) -> FloatArray:
        """A curve as it is shown, on the grid or at `times`: (estimate, lower, upper; time).

        A simultaneous band was made to cover the grid, and is NaN beyond it.
        """
        curve = at = self.curve(name)
        if times is not None:
            values, j = self.read(times)[1], self.names.curves.index(name)
            estimate, se, df = (values[key][:, j] for key in ("estimate", "se", "df"))
            at = replace(curve, time=times, estimate=estimate, se=se, df=df)
        width = half_width(curve, alpha, kind, at)
        if times is not None and kind != "pointwise":
            width[self._beyond_grid(times)] = np.nan
        limits = np.array([at.estimate, at.estimate - width, at.estimate + width])
        return self.scaled(limits, exponentiate)

    def _beyond_grid(self, times: FloatArray) -> BoolArray:
        return locate(self.dataset["time"].values, self.dataset["segment"].values, times).outside

    def _all_limits(
        self, alpha: float, kind: str, exponentiate: bool, times: FloatArray | None = None
    ) -> FloatArray:
        """(estimate, lower, upper; curve, time)."""
        limits = [self.limits(name, alpha, kind, exponentiate, times) for name in self.names.curves]
        none = self.scaled(np.zeros((3, 0, self.dataset.sizes["time"])), exponentiate)
        return np.stack(limits, axis=1) if limits else none

    def bands(self, alpha: float, kind: str, exponentiate: bool) -> xr.Dataset:
        alpha, kind = self.check_band(alpha, kind)
        limits = self._all_limits(alpha, kind, exponentiate)
        bands = self._on_grid(dict(zip(("estimate", "lower", "upper"), limits, strict=True)))
        return bands.assign_attrs(alpha=alpha, kind=kind)

    def is_testable(self, name: str, shape: str) -> bool:
        """Whether a curve has enough times for the test of "zero", "constant" or "linear"."""
        own = self._own_test([name], shape)
        return shapes.is_testable(self.curve(name), shape) and not (own and np.isnan(own[1]))

    def _own_test(self, columns: Sequence[str], shape: str) -> tuple[float, float] | None:
        """The test that the backend made, if it made any."""
        if "tested" not in self.dataset.dims:
            return None
        joint = (label for label, group in self.names.groups.items() if group == list(columns))
        row = (
            self.dataset["tested"]
            .values.tolist()
            .index(columns[0] if len(columns) == 1 else next(joint))
        )
        place = row, shapes.N_PARAMETERS[shape]
        if place[1] >= self.dataset.sizes["shape"]:
            return None
        return float(self.dataset["test_statistic"].values[place]), float(
            self.dataset["test_pvalue"].values[place]
        )

    def shape_test(self, columns: Sequence[str], shape: str) -> tuple[float, float]:
        """The statistic and the p-value for the hypothesis that each curve has the shape."""
        return self._own_test(columns, shape) or shapes.shape_test(
            [self.curve(name) for name in columns], shape
        )

    def tests(self, shape: str, terms: Terms, alpha: float, kind: str) -> pd.DataFrame:
        """A row for each term."""
        alpha, kind = check_alpha(alpha), one_of("kind", kind, KINDS, VcasyncError)
        chosen = self.names.select_curves(terms)
        if chosen:
            check_draws(self.n_draws, alpha)
        rows = [self._test_row(*term, shape, alpha, kind) for term in chosen.items()]
        types = {"statistic": float, "pvalue": float, "inside_band": bool}
        types |= dict.fromkeys(_FITTED[shape], float)
        table = np.array(rows, dtype=list(types.items()))
        return pd.DataFrame(table, index=pd.Index(list(chosen), name="term"))

    def _test_row(
        self, label: str, columns: list[str], shape: str, alpha: float, kind: str
    ) -> tuple[float | bool, ...]:
        curves = [self.curve(name) for name in columns]
        if not all(shapes.is_testable(curve, shape) for curve in curves):
            n_times = min(len(curve.informative().time) for curve in curves)
            raise VcasyncError(
                f"test_{shape} needs an estimate at {shapes.N_PARAMETERS[shape] + 1} or more "
                f"times, and {label!r} has one at {n_times}. Fit again with more times in grid, "
                f"or with {self.remedy}."
            )
        if not all(self.is_testable(name, shape) for name in columns):
            raise VcasyncError(
                f"test_{shape} cannot test {label!r}, whose curve could take no other shape: its "
                "`df` is 2, or it is seen at too few times."
            )
        bands = (self.limits(name, alpha, kind, False) for name in columns)
        inside = all(
            shapes.shape_in_band(replace(curve, estimate=(low + high) / 2), (high - low) / 2, shape)
            for curve, (_, low, high) in zip(curves, bands, strict=True)
        )
        line = shapes.fitted_shape(curves[0], shape)
        best = (
            [line.level - line.slope * line.centre, line.slope]
            if len(curves) == 1
            else [np.nan] * 2
        )
        return (*self.shape_test(columns, shape), inside, *best[: shapes.N_PARAMETERS[shape]])

    def to_frame(
        self, alpha: float, kind: str, exponentiate: bool, times: ArrayLike | None = None
    ) -> pd.DataFrame:
        """A row for each curve and time, then a row for each constant."""
        alpha, kind = self.check_band(alpha, kind)
        dataset, names = self.dataset if times is None else self.at(times), self.names
        time, n_constants = dataset["time"].values, len(names.constants)
        if times is not None and not len(time):
            raise VcasyncError("times is empty. Give a time, or leave it out for the whole grid.")
        if times is not None and kind != "pointwise" and (beyond := self._beyond_grid(time)).any():
            first, last = self.dataset["time"].values[[0, -1]]
            warn(
                f"Time {grid.some(self.dataset, time[beyond])} has no simultaneous band, which "
                f"covers the grid from {first:.6g} to {last:.6g}. To extend it, fit again with "
                "grid=[...]."
            )
        pointwise, band = (
            self._all_limits(alpha, each, exponentiate, None if times is None else time)
            for each in ("pointwise", kind)
        )
        constants = self.constants(alpha, exponentiate)
        n_cells = len(names.curves) * len(time)
        blank = np.full(n_constants, np.nan)
        parts = {
            "time": (np.tile(time, len(names.curves)), blank),
            "estimate": (band[0], constants["estimate"]),
            "se_log" if exponentiate else "se": (dataset["se"], constants["se"]),
            "df": (dataset["df"], constants["df"]),
            "n_subjects": (
                dataset["n_subjects"],
                np.full(n_constants, self.metadata["n_subjects"]),
            ),
            "ci_lower": (pointwise[1], constants["lower"]),
            "ci_upper": (pointwise[2], constants["upper"]),
            "band_lower": (band[1], blank),
            "band_upper": (band[2], blank),
            "pvalue": (np.full(n_cells, np.nan), constants["pvalue"]),
        }
        frame = pd.DataFrame(
            {
                "term": [name for name in names.curves for _ in time] + names.constants,
                "varying": np.arange(n_cells + n_constants) < n_cells,
                **{
                    column: np.concatenate([np.asarray(values).ravel() for values in both])
                    for column, both in parts.items()
                },
            }
        )
        frame.attrs |= {"note": self.caption} if self.caption else {}
        return frame

    def wald_tests(self) -> pd.DataFrame:
        """A row for each constant term: the test that all of its coefficients are zero."""
        student, rows = self.metadata["cov_type"] != "sandwich", {}
        for label, columns in self.names.groups.items():
            if columns[0] in self.names.constants:
                part = self.dataset.sel(param=columns, param_2=columns)
                estimate, covariance = part["params"].values, part["cov_params"].values
                k, df = len(columns), float(part["param_df"].min())
                statistic = wald_statistic(estimate, covariance) / (k if student else 1)
                rows[label] = statistic, wald_pvalue(estimate, covariance, df), k, df
        types = {"statistic": float, "pvalue": float, "df_constraint": int, "df_denom": float}
        table = np.array(list(rows.values()), dtype=list(types.items()))
        frame = pd.DataFrame(table, index=pd.Index(list(rows), name="term"))
        return frame if student else frame.drop(columns="df_denom")

    def smoothness(self) -> pd.DataFrame:
        """Each spline's effective degrees of freedom."""
        if "fixed_df" not in self.metadata:
            raise VcasyncError(
                f"This {self.metadata['method']} fit has no degrees of freedom for its curves. See "
                "bandwidth, or fit with method='spline'."
            )
        index = pd.Index(self.names.curves, name="term")
        edf = self.dataset["edf"].values.copy() if len(index) else np.zeros(0)
        return pd.DataFrame({"edf": edf, "fixed": index.isin(self.metadata["fixed_df"])}, index)

    def calibration(self) -> pd.DataFrame:
        """Every figure that the fit keeps for each calibrated column."""
        if "calibration_column" not in self.dataset.dims:
            raise VcasyncError(
                f"This {self.metadata['method']} fit calibrates nothing. Fit an async() term with "
                "method='spline' or method='calibrated'."
            )
        figures = {
            str(name).removeprefix("calibration_"): variable.values.copy()
            for name, variable in self.dataset.data_vars.items()
            if variable.dims == ("calibration_column",)
        }
        index = pd.Index(self.dataset["calibration_column"].values.tolist(), name="column")
        return pd.DataFrame(figures, index).astype({"poor_fit": bool})
