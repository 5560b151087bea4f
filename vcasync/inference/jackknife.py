"""Influence and leverage in estimating equations, by the jackknife or by the sandwich.

Let unit i have the score sᵢ and the information Aᵢ, and let K be the sandwich's bread. The
sandwich (Liang and Zeger, 1986) takes the unit's influence to be K sᵢ. The jackknife takes
(I − K Aᵢ)⁻¹ K sᵢ, which in a linear model is exactly the change on leaving the unit out, and is
the bias correction of Mancl and DeRouen (2001).

A solver hands over its equations either as rows, as the spline does, or as moments by subject,
as the kernel methods do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vcasync.inference.influence import Products
from vcasync.inference.units import Units
from vcasync.support.arrays import FloatArray, IntArray, batches, ranges, solve
from vcasync.support.threads import in_threads

_BATCH = 2**18  # entries of the Jacobian that are held at once
_SINGULAR = 1e-8  # the smallest singular value over the largest


class Rows(NamedTuple):
    """Some rows of the estimating equations D′W r = 0."""

    jacobian: FloatArray  # D′: (parameter, row)
    weighted: FloatArray  # D′W: (parameter, row)
    residuals: FloatArray  # r: (row,)


class Readout(NamedTuple):
    """The estimates whose leverage is wanted, as linear maps of the score."""

    curves: FloatArray  # (curve, time, parameter)
    constants: FloatArray  # (constant, parameter)


def influence_from_rows(
    equations_at: Callable[[IntArray], Rows],
    subject: IntArray,
    n_subjects: int,
    bread: FloatArray,
    readout: Readout,
    units: Units,
    *,
    jackknife: bool,
) -> tuple[FloatArray, Products]:
    """The influence on the parameters of D′W r = 0, and the leverage on some estimates.

    Parameters
    ----------
    equations_at : callable
        Gives the equations at some row numbers, which always make up whole subjects.
    subject : (row,) array of int
        Each row's subject, in order.
    n_subjects : int
        The number of subjects, with any who have no row.
    bread : (parameter, parameter) array
        The Jacobian of the estimate with respect to the score.
    readout : Readout
        The estimates whose leverage is wanted.
    units : Units
        The units of independence.
    jackknife : bool
        Whether to use the jackknife, or else the sandwich.

    Returns
    -------
    influence : (parameter, subject) array
        Each unit's influence, in the column of its first subject.
    leverage : Products
        The products of the units' leverages, scaled as in `Influence.shares`.
    """
    n_parameters = len(bread)
    n_curves, n_times, _ = readout.curves.shape
    to_estimates = np.vstack([readout.curves.reshape(-1, n_parameters), readout.constants])
    influence = np.zeros((n_subjects, n_parameters))

    solver = solve if units.are_subjects else solve_generalized

    def process(rows: IntArray) -> FloatArray:
        """Fill in the influence of a (unit, row) table of rows, and sum the units' leverage."""
        equations = equations_at(rows.ravel())
        influence[subject[rows[:, 0]]] = _unit_influence(
            equations, bread, len(rows), jackknife, solver
        )
        by_row = (equations.weighted.T @ to_estimates.T).reshape(*rows.shape, -1)
        leverage = np.einsum("ure,ure->eu", by_row, by_row)
        return _leverage_sums(leverage, n_curves, n_times)

    tables = _rows_by_unit(units.of(subject), n_parameters)
    sums = np.asarray(sum(in_threads(process, tables, "Influence")))
    shares = sums[:, 1:, 1:] / sums[:, 1:, :1] / sums[:, :1, 1:]
    return influence.T, Products(shares, shares[0, n_curves:, n_curves:])


def _rows_by_unit(unit: IntArray, n_parameters: int) -> list[IntArray]:
    """Batches of units with equally many rows, each as a (unit, row) table of row numbers."""
    order = np.argsort(unit, kind="stable")
    counts = np.bincount(unit)
    first = np.cumsum(counts) - counts
    tables = []
    for count in np.unique(counts[counts > 0]):
        members = np.flatnonzero(counts == count)
        for batch in batches(counts[members] * n_parameters, _BATCH):
            positions = ranges(first[members[batch]], counts[members[batch]])
            tables.append(order[positions].reshape(-1, count))
    return tables


def solve_generalized(matrices: FloatArray, right: FloatArray) -> FloatArray:
    """Solve (unit, n, n) systems, by a generalized inverse where one is singular.

    A term that sets one cluster apart, as a factor of the sites does, cannot be estimated without
    that cluster. The changes in the other estimates are still well defined.
    """
    try:
        solution = solve(matrices, right)
        largest = np.abs(solution).max(axis=(1, 2))
        is_singular = largest > np.abs(right).max(axis=(1, 2)) * _SINGULAR**-0.5
    except np.linalg.LinAlgError:
        solution = np.empty_like(right)
        is_singular = np.ones(len(right), bool)
    solution[is_singular] = np.linalg.pinv(matrices[is_singular], _SINGULAR) @ right[is_singular]
    return solution


def _unit_influence(
    equations: Rows,
    bread: FloatArray,
    n_units: int,
    jackknife: bool,
    solver: Callable[[FloatArray, FloatArray], FloatArray],
) -> FloatArray:
    """The influence of units that have equally many rows, one after another: (unit, parameter)."""
    n_parameters = len(bread)
    jacobian = equations.jacobian.T.reshape(n_units, -1, n_parameters)
    residuals = equations.residuals.reshape(n_units, -1, 1)
    n_rows = residuals.shape[1]
    # K D′W, which takes a unit's residuals to the parameters: (unit, parameter, row).
    to_parameters = (equations.weighted.T @ bread.T).reshape(jacobian.shape).swapaxes(1, 2)
    if not jackknife:
        change = to_parameters @ residuals
    elif n_rows <= n_parameters:
        # Woodbury's identity gives the same from the unit's block of the hat matrix.
        hat = jacobian @ to_parameters
        change = to_parameters @ solver(np.eye(n_rows) - hat, residuals)
    else:
        change = solver(np.eye(n_parameters) - to_parameters @ jacobian, to_parameters @ residuals)
    return change[..., 0]


def _leverage_sums(leverage: FloatArray, n_curves: int, n_times: int) -> FloatArray:
    """Sums over units of the products of 1 and each coefficient's leverage, at each time.

    `leverage` is (estimate, unit), with each curve at each time and then each constant. The
    result is (time, 1 + coefficient, 1 + coefficient).
    """
    n_units = leverage.shape[1]
    curves, constants = np.split(leverage, [n_curves * n_times])
    stacked = np.ones((n_times, 1 + n_curves + len(constants), n_units))
    stacked[:, 1 : 1 + n_curves] = curves.reshape(n_curves, n_times, n_units).swapaxes(0, 1)
    stacked[:, 1 + n_curves :] = constants
    return np.asarray(stacked @ stacked.swapaxes(1, 2))
