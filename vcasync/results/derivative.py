"""The slope of a curve in time."""

from functools import partial

import numpy as np
import pandas as pd

from vcasync.errors import VcasyncError
from vcasync.estimates import derived, grid
from vcasync.estimates.fitted import Fitted
from vcasync.estimates.terms import Names
from vcasync.inference.bands import check_draws
from vcasync.inference.slopes import signed_periods, slope_on_grid
from vcasync.inference.variance import normal_draws
from vcasync.results.curves import CurveSet
from vcasync.support.wording import quoted, times

_DRAWS_FOR_5_PERCENT = 19


class Derivative(CurveSet):
    """A curve's slope, as `VaryingCoefficientResults.derivative` returns it.

    It has the `curves`, `at`, `bands`, `to_frame` and `plot_bands` of a fit, under the curve's own
    name. Its unit is that of the coefficient, per unit of time.
    """

    def __init__(self, fit: Fitted, term: str) -> None:
        fit.names.require_curves("to differentiate")
        names = Names(fit.names.to_plot(term), [], {})
        exact = "spline_knots" in fit.dataset
        super().__init__(_of_splines(fit, names) if exact else _from_grid(fit, names))

    def periods(self, alpha: float = 0.05) -> pd.DataFrame:
        """The periods in which the curve surely rises or falls.

        They are where the slope's simultaneous band excludes zero, so the chance that any of a
        curve's periods is wrong is about `alpha`. Outside them it may still be changing.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            A row for each period: its `term`, its `start` and `end`, which are times of the grid,
            and its `direction`, "rising" or "falling".
        """
        fit = self._fit
        band = fit.check_band(alpha, "studentized")
        time, segment = fit.dataset["time"].values, fit.dataset["segment"].values
        rows = [
            (name, start, end, "rising" if sign > 0 else "falling")
            for name in fit.names.curves
            for start, end, sign in signed_periods(
                time, segment, *fit.limits(name, *band, False)[1:]
            )
        ]
        table = pd.DataFrame(rows, columns=["term", "start", "end", "direction"])
        return table.astype({"start": float, "end": float})

    def __repr__(self) -> str:
        fit = self._fit
        lines = [f"<Derivative of {quoted(fit.names.curves)}, from {grid.extent(fit.dataset)}>"]
        if fit.n_draws >= _DRAWS_FOR_5_PERCENT:
            time = fit.dataset["time"].values
            shown = dict(zip(time, times(time), strict=True))
            lines += [
                f"{term} is {direction} from {shown[start]} to {shown[end]} (95% band)."
                for term, start, end, direction in self.periods().itertuples(index=False)
            ] or ["The 95% band includes zero at every time."]
        return "\n".join(lines)


def _spline_slopes(index: list[int], reading: grid.Reading) -> derived.Values:
    """The degrees of freedom and the counts are those of the curves themselves."""
    splines, dataset = grid.splines(reading, derivative=1), reading.dataset
    blocks = np.einsum("jajb->jab", dataset["spline_covariance"].values)[index]
    return {key: values[:, index] for key, values in reading.curves().items()} | {
        "estimate": splines @ dataset["spline_coefficients"].values[index].T,
        "se": np.sqrt(np.einsum("ta,jab,tb->tj", splines, blocks, splines).clip(0)),
    }


def _of_splines(fit: Fitted, names: Names) -> Fitted:
    index = [fit.names.curves.index(name) for name in names.curves]
    reading, covariance = grid.on_grid(fit.dataset), fit.dataset["spline_covariance"].values
    splines, seed = grid.splines(reading, derivative=1), fit.metadata["seed"]
    draws = [normal_draws(covariance[j, :, j], fit.n_draws, seed) @ splines.T for j in index]
    values = _spline_slopes(index, reading)
    return derived.Derived(
        derived.curve_dataset(fit, names.curves, reading.times, values, draws),
        fit.metadata,
        names,
        quantity="slope",
        source=fit.dataset,
        evaluate=partial(_spline_slopes, index),
    )


def _from_grid(fit: Fitted, names: Names) -> Fitted:
    check_draws(fit.n_draws, 0.5)
    slopes = [
        slope_on_grid(fit.curve(name), fit.dataset["segment"].values) for name in names.curves
    ]
    if not all(slope.identified.any() for slope in slopes):
        raise VcasyncError(
            f"{quoted(names.curves)} is estimated only at separate times, so it has no slope. Fit "
            f"with method='spline', or with {fit.remedy}."
        )
    values = {k: np.column_stack([vars(s)[k] for s in slopes]) for k in ("estimate", "se", "df")}
    values["n_subjects"] = fit.dataset["n_subjects"].sel(term=names.curves).values.T
    draws = [slope.draws for slope in slopes]
    dataset = derived.curve_dataset(fit, names.curves, slopes[0].time, values, draws)
    return Fitted(dataset, fit.metadata, names, quantity="slope")
