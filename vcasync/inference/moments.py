"""Weighted least squares kept apart by subject, and each subject's influence and leverage.

This is how the kernel methods hand over their estimating equations: one small regression for
each time, with the moments of every subject who has data there. A (time, subject) pair is called
a cell. In the formulas, A is a time's information (its Gram matrix) and θ its coefficients, Aᵢ
and bᵢ are one subject's parts of the normal equations Aθ = b, and sᵢ = bᵢ − Aᵢθ is their score.
`vcasync.inference.jackknife` gives the sources, and does the same for equations given as rows.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from vcasync.inference.units import Units
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, sum_runs


@cache
def triangle(size: int) -> tuple[IntArray, IntArray, IntArray]:
    """The rows and columns of an upper triangle, and each (row, column)'s place in it."""
    rows, columns = np.triu_indices(size)
    place = np.empty((size, size), np.intp)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place


def unpack(packed: FloatArray, size: int) -> FloatArray:
    """From upper triangles (entry, item) to symmetric matrices (item, size, size)."""
    return packed.T[:, triangle(size)[2]]


@dataclass(frozen=True)
class Moments:
    """Σ w D D′ for each cell, where D is the regressors and then the responses.

    A fit of constants is the case of one time.
    """

    packed: FloatArray  # (entry of the upper triangle, cell)
    size: int  # of D
    bounds: IntArray  # (time + 1,) each time's cells
    subject: IntArray  # (cell,)
    units: Units

    def pooled(self) -> FloatArray:
        """The sum over subjects: (time, size, size)."""
        return unpack(sum_runs(self.packed, self.bounds), self.size)

    def apply(self, maps: FloatArray) -> FloatArray:
        """Each time's (output, entry) matrix times its cells' entries: (output, cell)."""
        result = np.empty((maps.shape[1], len(self.subject)))
        bounds = self.bounds.tolist()
        for matrix, start, stop in zip(maps, bounds, bounds[1:], strict=False):
            result[:, start:stop] = matrix @ self.packed[:, start:stop]
        return result

    def left_out(self) -> "Moments":
        """What the jackknife leaves out with each cell: its whole unit's moments at that time."""
        return self if self.units.are_subjects else self._of_whole_units

    @cached_property
    def _of_whole_units(self) -> "Moments":
        unit = self.units.of(self.subject)
        time = np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))
        group = time * (unit.max(initial=0) + 1) + unit
        if group.max(initial=0) > 4 * len(group):  # Sorting pays only if most pairs are empty.
            group = np.unique(group, return_inverse=True)[1]
        totals = np.empty_like(self.packed)
        for total, entry in zip(totals, self.packed, strict=True):
            np.bincount(group, entry).astype(float, copy=False).take(group, out=total, mode="clip")
        return Moments(totals, self.size, self.bounds, self.subject, self.units)


@dataclass(frozen=True)
class Solution:
    """Weighted least squares on k regressors at each time. One that was dropped has zeros."""

    gram: FloatArray  # A: (time, k, k)
    inverse: FloatArray  # A⁻¹, the sandwich's bread: (time, k, k)
    coefficients: FloatArray  # (time, k, response)
    active: BoolArray  # (time, k) the regressors that were kept

    @property
    def identified(self) -> BoolArray:
        """The times that have a fit."""
        return self.active[:, 0]


def cell_influence(
    moments: Moments,
    solution: Solution,
    readout: FloatArray,
    response_weights: FloatArray,
    *,
    jackknife: bool,
) -> FloatArray:
    """Each cell's influence on some linear combinations of the coefficients.

    It is A⁻¹sᵢ for the sandwich. For the jackknife it is (A − Aᵤ)⁻¹sᵢ, where Aᵤ is the information
    of the subject's unit. Summed over the unit, that is exactly the change on leaving it out.

    Parameters
    ----------
    moments, solution : Moments, Solution
        The moments by subject, and the fit to their sum.
    readout : (p, p) array
        The combinations, of the first p coefficients.
    response_weights : (response,) array
        The combination of the responses that is regressed.
    jackknife : bool
        Whether to use the jackknife, or else the sandwich.

    Returns
    -------
    (p, cell) array
    """
    n_times, k = solution.active.shape
    p = len(readout)
    # The combination of D that is the residual, so that a score is bilinear in the moments.
    residual = np.hstack(
        [-solution.coefficients @ response_weights, np.tile(response_weights, (n_times, 1))]
    )[:, None]
    if not jackknife:
        bread = readout @ solution.inverse[:, :p]
        return moments.apply(_bilinear(bread, residual, moments.size))
    scores = moments.apply(_bilinear(np.eye(k)[None], residual, moments.size))
    return readout @ _solve_without(moments.left_out(), solution, scores)[:p]


def cell_leverage(moments: Moments, solution: Solution, readout: FloatArray) -> FloatArray:
    """Each cell's leverage a′A⁻¹AᵢA⁻¹a, for each row a of the (p, p) `readout`: (p, cell).

    It is the cell's part of the estimate's model-based variance. The spread of these parts over
    the units gives the degrees of freedom, in the manner of Bell and McCaffrey (2002).
    """
    bread = readout @ solution.inverse[:, : len(readout)]
    return moments.apply(_bilinear(bread, bread, moments.size))


def _bilinear(left: FloatArray, right: FloatArray, size: int) -> FloatArray:
    """The weights on a packed triangle G that give left′ G right. Short vectors end in zeros."""
    rows, columns, _ = triangle(size)
    a = np.zeros((*left.shape[:-1], size))
    a[..., : left.shape[-1]] = left
    b = np.zeros((*right.shape[:-1], size))
    b[..., : right.shape[-1]] = right
    weights = a[..., rows] * b[..., columns] + a[..., columns] * b[..., rows]
    return np.asarray(weights * np.where(rows == columns, 0.5, 1.0))


def _solve_without(left_out: Moments, solution: Solution, scores: FloatArray) -> FloatArray:
    """Solve (A − Aᵤ) x = score for every cell, overwriting the (k, cell) `scores`.

    The systems are tiny and many, so Gaussian elimination across all cells at once is several
    times faster than one LAPACK call for each. They are positive definite, and need no pivoting.
    """
    k = len(scores)
    place = triangle(left_out.size)[2]
    n_cells = np.diff(left_out.bounds)
    gram = solution.gram.copy()
    # An infinite pivot sets its unknown to zero and leaves the other equations alone.
    np.einsum("tkk->tk", gram)[~solution.active] = np.inf
    upper = []
    for i in range(k):
        row = np.repeat(gram[:, i, i:].T, n_cells, axis=1)
        row -= left_out.packed[place[i, i] : place[i, i] + k - i]
        upper.append(row)
    for j in range(k):
        ratios = upper[j][1:] / upper[j][0]
        for i in range(j + 1, k):
            upper[i] -= ratios[i - j - 1] * upper[j][i - j :]
        scores[j + 1 :] -= ratios * scores[j]
    for j in reversed(range(k)):
        scores[j] -= np.einsum("kc,kc->c", upper[j][1:], scores[j + 1 :])
        scores[j] /= upper[j][0]
    return scores
