"""The estimating equations D'W(y − μ) = 0, their covariance, and each subject's part in them.

With a link, D and the residuals are divided by the root of the variance function, so that the same
formulas serve. Every pass is linear in the rows, and holds only a batch of D at a time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vcasync.covariance.serial import SerialCovariance
from vcasync.smoothing.families import Family
from vcasync.smoothing.influence import Products
from vcasync.smoothing.spline.expansion import Expansion
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, batches, ranges, solve
from vcasync.support.progress import track
from vcasync.support.timeline import Timeline

_BATCH = 2**18  # entries of D
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


class PredictionError(NamedTuple):
    """What a predicted factor misses of the true one, which matters inside a link."""

    columns: BoolArray  # (column,) those that have the factor
    cofactors: FloatArray  # (such a column, row) what multiplies it there
    variance: FloatArray  # (row,)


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
                effects = [
                    np.einsum("cr,cr->r", coefficients[e.columns], e.cofactors) for e in self.errors
                ]
                pairs = list(zip(self.errors, effects, strict=True))
                sd = np.sqrt(sum(error.variance * effect**2 for error, effect in pairs))
                mean, slope, curvature = _averaged(family, predictor, sd)
                columns = columns.copy()
                for error, effect in pairs:
                    columns[error.columns] += curvature * effect * error.variance * error.cofactors
            sd = np.sqrt(family.variance(mean))
            slope = slope / sd
            return Linearization(
                columns * slope, (design.response - mean) / sd, predictor, slope, curvature
            )

    def _blocks(
        self, model: Linearization, parts: Sequence[slice | IntArray] | None = None
    ) -> Iterator[tuple[slice | IntArray, Timeline, FloatArray, FloatArray]]:
        """Some whole subjects at a time: their rows and visits, then D' and D'W."""
        if parts is None:
            size = np.bincount(self.visits.subject)
            bounds = np.append(0, np.cumsum(size))
            groups = batches(size * len(self.expansion.column), _BATCH)
            parts = [slice(bounds[group.start], bounds[group.stop]) for group in groups]
        for rows in track(parts, "Fitting"):
            visits = Timeline(self.visits.subject[rows], self.visits.time[rows])
            expanded = self.expansion.expand(model.columns[:, rows], visits.time)
            solved = expanded if self.working is None else self.working.solve(visits, expanded)[0]
            yield rows, visits, expanded, solved * self.weights[rows]

    def sums(self, model: Linearization, covariance: SerialCovariance | None = None) -> Sums:
        """The sums over subjects. Without a `covariance`, the last two are zero."""
        size = len(self.expansion.column)
        score, (gram, variance, spread) = np.zeros(size), np.zeros((3, size, size))
        for rows, visits, expanded, weighted in self._blocks(model):
            gram += weighted @ expanded.T
            score += weighted @ model.residuals[rows]
            if covariance is not None:
                variance += weighted @ covariance.multiply(visits, weighted).T
                first = np.flatnonzero(np.diff(visits.subject, prepend=-1))
                by_subject = np.add.reduceat(weighted * model.residuals[rows], first, axis=1)
                spread += by_subject @ by_subject.T
        return Sums(gram, score, variance, spread)

    def scores(
        self,
        model: Linearization,
        parameters: FloatArray,
        cofactors: FloatArray,
        gradient: FloatArray,
        variance_gradient: FloatArray | None,
    ) -> FloatArray:
        """How the score follows the parameters of a predicted factor's model.

        `cofactors` is what multiplies the factor in each column: (column, row). The gradients are
        those of its prediction and, in the last parameters, of its error's variance: (row, ...).
        """
        total = np.zeros((len(parameters), gradient.shape[1]))
        slope = np.broadcast_to(model.slope, len(gradient))
        for rows, visits, _, weighted in self._blocks(model):
            residuals = model.residuals[None, rows]
            if self.working is not None:
                residuals = self.working.solve(visits, residuals)[0]
            moved = self.expansion.expand(cofactors[:, rows], visits.time)
            effect = parameters @ moved
            # A prediction enters the score twice: in D, and through the mean in the residual.
            moved *= residuals * self.weights[rows] * slope[rows]
            weighted *= effect * slope[rows]
            total += (moved - weighted) @ gradient[rows]
            if variance_gradient is not None and model.curvature is not None:
                through = (weighted * effect * model.curvature[rows] / 2) @ variance_gradient[rows]
                total[:, -through.shape[1] :] -= through
        return total

    def by_subject(
        self, model: Linearization
    ) -> Iterator[tuple[IntArray, FloatArray, FloatArray, FloatArray]]:
        """Subjects with as many rows, their D' and D'W (subject, parameter, row), and residuals."""
        size = np.bincount(self.visits.subject)
        first, groups = np.cumsum(size) - size, []
        for count in np.unique(size[size > 0]):
            members = np.flatnonzero(size == count)
            cost = np.full(len(members), count * len(self.expansion.column))
            groups += [members[part] for part in batches(cost, _BATCH)]
        blocks = self._blocks(model, [ranges(first[group], size[group]) for group in groups])
        for (rows, _, *both), group in zip(blocks, groups, strict=True):
            expanded, weighted = (d.reshape(len(d), len(group), -1).swapaxes(0, 1) for d in both)
            yield group, expanded, weighted, model.residuals[rows].reshape(len(group), -1, 1)

    def influence(
        self, model: Linearization, gain: FloatArray, nodes: FloatArray, *, jackknife: bool
    ) -> tuple[FloatArray, Products]:
        """Each subject's influence, (parameter, subject), and their leverage at the times `nodes`.

        The parameters follow the score by `gain`, K. Leaving a subject out with the smoothness and
        the equations' weighting held moves them by exactly (I − K Aᵢ)⁻¹ K Dᵢ'W rᵢ.
        """
        expansion, design = self.expansion, self.expansion.design
        p, q = int(design.varying.sum()), int((~design.varying).sum())
        curves = expansion.loading(nodes)[design.varying].reshape(-1, len(gain))
        readout = np.vstack([curves, np.eye(q, len(gain))]) @ expansion.to_design @ gain
        influence, leverage = np.zeros((design.n_subjects, len(gain))), _Leverage(p, q, len(nodes))
        for group, expanded, weighted, residuals in self.by_subject(model):
            n, size, count = weighted.shape
            flat = weighted.swapaxes(0, 1).reshape(size, -1)
            moves = (gain @ flat).reshape(size, n, count).swapaxes(0, 1)
            if jackknife and count <= size:  # the same, by Woodbury, in the smaller dimension
                residuals = solve(np.eye(count) - expanded.swapaxes(1, 2) @ moves, residuals)
            step = moves @ residuals
            if jackknife and count > size:
                step = solve(np.eye(size) - moves @ expanded.swapaxes(1, 2), step)
            influence[group] = step[..., 0]
            by_row = (readout @ flat).reshape(-1, n, count)
            leverage.add(np.einsum("eir,eir->ei", by_row, by_row))
        return influence.T, leverage.shares()


class _Leverage:
    """Running sums over subjects of leverages and of their products."""

    def __init__(self, n_curves: int, n_constants: int, n_times: int) -> None:
        self._shape = n_curves, n_constants, n_times
        self._totals = np.zeros((n_times, n_curves + n_constants))
        self._products = np.zeros((n_times, n_curves + n_constants, n_curves + n_constants))

    def add(self, leverage: FloatArray) -> None:
        """Add some subjects: (each curve at each time, then each constant; subject)."""
        (p, q, n_times), n = self._shape, leverage.shape[1]
        curves = leverage[: p * n_times].reshape(p, n_times, n).swapaxes(0, 1)
        both = np.hstack([curves, np.broadcast_to(leverage[p * n_times :], (n_times, q, n))])
        self._totals += both.sum(axis=2)
        self._products += both @ both.swapaxes(1, 2)

    def shares(self) -> Products:
        shares = self._products / self._totals[:, :, None] / self._totals[:, None, :]
        p = self._shape[0]
        return Products(shares, shares[0, p:, p:])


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
