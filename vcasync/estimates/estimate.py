"""A fit's coefficients as functions of time, with their covariance and their tests.

There are two kinds. An `Estimate` is known on a grid, and is interpolated between its times. A
`SplineEstimate` also has each curve's B-spline coefficients, and is evaluated exactly. The kind is
chosen when a result is made or loaded, and callers ask either one for its values `at` some times.

Wherever an array runs over "coefficient", the curves come first and then the constants.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from vcasync.core.follow_up import FollowUp
from vcasync.core.splines import b_splines
from vcasync.inference import shapes
from vcasync.inference.combination import Combination, combine
from vcasync.inference.curve import Curve
from vcasync.inference.interpolation import Position, locate
from vcasync.inference.pooling import JointTest, joint_test, pooled_df
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_ALL = slice(None)


class CurveValues(NamedTuple):
    """Some curves at some times. Each array is (time, curve)."""

    estimate: FloatArray
    se: FloatArray
    df: FloatArray  # of Student's t; infinite for normal quantiles
    n_subjects: FloatArray | IntArray  # whole numbers on the grid
    extrapolated: BoolArray  # after a group that the curve needs has left, or before it enters


@dataclass(frozen=True, eq=False, kw_only=True)
class Constants:
    """The coefficients that do not vary in time."""

    estimate: FloatArray  # (constant,)
    se: FloatArray  # (constant,)
    df: FloatArray  # (constant,)
    covariance: FloatArray  # (constant, constant)
    leverage_products: FloatArray  # (constant, constant), from which a sum of them gets its df
    draws: FloatArray  # (draw, constant) bootstrap draws of the estimation error
    deviations: FloatArray | None = None  # (constant, imputation) if pooled; see `pooling`

    def deviations_of(self, weights: FloatArray, used: IntArray | list[int]) -> FloatArray | None:
        """The deviations of sums of the constants `used`, with (sum, used constant) `weights`."""
        return None if self.deviations is None else weights @ self.deviations[used]

    def combination(self, weights: FloatArray, used: IntArray | list[int]) -> Combination:
        """Sums of the constants at the positions `used`, with (sum, used constant) `weights`."""
        square = np.ix_(np.asarray(used), np.asarray(used))
        arrays = [self.estimate[used], self.covariance[square], self.leverage_products[square]]
        if self.deviations is not None:
            arrays.append(self.deviations[used])
        return combine(weights, *(np.broadcast_to(a, (len(weights), *a.shape)) for a in arrays))

    def pooled_test(
        self, weights: FloatArray, used: IntArray | list[int], values: FloatArray | float = 0.0
    ) -> JointTest:
        """For a pooled fit, the F test that such sums all have these `values`."""
        assert self.deviations is not None
        within = self.covariance - self.deviations @ self.deviations.T
        complete = replace(self, covariance=within, deviations=None).combination(weights, used)
        covariance = weights @ self.covariance[used][:, used] @ weights.T
        deviations = weights @ self.deviations[used]
        return joint_test(complete.estimate - values, covariance, deviations, complete.df.min())

    @classmethod
    def none(cls) -> Constants:
        """No constants at all, as a contrast or a profile has."""
        vector = np.zeros(0)
        matrix = np.zeros((0, 0))
        return cls(
            estimate=vector,
            se=vector,
            df=vector,
            covariance=matrix,
            leverage_products=matrix,
            draws=matrix,
        )


@dataclass(frozen=True, eq=False)
class ScoreTests:
    """The estimator's own tests that a curve, or a term of several, has a simple shape."""

    labels: tuple[str, ...]  # the curves and the terms that were tested
    # Both are (label, shape). The shapes are zero, constant and linear, or the first of these.
    statistic: FloatArray
    pvalue: FloatArray

    def find(self, label: str, shape: str) -> tuple[float, float] | None:
        """The statistic and the p-value, or None if this shape was not tested."""
        column = shapes.N_PARAMETERS[shape]
        if column >= self.pvalue.shape[1]:
            return None
        row = self.labels.index(label)
        return float(self.statistic[row, column]), float(self.pvalue[row, column])


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimate:
    """Curves on a grid, and constants. Between the grid's times it is interpolated linearly."""

    time: FloatArray  # (time,) the grid; empty if every coefficient is constant
    segment: IntArray  # (time,) rises at each gap in the grid
    curves: FloatArray  # (curve, time); NaN where not identified
    se: FloatArray  # (curve, time)
    df: FloatArray  # (curve, time)
    n_subjects: IntArray  # (curve, time)
    draws: FloatArray  # (draw, curve, time) bootstrap draws of the estimation error
    constants: Constants = field(default_factory=Constants.none)
    # Both are (time, coefficient, coefficient). Curves that were derived from a fit have neither.
    covariance: FloatArray | None = None
    leverage_products: FloatArray | None = None
    score_tests: ScoreTests | None = None
    # A histogram of the response's visits, if the curves run on between them: (time, count; bin).
    visits: FloatArray | None = None
    # A pooled fit's (curve, time, imputation). Its leverages are those of complete data.
    deviations: FloatArray | None = None
    schedule: FloatArray | None = None  # the times that most visits share, if they do
    followed: FloatArray | None = None  # the subjects still followed: (time, count; a few times)
    # Where a fit's curves, and sums of them, are extrapolated; None if they never are.
    follow_up: FollowUp | None = None
    extrapolated: BoolArray | None = None  # (curve, time) likewise, for derived curves

    is_interpolated: ClassVar[bool] = True
    # For messages: what the curves can be read within, and what to do about a time beyond it.
    domain: ClassVar[str] = "the grid"
    advice: ClassVar[str] = "To estimate there, fit again with grid=[...]."

    @property
    def n_curves(self) -> int:
        return len(self.curves)

    @property
    def span(self) -> FloatArray:
        """The first and the last time at which the curves can be read."""
        return self.time[[0, -1]]

    def curve(self, position: int) -> Curve:
        """One curve on the grid, with the draws that its bands and tests need."""
        return Curve(
            self.time,
            self.curves[position],
            self.se[position],
            self.df[position],
            self.draws[:, position],
        )

    def grid_values(self) -> CurveValues:
        """The curves on the grid. No subject is behind one where it is extrapolated."""
        extrapolated = self.is_extrapolated(self.time)
        n_subjects = np.where(extrapolated, 0, self.n_subjects.T)
        return CurveValues(self.curves.T, self.se.T, self.df.T, n_subjects, extrapolated)

    def is_extrapolated(self, times: FloatArray) -> BoolArray:
        """Whether each curve needs a group that is not followed at each time: (time, curve)."""
        if self.follow_up is not None:
            return self.follow_up.of_curves(times)
        if self.extrapolated is None:
            return np.zeros((len(times), self.n_curves), bool)
        return locate(self.time, self.segment, times).read(self.extrapolated.T.astype(float)) > 0

    def at(self, times: FloatArray) -> Evaluation:
        """The coefficients at any times. They are NaN at a time that has no estimate."""
        return Evaluation(self, times)

    def on_grid(self) -> Evaluation:
        """The coefficients at the grid's times, exactly as the fit gave them."""
        return Evaluation(self, self.time)


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineEstimate(Estimate):
    """Curves that are cubic splines, which can be evaluated anywhere within the visits."""

    knots: FloatArray  # (knot,) distinct
    basis_coefficients: FloatArray  # (curve, B-spline)
    basis_covariance: FloatArray  # (curve, B-spline, curve, B-spline)
    basis_constant_covariance: FloatArray  # (curve, B-spline, constant)
    # Leverage and counts are not splines. They are kept at these times, and interpolated.
    nodes: FloatArray  # (node,)
    node_leverage_products: FloatArray  # (node, coefficient, coefficient)
    node_n_subjects: FloatArray  # (curve, node)
    basis_deviations: FloatArray | None = None  # (curve, B-spline, imputation) if pooled
    slope_covariance: FloatArray | None = None  # see `covariance_for_slopes`

    is_interpolated: ClassVar[bool] = False
    domain: ClassVar[str] = "the range of the response's visits"
    advice: ClassVar[str] = "Curves are not extrapolated."

    @property
    def span(self) -> FloatArray:
        """The range of the knots, widened to any grid time just beyond that has an estimate."""
        has_estimate = np.isfinite(self.curves[0])
        times = np.union1d(self.knots, self.time[has_estimate])
        return np.asarray(times[[0, -1]])

    def at(self, times: FloatArray) -> Evaluation:
        return _SplineEvaluation(self, times)

    def covariance_for_slopes(self) -> FloatArray:
        """The covariance behind each curve's slope: (curve, B-spline, B-spline).

        It allows for smoothing bias only in the detail that the data can show. What an earlier
        release stored has the whole allowance, which gives a wider band.
        """
        if self.slope_covariance is not None:
            return self.slope_covariance
        return np.asarray(np.einsum("jajb->jab", self.basis_covariance))

    def basis(self, times: FloatArray, derivative: int = 0) -> FloatArray:
        """The B-splines or their derivatives, (time, B-spline), which are NaN beyond `span`."""
        is_within = ~np.isnan(locate(self.span, np.zeros(2, np.intp), times).fraction)
        identity = np.eye(self.basis_coefficients.shape[1])
        return b_splines(self.knots, identity, np.where(is_within, times, np.nan), derivative)


class Evaluation:
    """An estimate at some times, by linear interpolation on its grid.

    A method that takes `rows` computes only that slice of the times, which bounds the memory that
    many times need.
    """

    def __init__(self, source: Estimate, times: FloatArray) -> None:
        self.source = source
        self.times = times
        self.position = self._locate()

    def _locate(self) -> Position:
        if not self.source.n_curves:  # constants are read as if at a grid of one time
            return locate(np.zeros(1), np.zeros(1, np.intp), np.zeros(len(self.times)))
        return locate(self.source.time, self.source.segment, self.times)

    def _interpolate(
        self, on_grid: FloatArray | None, of_constants: FloatArray, rows: slice
    ) -> FloatArray:
        """Read an array over the grid, or that of the constants if there are no curves."""
        if not self.source.n_curves:
            return self.position.read(of_constants[None], rows)
        assert on_grid is not None, "Derived curves have no joint covariance."
        return self.position.read(on_grid, rows)

    def coefficients(self, rows: slice = _ALL) -> FloatArray:
        """The estimates: (time, coefficient)."""
        constants = self.source.constants.estimate
        repeated = np.broadcast_to(constants, (len(self.source.time), len(constants)))
        return self._interpolate(np.hstack([self.source.curves.T, repeated]), constants, rows)

    def covariance(self, rows: slice = _ALL) -> FloatArray:
        """The covariance of the estimates at each time: (time, coefficient, coefficient)."""
        return self._interpolate(self.source.covariance, self.source.constants.covariance, rows)

    def leverage_products(self, rows: slice = _ALL) -> FloatArray:
        """What gives a sum of coefficients its degrees of freedom, shaped like `covariance`."""
        of_constants = self.source.constants.leverage_products
        return self._interpolate(self.source.leverage_products, of_constants, rows)

    def is_extrapolated(self, weights: FloatArray) -> BoolArray:
        """Whether the sum with these (time, coefficient) `weights` is extrapolated: (time,)."""
        follow_up = self.source.follow_up
        if follow_up is None:
            return np.zeros(len(self.times), bool)
        return follow_up.is_extrapolated(weights[:, : self.source.n_curves], self.times)

    def subjects_near(self) -> FloatArray:
        """The subjects near each time, in any group that a curve compares: (time, curve)."""
        return self.position.read(self.source.n_subjects.T.astype(float))

    def deviations(self, rows: slice = _ALL) -> FloatArray | None:
        """How a pooled fit varies between imputations: (time, coefficient, imputation)."""
        of_constants = self.source.constants.deviations
        if of_constants is None:
            return None
        n_times = len(self.times[rows])
        repeated = np.broadcast_to(of_constants, (n_times, *of_constants.shape))
        if not self.source.n_curves:
            return repeated
        return np.concatenate([self._curve_deviations(rows), repeated], axis=1)

    def _curve_deviations(self, rows: slice) -> FloatArray:
        assert self.source.deviations is not None
        return self.position.read(self.source.deviations.swapaxes(0, 1), rows)

    def curves(self) -> CurveValues:
        """Each curve with its standard error, degrees of freedom and number of subjects."""
        source = self.source
        extrapolated = source.is_extrapolated(self.times)
        return CurveValues(
            estimate=self.position.read(source.curves.T),
            se=self.position.read(source.se.T),
            df=self.position.read(source.df.T),
            n_subjects=np.where(extrapolated, 0.0, self.subjects_near()),
            extrapolated=extrapolated,
        )


class _SplineEvaluation(Evaluation):
    """A spline estimate at some times.

    With B(t) the B-splines, curve j is B(t)′c_j, and its covariance with curve k is
    B(t)′ Cov(c_j, c_k) B(t).
    """

    source: SplineEstimate

    def _locate(self) -> Position:
        nodes = self.source.nodes.copy()
        nodes[[0, -1]] = self.source.span
        return locate(nodes, np.zeros(len(nodes), np.intp), self.times)

    def coefficients(self, rows: slice = _ALL) -> FloatArray:
        curves = self.source.basis(self.times[rows]) @ self.source.basis_coefficients.T
        constants = self.source.constants.estimate
        return np.hstack([curves, np.broadcast_to(constants, (len(curves), len(constants)))])

    def covariance(self, rows: slice = _ALL) -> FloatArray:
        source = self.source
        basis = source.basis(self.times[rows])
        left_product = np.tensordot(basis, source.basis_covariance, (1, 1))
        of_curves = np.einsum("tjkb,tb->tjk", left_product, basis)
        across = np.tensordot(basis, source.basis_constant_covariance, (1, 1))
        of_constants = np.tile(source.constants.covariance, (len(basis), 1, 1))
        return np.block([[of_curves, across], [across.swapaxes(1, 2), of_constants]])

    def leverage_products(self, rows: slice = _ALL) -> FloatArray:
        return self.position.read(self.source.node_leverage_products, rows)

    def subjects_near(self) -> FloatArray:
        return self.position.read(self.source.node_n_subjects.T).round()

    def _curve_deviations(self, rows: slice) -> FloatArray:
        assert self.source.basis_deviations is not None
        basis = self.source.basis(self.times[rows])
        return np.tensordot(basis, self.source.basis_deviations, (1, 1))

    def curves(self) -> CurveValues:
        n_curves = self.source.n_curves
        extrapolated = self.source.is_extrapolated(self.times)
        variance = np.einsum("tjj->tj", self.covariance())[:, :n_curves]
        with np.errstate(divide="ignore"):
            df = 1 / np.einsum("tjj->tj", self.leverage_products())[:, :n_curves]
        if self.source.basis_deviations is not None:
            df = pooled_df(df, variance, self._curve_deviations(_ALL))
        return CurveValues(
            estimate=self.coefficients()[:, :n_curves],
            se=np.sqrt(variance.clip(0)),
            df=df,
            n_subjects=np.where(extrapolated, 0.0, self.subjects_near()),
            extrapolated=extrapolated,
        )
