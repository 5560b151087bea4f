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
_CLEAR_OF_POLE = 4.0  # standard deviations of the error in a predicted linear predictor
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class PredictionError(NamedTuple):
    """What a predicted factor misses of the true one at each lag, which matters inside a link."""

    # For each lag, the columns that have it, and what multiplies it there: (such a column, row).
    cofactors: Sequence[tuple[BoolArray, FloatArray]]
    covariance: FloatArray  # (lag, lag, row)

    def on_predictor(self, coefficients: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The variance of its part of the linear predictor, and each lag's covariance with that."""
        effects = np.array([np.einsum("cr,cr->r", coefficients[c], by) for c, by in self.cofactors])
        shared = np.einsum("jkr,kr->jr", self.covariance, effects)
        return np.einsum("jr,jr->r", shared, effects).clip(0), shared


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
        with np.errstate(all="ignore"):
            if self.errors:
                # The mean is averaged over what the predictions miss of the linear predictor.
                missed = [error.on_predictor(coefficients) for error in self.errors]
                sd = np.sqrt(sum(variance for variance, _ in missed))
                mean, slope, curvature = _averaged(family, predictor, sd)
                columns = columns.copy()
                for error, (_, by_lag) in zip(self.errors, missed, strict=True):
                    for (has_it, cofactors), shared in zip(error.cofactors, by_lag, strict=True):
                        columns[has_it] += curvature * shared * cofactors
            sd = np.where(family.is_impossible(predictor), np.nan, np.sqrt(family.variance(mean)))
            slope = slope / sd
            return Linearization(
                columns * slope, (design.response - mean) / sd, predictor, slope, curvature
            )

    def _block(
        self, model: Linearization, rows: slice | IntArray
    ) -> tuple[Timeline, FloatArray, FloatArray]:
        """The visits of some whole subjects, with their D' and D'W, both (parameter, row)."""
        visits = Timeline(self.visits.subject[rows], self.visits.time[rows])
        jacobian = self.expansion.expand(model.columns[:, rows], visits.time)
        solved = jacobian if self.working is None else self.working.solve(visits, jacobian)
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

    def scores(
        self,
        model: Linearization,
        parameters: FloatArray,
        cofactors: FloatArray,
        gradients: Callable[[slice], Sequence[FloatArray]],
        variance_gradient: FloatArray | None,
    ) -> FloatArray:
        """How the score follows the parameters of a predicted factor's model.

        `cofactors` is what multiplies the factor in each column: (lag, column, row). The gradients
        are those of its predictions at some rows, (lag, row, parameter), and, in the last
        parameters, of their errors' covariance, (lag, lag, row, parameter).
        """
        slope = np.broadcast_to(model.slope, len(model.residuals))

        def part(first: int, held: Sequence[FloatArray], rows: slice) -> FloatArray:
            visits, _, weighted = self._block(model, rows)
            residuals = model.residuals[None, rows]
            if self.working is not None:
                residuals = self.working.solve(visits, residuals)
            total = np.zeros((len(parameters), held[0].shape[1]))
            effects = np.empty((len(held), len(visits.time)))
            for effect, multiplier, gradient in zip(effects, cofactors, held, strict=True):
                moved = self.expansion.expand(multiplier[:, rows], visits.time)
                effect[:] = parameters @ moved
                # A prediction enters the score twice: in D, and through the mean in the residual.
                moved *= residuals * self.weights[rows] * slope[rows]
                moved -= weighted * (effect * slope[rows])
                total += moved @ gradient[rows.start - first : rows.stop - first]
            if variance_gradient is not None and model.curvature is not None:
                pairs = effects[:, None] * effects * (slope[rows] * model.curvature[rows] / 2)
                through = weighted @ np.einsum("jkr,jkrp->rp", pairs, variance_gradient[:, :, rows])
                total[:, -through.shape[1] :] -= through
            return total

        def run(parts: list[slice]) -> FloatArray:
            first = parts[0].start
            work = partial(part, first, gradients(slice(first, parts[-1].stop)))
            return np.asarray(sum(in_threads(work, parts, "Influence")))

        every = self._batches()
        runs = track(row_batches(len(every), _HELD), "Influence")
        return np.asarray(sum(run(every[some]) for some in runs))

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


def _averaged(
    family: Family, predictor: FloatArray, sd: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Average the mean over a normal error in the linear predictor, by Gauss–Hermite quadrature.

    `predictor` and the error's `sd` are (row,). Returns the averaged mean, its derivative in the
    predictor, and its second derivative over its first.
    """
    if family.has_pole:  # Across a pole the average does not exist.
        sd = np.where(np.abs(predictor) < _CLEAR_OF_POLE * sd, np.nan, sd)
    sd = sd.clip(1e-5 * family.predictor_unit(np.abs(predictor).max()))
    mean, slope, scaled_second = np.zeros((3, len(predictor)))
    for node, weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
        shifted = predictor + node * sd
        weighted_slope = weight * family.slope(shifted)
        mean += weight * family.mean(shifted)
        slope += weighted_slope
        # Stein's identity: E[ε g′(η + sε)] = s E[g″(η + sε)].
        scaled_second += node * weighted_slope
    curvature = np.divide(scaled_second, sd * slope, out=np.zeros_like(sd), where=slope != 0)
    return mean, slope, curvature
