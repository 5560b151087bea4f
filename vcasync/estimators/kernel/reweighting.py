"""Iteratively reweighted least squares (IRLS), for a response with a link.

It solves the kernel-weighted quasi-likelihood equations of a GEE under working independence, in
many windows at once. The weights depend on a whole pair of visits, so the pairs must be listed.
"""

from dataclasses import dataclass

import numpy as np

from vcasync.core.families import Family
from vcasync.estimators.kernel.solve import solve, solve_pooled
from vcasync.inference.moments import Moments, triangle, unpack
from vcasync.inference.units import Units
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, sum_runs

_TOLERANCE = 1e-8  # on the change of the linear predictor, relative to its size
_MAX_ITERATIONS = 100
# Under separation the predictor keeps moving until, near 37 steps, the mean rounds to its limit
# and the fit looks converged. A fit that still moves after this many is given up before that.
_PATIENCE = 25


@dataclass(frozen=True)
class Tuples:
    """Tuples of rows, one from every clock, sorted by cell."""

    terms: FloatArray  # (term, tuple) the regressors, then any columns held at `fixed`
    fixed: FloatArray  # (held column,) their coefficients
    response: FloatArray  # (tuple,)
    weight: FloatArray  # (tuple,)
    offset: FloatArray  # (tuple,)
    cell_bounds: IntArray  # (cell + 1,) each cell's tuples
    time_bounds: IntArray  # (time + 1,) each time's cells
    subject: IntArray  # (cell,)
    units: Units

    @property
    def k(self) -> int:
        """The number of regressors."""
        return len(self.terms) - len(self.fixed)

    def moments(self, weight: FloatArray, weighted_response: FloatArray) -> Moments:
        """Each cell's moments, given each tuple's weight, and its response times that."""
        packed = _sum_products(self.terms, weight, weighted_response, self.cell_bounds)
        return Moments(packed, len(self.terms) + 1, self.time_bounds, self.subject, self.units)


def _sum_products(
    terms: FloatArray, weight: FloatArray, weighted_response: FloatArray, bounds: IntArray
) -> FloatArray:
    """Σ w D D′ over each run of tuples between `bounds`, packed as (entry, run).

    D is the (term, tuple) `terms` and then the response, whose own square is never read and stays
    zero.
    """
    size = len(terms) + 1
    place = triangle(size)[2]
    packed = np.zeros((place[-1, -1] + 1, len(bounds) - 1))
    for i, term in enumerate(terms):
        packed[place[i, i] : place[i, -1]] = sum_runs(terms[i:] * (weight * term), bounds)
    packed[place[:-1, -1]] = sum_runs(terms * weighted_response, bounds)
    return packed


def _fisher_scoring(
    tuples: Tuples, family: Family, active: BoolArray, wanted: BoolArray, *, halving: bool
) -> tuple[FloatArray, BoolArray]:
    """Iterate from the responses until each window's linear predictor settles.

    Parameters
    ----------
    tuples, family
        As in `reweight`.
    active : (time, regressor) array of bool
        The regressors that each window identifies.
    wanted : (time,) array of bool
        The windows to fit.
    halving : bool
        Whether to halve any step that takes a mean out of the family's range. A window has then
        converged only if its last step was whole.

    Returns
    -------
    predictor : (tuple,) array
    failed : (time,) array of bool
    """
    k = tuples.k
    counts = np.diff(tuples.cell_bounds[tuples.time_bounds])
    held = tuples.fixed @ tuples.terms[k:] + tuples.offset
    failed = np.zeros(len(counts), bool)
    live = wanted.copy()  # the times that are still iterating
    predictor = family.start(tuples.response) if len(held) else held
    for iteration in range(_MAX_ITERATIONS):
        times = np.flatnonzero(live)
        if not len(times):
            break
        rows = slice(None) if live.all() else np.flatnonzero(np.repeat(live, counts))
        runs = np.concatenate([[0], np.cumsum(counts[times])])
        terms = tuples.terms[:k, rows]
        prior = tuples.weight[rows]
        old = predictor[rows]
        weight, score = family.working(tuples.response[rows], old)
        target = weight * (old - held[rows]) + score  # the working response times its weight
        pooled = unpack(_sum_products(terms, prior * weight, prior * target, runs), k + 1)
        pooled[~np.isfinite(pooled).all(axis=(1, 2))] = 0
        # Slopes that the design cannot bear are held at zero.
        keep = np.pad(active[times], ((0, 0), (0, 1)), constant_values=True)
        pooled *= keep[:, :, None] & keep[:, None, :]
        diagonal = np.einsum("tkk->tk", pooled)
        diagonal += ~keep * diagonal[:, :1]
        step = solve_pooled(pooled, k, k)
        by_tuple = np.repeat(step.coefficients[:, :, 0].T, counts[times], axis=1)
        new = np.einsum("kn,kn->n", terms, by_tuple) + held[rows]
        move = np.maximum.reduceat(np.abs(new - old), runs[:-1])
        largest = np.maximum.reduceat(np.abs(new), runs[:-1])
        unit = family.predictor_unit(largest)
        is_moving = move > _TOLERANCE * (unit + largest)
        if halving:
            is_moving |= np.logical_or.reduceat(family.is_impossible(new), runs[:-1])
            new = family.halve_steps(old, new, runs)
        predictor[rows] = new
        failed[times] = ~step.identified | ((iteration >= _PATIENCE) & (move > 1e-2 * unit))
        live[times] = ~failed[times] & is_moving
    return predictor, failed | live


def reweight(
    tuples: Tuples, family: Family, n_curves: int, *, provisional: bool = False
) -> tuple[Moments, BoolArray]:
    """Solve the quasi-score equations Σ w R (μ′/v)(y − μ) = 0 at each time, by Fisher scoring.

    R is the regressors, μ the mean, μ′ its derivative in the linear predictor, and v the variance
    function (McCullagh and Nelder, 1989).

    Parameters
    ----------
    tuples : Tuples
        The pairs of visits, with their kernel weights w.
    family : Family
        The link and the variance function.
    n_curves : int
        How many regressors one degree of the local polynomial has.
    provisional : bool
        Whether this is one step of a larger iteration. If so, a solution with impossible means is
        kept when no other is found.

    Returns
    -------
    moments : Moments
        Those of the last weighted least squares, from which the estimate and its influence follow
        as in a linear model.
    failed : (time,) array of bool
        The times that separated, or did not converge to means in the family's range. Their moments
        are zero.
    """
    k = tuples.k
    bounds = tuples.cell_bounds[tuples.time_bounds]
    counts = np.diff(bounds)
    active = solve(tuples.moments(tuples.weight, 0 * tuples.weight), k, n_curves).active
    has_fit = active[:, 0]
    with np.errstate(all="ignore"):
        predictor, failed = _fisher_scoring(tuples, family, active, has_fit, halving=False)
        if family.is_restricted:
            # Whole steps may leave the range and come back. Halved ones can stick at its edge, so
            # they are the second resort.
            impossible = sum_runs(family.is_impossible(predictor).astype(float), bounds) > 0
            again = has_fit & (failed | impossible)
            halved, still_failed = _fisher_scoring(tuples, family, active, again, halving=True)
            mended = again & ~still_failed
            predictor = np.where(np.repeat(mended, counts), halved, predictor)
            failed = (failed if provisional else again) & ~mended
        weight, score = family.working(tuples.response, predictor)
        target = weight * (predictor - tuples.offset) + score
        failed |= has_fit & ~np.isfinite(sum_runs(target, bounds))
        usable = np.repeat(has_fit & ~failed, counts)
        moments = tuples.moments(
            np.where(usable, tuples.weight * weight, 0), np.where(usable, tuples.weight * target, 0)
        )
    # A window that loses a regressor under the final weights has separated.
    failed |= (solve(moments, k, n_curves).active != active).any(axis=1)
    moments.packed[:, np.repeat(failed, np.diff(tuples.time_bounds))] = 0
    return moments, failed
