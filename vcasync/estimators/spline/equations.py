"""The generalized estimating equations D'W(y − μ) = 0, and the sums that a fit needs from the rows.

With a link, D and the residuals are divided by the root of the variance function, so that the
formulas of least squares serve (Liang and Zeger, 1986). Every pass takes time linear in the rows,
and holds only a batch of D at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from vcasync.core.families import Family
from vcasync.core.timeline import Timeline
from vcasync.estimators.spline.expansion import Expansion
from vcasync.estimators.spline.serial import SerialCovariance
from vcasync.inference.influence import Products
from vcasync.inference.jackknife import Readout, Rows, influence_from_rows
from vcasync.inference.units import SUBJECTS, Units
from vcasync.support.arrays import (
    BoolArray,
    FloatArray,
    IntArray,
    batches,
    row_batches,
)
from vcasync.support.progress import track
from vcasync.support.threads import in_threads

_BATCH = 2**18  # entries of D
_HELD = 64  # batches whose gradients are held at once


class PredictionError(NamedTuple):
    """The error of a calibrated covariate's prediction, which matters inside a link.

    The prediction's moments are its mean at each lag, and its variance if a column is curved in it.
    """

    # For each moment, the columns that depend on it, and their derivatives: (such a column, row).
    jacobian: Sequence[tuple[BoolArray, FloatArray]]
    covariance: FloatArray  # (moment, moment, row) of the errors

    def on_predictor(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Carry the error to the linear predictor, whose `coefficients` are (column, row).

        Returns the variance that it adds there, (row,), and the covariance of each moment's error
        with that of the predictor, (moment, row).
        """
        effects = np.array(
            [
                np.einsum("cr,cr->r", coefficients[columns], derivatives)
                for columns, derivatives in self.jacobian
            ]
        )
        with_predictor = np.einsum("jkr,kr->jr", self.covariance, effects)
        return np.einsum("jr,jr->r", with_predictor, effects).clip(0), with_predictor


class Sums(NamedTuple):
    """The estimating equations at some parameters, summed over the rows."""

    gram: FloatArray  # A = D'WD
    score: FloatArray  # D'Wr
    model_meat: FloatArray  # M = D'WCWD, the score's covariance if C is that of the residuals
    empirical_meat: FloatArray  # the same, from the outer products of the units' own scores


@dataclass(frozen=True)
class Linearization:
    """The model near some parameters, written as least squares, as in one step of IRLS."""

    columns: FloatArray  # (column, row): the mean's derivatives in the coefficients
    residuals: FloatArray  # (row,) Pearson residuals
    predictor: FloatArray  # (row,) the linear predictor
    slope: FloatArray | float = 1.0  # (row,) the mean's derivative in the linear predictor
    curvature: FloatArray | None = None  # (row,) its second derivative over its first
    missed: FloatArray | None = None  # (row,) the variance of the predictor's prediction error
    instruments: FloatArray | None = None  # (column, row), if D′W is made of these, not `columns`

    @property
    def is_possible(self) -> bool:
        """Whether every row has a mean within the family's range. Any other has a NaN residual."""
        return bool(np.isfinite(self.residuals).all() and np.isfinite(self.columns).all())


@dataclass(frozen=True)
class Equations:
    """The data and the model of a GEE.

    W holds the row weights or, with a `working` covariance C, those times C⁻¹.
    """

    expansion: Expansion
    family: Family
    columns: FloatArray  # (column, row)
    weights: FloatArray  # (row,)
    errors: Sequence[PredictionError] = ()
    working: SerialCovariance | None = None
    units: Units = SUBJECTS

    @property
    def visits(self) -> Timeline:
        return self.expansion.design.clocks[0].timeline

    def linearize(self, parameters: FloatArray) -> Linearization:
        """The residuals and the mean's derivatives at these parameters."""
        design = self.expansion.design
        family = self.family
        columns = self.columns
        coefficients = self.expansion.coefficients(parameters, self.visits.time)
        predictor = np.einsum("cr,cr->r", coefficients, columns)
        if design.offset is not None:
            predictor += design.offset
        if family.is_linear:
            return Linearization(columns, design.response - predictor, predictor)

        mean = family.mean(predictor)
        slope = family.slope(predictor)
        curvature = None
        variance = None
        with np.errstate(all="ignore"):
            if self.errors:
                # The mean is averaged over what the predictions miss of the linear predictor.
                missed = [error.on_predictor(coefficients) for error in self.errors]
                variance = np.sum([own for own, _ in missed], axis=0)
                mean, slope, curvature = family.averaged(predictor, np.sqrt(variance))
                columns = columns.copy()
                # The coefficients also move the mean through the size of that error.
                for error, (_, by_moment) in zip(self.errors, missed, strict=True):
                    for (own, derivatives), shared in zip(error.jacobian, by_moment, strict=True):
                        columns[own] += curvature * shared * derivatives
            sd = np.where(family.is_impossible(predictor), np.nan, np.sqrt(family.variance(mean)))
            slope = slope / sd
            instruments = None
            if self.errors and not family.learns_from_spread:
                instruments = self.columns * slope
            residuals = (design.response - mean) / sd
            return Linearization(
                columns * slope, residuals, predictor, slope, curvature, variance, instruments
            )

    def _block(
        self, model: Linearization, rows: slice | IntArray
    ) -> tuple[Timeline, FloatArray, FloatArray]:
        """The visits of some whole subjects, with their D' and D'W, both (parameter, row)."""
        visits = Timeline(self.visits.subject[rows], self.visits.time[rows])
        jacobian = self.expansion.expand(model.columns[:, rows], visits.time)
        solved = jacobian if self.working is None else self.working.solve(visits, jacobian)
        if model.instruments is not None:
            solved = self.expansion.expand(model.instruments[:, rows], visits.time)
        return visits, jacobian, solved * self.weights[rows]

    def _batches(self) -> list[slice]:
        """Cut the rows into batches of whole subjects."""
        size = np.bincount(self.visits.subject)
        bounds = np.append(0, np.cumsum(size))
        groups = batches(size * self.expansion.n_parameters, _BATCH)
        return [slice(bounds[group.start], bounds[group.stop]) for group in groups]

    def sums(self, model: Linearization, covariance: SerialCovariance | None = None) -> Sums:
        """Sum the equations over the rows. Without a `covariance`, both meats are zero."""
        size = self.expansion.n_parameters
        n_scored = 0 if covariance is None else self.expansion.design.n_subjects
        subject_scores = np.zeros((size, n_scored))

        def sum_batch(rows: slice) -> FloatArray:
            """A batch's A, M and score, stacked as rows. It also fills in its subjects' scores."""
            visits, jacobian, weighted = self._block(model, rows)
            residuals = model.residuals[rows]
            meat = np.zeros((size, size))
            if covariance is not None:
                first, _ = visits.runs()
                by_subject = np.add.reduceat(weighted * residuals, first, axis=1)
                subject_scores[:, visits.subject[first]] = by_subject
                meat = weighted @ covariance.multiply(visits, weighted).T
            return np.vstack([weighted @ jacobian.T, meat, weighted @ residuals])

        total = np.asarray(sum(in_threads(sum_batch, self._batches(), "Fitting")))
        empirical_meat = np.zeros((size, size))
        if covariance is not None:
            empirical_meat = self.units.covariance(subject_scores)
        return Sums(
            gram=total[:size],
            score=total[-1],
            model_meat=total[size:-1],
            empirical_meat=empirical_meat,
        )

    def score_jacobian(
        self,
        model: Linearization,
        parameters: FloatArray,
        column_jacobian: FloatArray,
        gradients: Callable[[slice], Sequence[FloatArray]],
        variance_gradient: FloatArray | None,
    ) -> FloatArray:
        """The derivative of the score D'Wr in the parameters of one covariate's mixed model.

        It carries the calibration's estimation error into the sandwich, as in any two-stage
        estimator (Murphy and Topel, 1985).

        Parameters
        ----------
        model, parameters
            The fit.
        column_jacobian : (moment, column, row)
            The derivative of each column in each moment of the covariate's prediction.
        gradients
            Given some rows, each moment's derivatives in the mixed model's parameters:
            (moment,) of (row, calibration parameter).
        variance_gradient : (moment, moment, row, covariance parameter), optional
            The derivatives of the prediction errors' covariance, which a link needs. The covariance
            parameters are the last of the calibration's.

        Returns
        -------
        (parameter, calibration parameter)
        """
        slope = np.broadcast_to(model.slope, len(model.residuals))

        def sum_batch(first_row: int, held: Sequence[FloatArray], rows: slice) -> FloatArray:
            """One batch's part, given the gradients that are `held` from `first_row` on."""
            visits, _, weighted = self._block(model, rows)
            residuals = model.residuals[None, rows]
            if self.working is not None:
                residuals = self.working.solve(visits, residuals)
            total = np.zeros((len(parameters), held[0].shape[1]))
            effects = np.empty((len(held), len(visits.time)))
            for effect, in_moment, gradient in zip(effects, column_jacobian, held, strict=True):
                derivative = self.expansion.expand(in_moment[:, rows], visits.time)
                effect[:] = parameters @ derivative
                # A prediction enters the score twice: in D, and through the mean in the residual.
                derivative *= residuals * self.weights[rows] * slope[rows]
                derivative -= weighted * (effect * slope[rows])
                total += derivative @ gradient[rows.start - first_row : rows.stop - first_row]
            if variance_gradient is not None and model.curvature is not None:
                # A larger error moves the averaged mean by half of its second derivative.
                pairs = effects[:, None] * effects * (slope[rows] * model.curvature[rows] / 2)
                mean_gradient = np.einsum("jkr,jkrp->rp", pairs, variance_gradient[:, :, rows])
                total[:, -mean_gradient.shape[1] :] -= weighted @ mean_gradient
            return total

        def sum_group(group: list[slice]) -> FloatArray:
            """The part of some consecutive batches, whose gradients are computed together."""
            first_row = group[0].start
            work = partial(sum_batch, first_row, gradients(slice(first_row, group[-1].stop)))
            return np.asarray(sum(in_threads(work, group, "Influence")))

        every_batch = self._batches()
        groups = track(row_batches(len(every_batch), _HELD), "Influence")
        return np.asarray(sum(sum_group(every_batch[group]) for group in groups))

    def influence(
        self, model: Linearization, bread: FloatArray, nodes: FloatArray, *, jackknife: bool
    ) -> tuple[FloatArray, Products]:
        """The influence on the parameters, (parameter, subject), and the leverage at `nodes`.

        `bread` is the sandwich's: the Jacobian of the estimate with respect to the score. The
        jackknife holds the smoothness and the weighting of the equations as they are.
        """
        expansion = self.expansion
        design = expansion.design
        to_coefficients = expansion.to_design @ bread
        readout = Readout(
            curves=expansion.coefficient_jacobian(nodes)[design.varying] @ to_coefficients,
            constants=to_coefficients[: len(design.constant_names)],
        )

        def equations_at(rows: IntArray) -> Rows:
            _, jacobian, weighted = self._block(model, rows)
            return Rows(jacobian, weighted, model.residuals[rows])

        return influence_from_rows(
            equations_at,
            self.visits.subject,
            design.n_subjects,
            bread,
            readout,
            self.units,
            jackknife=jackknife,
        )
