"""Which rows are behind a curve that belongs to some groups only."""

import numpy as np

from vcasync.core.design import ABSENT, Design
from vcasync.support.arrays import BoolArray


def _other_groups(design: Design, clock: int) -> dict[int, BoolArray]:
    """For each curve of a design of curves, the rows of one clock that belong to other curves.

    Groups are recognized from the columns' zeros, so this holds for any coding of a factor that
    uses indicators. A curve that draws on every row is left out of the result.
    """
    source = design.clocks[clock]
    ones = np.ones(len(source.time))
    values = [ones if f == ABSENT else source.values[f] for f in design.factors[clock]]
    nonzero = np.array([column != 0 for column in values])  # (column, row)
    with_zeros = np.flatnonzero(~nonzero.all(axis=1))
    if not len(with_zeros):
        return {}

    # apart[j, k]: curve j takes nothing from the rows in which column k is nonzero.
    apart = np.zeros((len(values), len(values)), bool)
    # nested[j, k]: column k is column j in one group, and zero in the others.
    nested = np.zeros_like(apart)
    on_other_clocks = np.delete(design.factors, clock, axis=0)
    for k in with_zeros:
        rows = np.flatnonzero(nonzero[k])
        apart[:, k] = ~nonzero[:, rows].any(axis=1)
        same_elsewhere = (on_other_clocks == on_other_clocks[:, [k]]).all(axis=0)
        for j in np.flatnonzero(same_elsewhere):
            nested[j, k] = j != k and np.array_equal(values[j][rows], values[k][rows])

    groups_are_disjoint = all(nonzero[groups].sum(axis=0).max() <= 1 for groups in nested)
    no_curve_is_shared = (nested.any(axis=0) | nested.any(axis=1)).all()
    if groups_are_disjoint and no_curve_is_shared:
        # A curve that the other groups all differ from is then the reference group's own.
        apart |= nested
    else:
        # Through a shared curve, a difference draws on every group that it is nested in.
        for j, k in np.argwhere(nested):
            apart[k] &= apart[j]
    return {
        j: np.asarray(nonzero[others].any(axis=0)) for j, others in enumerate(apart) if others.any()
    }


def rows_behind(design: Design) -> dict[str, dict[int, BoolArray]]:
    """For each curve that leaves some groups out, the rows that it keeps, by clock.

    A group's own curve keeps that group. A difference from a reference group keeps the two,
    unless the groups also share a curve.
    """
    curves = design.select(design.varying)
    found: dict[str, dict[int, BoolArray]] = {}
    for clock in range(len(curves.clocks) if curves.names else 0):
        for column, others in _other_groups(curves, clock).items():
            found.setdefault(curves.names[column], {})[clock] = ~others
    return found
