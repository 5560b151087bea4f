"""The fixed effects of a covariate's model: a spline in time, and a regression on predictors."""

from dataclasses import dataclass

import numpy as np

from vcasync.calibration.series import Series, StandardTime
from vcasync.support.arrays import FloatArray, IntArray, row_batches
from vcasync.support.threads import in_threads

NEGLIGIBLE = 1e-4  # of a standard deviation; above the rounding of single precision
_MAX_KNOTS = 20


def natural_spline(
    knots: FloatArray, time: FloatArray, values: FloatArray | None = None
) -> FloatArray:
    """A natural cubic spline that is flat beyond its knots, at `time`.

    It has `values` at the knots. Without any, the result is the basis in which function j is 1 at
    knot j and 0 at the others: (time, knot).
    """
    from scipy.interpolate import CubicSpline

    if values is None:
        values = np.eye(len(knots))
    if len(knots) == 1:
        return np.repeat(values, len(time), axis=0)
    spline = CubicSpline(knots, values, bc_type="natural")
    return np.asarray(spline(np.clip(time, knots[0], knots[-1])), dtype=float)


def place_knots(time: FloatArray, weights: FloatArray) -> FloatArray:
    """Knots at weighted quantiles of `time`, about 1.7 n^(1/5) of them.

    They are thinned so that a bunch of visits has one: two would measure a slope inside the bunch
    and carry it across the gap to the next.
    """
    low = time.min()
    high = time.max()
    if low == high:
        return np.array([low])
    count = min(round(1.7 * len(time) ** 0.2), _MAX_KNOTS)
    order = np.argsort(time)
    share = np.cumsum(weights[order]) / weights.sum()
    wanted = np.r_[0.05, 0.95, np.linspace(0, 1, count)[1:-1]]
    early, late, *inner = time[order[np.searchsorted(share, wanted + 1e-9)]]
    smallest_gap = (late - early) / (2.01 * count)
    knots = [low]
    for knot in inner:
        if min(knot - knots[-1], high - knot) > smallest_gap:
            knots.append(knot)
    return np.array([*knots, high])


@dataclass(frozen=True)
class Trend:
    """A covariate's mean in time by least squares, and its spread around that.

    The mixed model is fitted to the `deviation` from it, so that its priors and tolerances mean
    the same in any unit.
    """

    standardize: StandardTime
    knots: FloatArray  # (knot,), in standardized time
    at_knots: FloatArray  # (knot,): the mean there
    scale: float  # the standard deviation around it; 0 if the covariate is a function of time

    @classmethod
    def fit(cls, series: Series, values: FloatArray) -> "Trend":
        """Regress the readings `values` on a natural spline in time."""
        weights = series.weights[series.subject]
        averaged = series.average(values)
        knots = place_knots(series.time, weights)
        centre = averaged.mean()

        def normal_equations(rows: slice) -> FloatArray:
            basis = natural_spline(knots, series.time[rows])
            return (basis.T * weights[rows]) @ np.column_stack([basis, averaged[rows] - centre])

        batches = row_batches(len(averaged))
        sums = np.asarray(sum(in_threads(normal_equations, batches, "Calibration")))
        centred = np.linalg.lstsq(sums[:, :-1], sums[:, -1], rcond=1e-13)[0]
        residuals = averaged - centre - natural_spline(knots, series.time, centred)
        scale = float(np.sqrt(np.average(residuals**2, weights=weights)))
        varies = np.ptp(values) > 0 and scale > NEGLIGIBLE * averaged.std()
        return cls(series.standardize, knots, centre + centred, scale if varies else 0.0)

    def mean(self, time: FloatArray) -> FloatArray:
        return natural_spline(self.knots, self.standardize(time), self.at_knots)

    def deviation(self, time: FloatArray, values: FloatArray) -> FloatArray:
        """`values` less the mean, in units of the spread."""
        return (values - self.mean(time)) / self.scale


@dataclass(frozen=True)
class FixedEffects:
    """The columns of the fixed effects, which are, in order:

    1. the trend's spline in time;
    2. each predictor;
    3. each predictor times time, so that its coefficient may drift linearly;
    4. each predictor of `courses` times the spline's inner functions, so that its coefficient may
       follow any smooth course in time. Those functions, beyond a line, are called bends.
    """

    trend: Trend
    courses: IntArray  # positions among the predictors

    @property
    def n_bends(self) -> int:
        """How many functions the spline has besides a straight line."""
        return max(len(self.trend.knots) - 2, 0)

    def design(self, time: FloatArray, predictors: FloatArray) -> FloatArray:
        """The columns at `time`, given the (predictor, row) values there: (row, column)."""
        n_columns = len(self.trend.knots) + 2 * len(predictors) + len(self.courses) * self.n_bends
        design = np.empty((len(time), n_columns))

        def fill(rows: slice) -> None:
            standardized = self._standardized(time[rows])
            spline = natural_spline(self.trend.knots, standardized)
            own = predictors[:, rows]
            bending = [own[j, :, None] * spline[:, 1:-1] for j in self.courses]
            np.concatenate([spline, own.T, (own * standardized).T, *bending], 1, out=design[rows])

        list(in_threads(fill, row_batches(len(time)), "Calibration"))
        return design

    def evaluate(
        self, time: FloatArray, predictors: FloatArray, coefficients: FloatArray
    ) -> FloatArray:
        """`design` times `coefficients`, without holding the design."""
        knots = self.trend.knots
        standardized = self._standardized(time)
        of_spline, of_levels, of_drifts, of_bends = np.split(
            coefficients, np.cumsum([len(knots), len(predictors), len(predictors)])
        )
        total = natural_spline(knots, standardized, of_spline)
        total += of_levels @ predictors + of_drifts @ predictors * standardized
        if len(self.courses):
            at_knots = np.pad(of_bends.reshape(len(self.courses), -1), ((0, 0), (1, 1)))
            bends = natural_spline(knots, standardized, at_knots.T)
            total += np.einsum("rc,cr->r", bends, predictors[self.courses])
        return total

    def _standardized(self, time: FloatArray) -> FloatArray:
        """Standardized time, held at the first or last reading's beyond them."""
        return np.clip(self.trend.standardize(time), self.trend.knots[0], self.trend.knots[-1])
