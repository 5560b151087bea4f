"""The model of one covariate: a spline in time, a regression on what else is known, a process."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from vcasync.calibration.kriging import krige, kriging_gradient
from vcasync.calibration.likelihood import Process, fit_process
from vcasync.calibration.series import Series
from vcasync.core.timeline import Timeline
from vcasync.support.arrays import BoolArray, FloatArray, row_batches, sorted_with_order
from vcasync.support.threads import in_threads

NEGLIGIBLE = 1e-4  # of a standard deviation; above the rounding of single precision
_MAX_KNOTS = 20
# Prior precision of a standardized coefficient. It matters only where the data say next to
# nothing: collinear predictors, or one that cannot be predicted at the covariate's times.
_RIDGE = 4.0

Reader = Callable[[Timeline], FloatArray]  # gives (quantity, time)


@dataclass(frozen=True)
class Basis:
    """A natural cubic spline that is flat beyond its knots."""

    knots: FloatArray

    def __call__(self, time: FloatArray, values: FloatArray | None = None) -> FloatArray:
        """The spline with `values` at the knots or, without any, the basis: (row, knot)."""
        from scipy.interpolate import CubicSpline

        values = np.eye(len(self.knots)) if values is None else values
        if len(self.knots) == 1:
            return np.repeat(values, len(time), axis=0)
        spline = CubicSpline(self.knots, values, bc_type="natural")
        return np.asarray(spline(np.clip(time, self.knots[0], self.knots[-1])), dtype=float)


def spline_basis(time: FloatArray, weights: FloatArray) -> Basis:
    """A spline over the range of `time`.

    The knots are quantiles, thinned so that a bunch of visits has one: two would measure a
    slope inside the bunch and carry it across the gap to the next.
    """
    low, high = time.min(), time.max()
    if low == high:
        return Basis(np.array([low]))
    count = min(round(1.7 * len(time) ** 0.2), _MAX_KNOTS)
    order = sorted_with_order(time)[1]
    share = np.cumsum(weights[order]) / weights.sum()
    wanted = np.r_[0.05, 0.95, np.linspace(0, 1, count)[1:-1]]
    early, late, *inner = time[order[np.searchsorted(share, wanted + 1e-9)]]
    gap, knots = (late - early) / (2.01 * count), [low]
    for knot in inner:
        if min(knot - knots[-1], high - knot) > gap:
            knots.append(knot)
    return Basis(np.array([*knots, high]))


@dataclass(frozen=True)
class Known:
    """Quantities on standard scales, with a value at every row of every clock."""

    timelines: tuple[Timeline, ...]  # (clock,), the response's first
    values: list[FloatArray]  # (clock,) of (quantity, row)
    readers: tuple[Reader, ...]  # give the same quantities, a few each, at any other times

    @classmethod
    def by_subject(cls, timelines: tuple[Timeline, ...], values: FloatArray) -> "Known":
        """From quantities that do not change in time: (quantity, subject)."""

        def read(times: Timeline) -> FloatArray:
            return values[:, times.subject]

        return cls(timelines, list(map(read, timelines)), (read,))

    def joined(self, others: Sequence["Known"]) -> "Known":
        by_clock = zip(self.values, *(other.values for other in others), strict=True)
        readers = tuple(read for known in (self, *others) for read in known.readers)
        return Known(self.timelines, [np.vstack(parts) for parts in by_clock], readers)


@dataclass(frozen=True)
class Trend:
    """A covariate's mean in time, and the spread around it."""

    series: Series
    basis: Basis
    coefficients: FloatArray  # (knot,)
    scale: float  # 0 if the covariate is a function of time

    @classmethod
    def fit(cls, series: Series, values: FloatArray) -> "Trend":
        weights, averaged = series.weights[series.subject], series.average(values)
        basis, centre = spline_basis(series.time, weights), averaged.mean()

        def sums(rows: slice) -> FloatArray:
            columns = basis(series.time[rows])
            return (columns.T * weights[rows]) @ np.column_stack([columns, averaged[rows] - centre])

        both = np.asarray(sum(in_threads(sums, row_batches(len(averaged)), "Calibration")))
        shape = np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=1e-13)[0]
        left = averaged - centre - basis(series.time, shape)
        scale = float(np.sqrt(np.average(left**2, weights=weights)))
        is_left = np.ptp(values) > 0 and scale > NEGLIGIBLE * averaged.std()
        return cls(series, basis, centre + shape, scale if is_left else 0.0)

    def mean(self, time: FloatArray) -> FloatArray:
        return self.basis(self.series.rescale(time), self.coefficients)

    def deviation(self, time: FloatArray, values: FloatArray) -> FloatArray:
        """`values` less the mean, in units of the spread."""
        return (values - self.mean(time)) / self.scale

    def predictors(self, time: FloatArray, known: FloatArray) -> FloatArray:
        """The spline, and each known quantity with its product with time: (row, predictor)."""
        out = np.empty((len(time), len(self.coefficients) + 2 * len(known)))

        def fill(rows: slice) -> None:
            spline, own = self.basis(self.series.rescale(time[rows])), known[:, rows]
            np.concatenate([spline, own.T, (own * self._drift(time[rows])).T], 1, out=out[rows])

        list(in_threads(fill, row_batches(len(time)), "Calibration"))
        return out

    def regression(self, time: FloatArray, known: FloatArray, values: FloatArray) -> FloatArray:
        """The `predictors` times their coefficients' `values`, without holding them."""
        size = len(self.coefficients)
        level, slope = values[size:].reshape(2, len(known)) @ known
        spline = self.basis(self.series.rescale(time), values[:size])
        return np.asarray(spline + level + slope * self._drift(time))

    def _drift(self, time: FloatArray) -> FloatArray:
        return np.clip(self.series.rescale(time), self.basis.knots[0], self.basis.knots[-1])


@dataclass(frozen=True)
class Covariate:
    """A covariate's model, to be read at the response's visits."""

    trend: Trend
    process: Process
    visits: Timeline
    known: FloatArray  # (quantity, visit)
    read_known: Reader
    timelines: tuple[Timeline, ...]  # of every measurement that the predictions draw on

    @classmethod
    def fit(
        cls,
        trend: Trend,
        values: FloatArray,
        clock: int,
        known: Known,
        *,
        seed: int,
        tolerance: float,
        quick: bool,
    ) -> "Covariate":
        """Regress `values`, which are on the rows of `clock`, on time and on what is known."""
        series, time = trend.series, known.timelines[clock].time
        is_seen = np.asarray(known.values[clock].any(axis=1))
        here, there = known.values[clock][is_seen], known.values[0][is_seen]
        predictors = np.ascontiguousarray(series.average(trend.predictors(time, here).T).T)
        # A quantity that hardly varies where it is fitted must not be trusted where it is used.
        leap = np.mean(there**2, axis=1) / np.mean(here**2, axis=1).clip(1e-12)
        ridge = np.r_[np.full(len(trend.coefficients), 1e-4), np.tile(_RIDGE * leap.clip(1), 2)]
        deviation = series.average(trend.deviation(time, values))
        process = fit_process(
            series, deviation, predictors, ridge, seed=seed, tolerance=tolerance, quick=quick
        )
        read = partial(_read, known.readers, is_seen)
        return cls(trend, process, known.timelines[0], there, read, known.timelines)

    def at(self, times: Timeline) -> "Covariate":
        """The same model, to be read at other times."""
        if times is self.visits:
            return self
        return replace(self, visits=times, known=self.read_known(times))

    def take(self, rows: slice | BoolArray) -> "Covariate":
        """The same model, to be read at some of its visits."""
        visits = Timeline(self.visits.subject[rows], self.visits.time[rows])
        return replace(self, visits=visits, known=self.known[:, rows])

    @cached_property
    def kriged(self) -> FloatArray:
        """The residual's prediction at each visit."""
        return krige(self.process, self.visits)

    def predict(self) -> FloatArray:
        """The prediction at each visit, in the covariate's own unit."""
        time = self.visits.time
        regression = self.trend.regression(time, self.known, self.process.coefficients)
        deviation = regression + self.kriged
        return self.trend.mean(time) + self.trend.scale * deviation

    def gradient(self) -> FloatArray:
        """The derivatives of `predict` in the process's parameters: (visit, parameter)."""
        gradient = kriging_gradient(self.process, self.visits)
        for rows in row_batches(len(gradient)):
            predictors = self.trend.predictors(self.visits.time[rows], self.known[:, rows])
            gradient[rows, : predictors.shape[1]] += predictors
        gradient *= self.trend.scale
        return gradient

    def error_at(self, times: Timeline, kriged: FloatArray) -> tuple[BoolArray, FloatArray]:
        """Which `times` have a measurement, and its residual less the `kriged` one, or else 0."""
        series, time = self.trend.series, self.trend.series.rescale(times.time)
        row = series.position(times.subject, time).clip(max=len(series.time) - 1)
        is_shared = (series.subject[row] == times.subject) & (series.time[row] == time)
        return is_shared, is_shared * (self.process.residuals[row] - kriged)

    def as_known(self, timelines: tuple[Timeline, ...]) -> Known:
        """What this covariate can tell the model of another: its kriged residual.

        Errors made at one sitting may be correlated. So where it was measured at the time of
        another clock's row, its error is a second quantity, which the response's clock never has.
        """
        read = partial(_signal, self.process)
        values = [read(timeline) for timeline in timelines]
        for timeline, (signal, error) in zip(timelines[1:], values[1:], strict=True):
            error += self.error_at(timeline, signal)[1]
        return Known(timelines, values, (read,))


def _signal(process: Process, times: Timeline) -> FloatArray:
    return np.array([krige(process, times), np.zeros(len(times.time))])


def _read(readers: Sequence[Reader], wanted: BoolArray, times: Timeline) -> FloatArray:
    return np.asarray(np.vstack([read(times) for read in readers])[wanted])
