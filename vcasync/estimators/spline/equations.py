"""The estimating equations D'W(y − μ) = 0, their covariance, and each subject's part in them.

With a link, D and the residuals are divided by the root of the variance function, so that the same
formulas serve. Every pass is linear in the rows, and holds only a batch of D at a time.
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
    """What a fit needs from the rows."""

    gram: FloatArray  # A = D'WD
    score: FloatArray  # D'Wr
    variance: FloatArray  # M = D'WCWD: the score's covariance, if C is the residuals'
    spread: FloatArray  # the same, as the subjects' own scores show it


@dataclass(frozen=True)
class Linearization:
    """The model near some parameters, as least squares. All are over the rows."""

    columns: FloatArray  # (column, row): the mean's derivatives in the coefficients
    residuals: FloatArray
    predictor: FloatArray
    slope: FloatArray | float = 1.0  # the mean's derivative in the linear predictor
    curvature: FloatArray | None = None  # its second derivative over its first


@dataclass(frozen=True)
class Equations:
    """W is the row weights or, with a `working` covariance C, those times C⁻¹."""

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
        design, family, columns = self.expansion.design, self.family, self.columns
        coefficients = self.expansion.coefficients(parameters, self.visits.time)
        predictor = np.einsum("cr,cr->r", coefficients, columns)
        if design.offset is not None:
            predictor += design.offset
        if family.is_linear:
            return Linearization(columns, design.response - predictor, predictor)
        mean, slope, curvature = family.mean(predictor), family.slope(predictor), None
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
            sd = np.sqrt(family.variance(mean))
            slope = slope / sd
            return Linearization(
                columns * slope, (design.response - mean) / sd, predictor, slope, curvature
            )

    def _block(
        self, model: Linearization, rows: slice | IntArray
    ) -> tuple[Timeline, FloatArray, FloatArray]:
        """Some whole subjects' visits, D' and D'W."""
        visits = Timeline(self.visits.subject[rows], self.visits.time[rows])
        expanded = self.expansion.expand(model.columns[:, rows], visits.time)
        solved = expanded if self.working is None else self.working.solve(visits, expanded)
        return visits, expanded, solved * self.weights[rows]

    def _batches(self) -> list[slice]:
        """The rows, some whole subjects at a time."""
        size = np.bincount(self.visits.subject)
        bounds = np.append(0, np.cumsum(size))
        groups = batches(size * len(self.expansion.column), _BATCH)
        return [slice(bounds[group.start], bounds[group.stop]) for group in groups]

    def sums(self, model: Linearization, covariance: SerialCovariance | None = None) -> Sums:
        """The sums over subjects. Without a `covariance`, the last two are zero."""
        size = len(self.expansion.column)
        n_scored = 0 if covariance is None else self.expansion.design.n_subjects
        by_subject = np.zeros((size, n_scored))

        def part(rows: slice) -> FloatArray:
            visits, expanded, weighted = self._block(model, rows)
            stack = np.zeros((3, size, size))
            stack[0], stack[1, 0] = weighted @ expanded.T, weighted @ model.residuals[rows]
            if covariance is not None:
                first = visits.runs()[0]
                by_row = weighted * model.residuals[rows]
                by_subject[:, visits.subject[first]] = np.add.reduceat(by_row, first, axis=1)
                stack[2] = weighted @ covariance.multiply(visits, weighted).T
            return stack

        gram, score, variance = np.asarray(sum(in_threads(part, self._batches(), "Fitting")))
        spread = np.zeros_like(gram) if covariance is None else self.units.covariance(by_subject)
        return Sums(gram, score[0], variance, spread)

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
        self, model: Linearization, gain: FloatArray, nodes: FloatArray, *, jackknife: bool
    ) -> tuple[FloatArray, Products]:
        """The influence on the parameters, (parameter, subject), and the leverage at `nodes`.

        `gain` is the sandwich's bread: the Jacobian of the estimate with respect to the score. The
        jackknife holds the smoothness and the weighting of the equations as they are.
        """
        expansion = self.expansion
        design = expansion.design
        to_coefficients = expansion.to_design @ gain
        readout = Readout(
            curves=expansion.loading(nodes)[design.varying] @ to_coefficients,
            constants=to_coefficients[: len(design.constant_names)],
        )

        def equations_at(rows: IntArray) -> Rows:
            _, jacobian, weighted = self._block(model, rows)
            return Rows(jacobian, weighted, model.residuals[rows])

        return influence_from_rows(
            equations_at,
            self.visits.subject,
            design.n_subjects,
            gain,
            readout,
            self.units,
            jackknife=jackknife,
        )


def _averaged(
    family: Family, predictor: FloatArray, sd: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The mean under a normal error in the predictor, its slope, and its curvature over that."""
    sd = sd.clip(1e-5)
    mean, slope, second = np.zeros((3, len(predictor)))
    for node, weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
        at = predictor + node * sd
        mean += weight * family.mean(at)
        slope += (part := weight * family.slope(at))
        second += node * part  # Stein's identity: E[ε g′(η + sε)] = s E[g″(η + sε)]
    return mean, slope, np.divide(second, sd * slope, out=np.zeros_like(sd), where=slope != 0)
