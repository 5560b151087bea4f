"""Which rows are behind a curve that belongs to some groups only."""

import numpy as np

from vcasync.core.design import ABSENT, Design
from vcasync.support.arrays import BoolArray


def _other_groups(design: Design, clock: int) -> dict[int, BoolArray]:
    """By column of a design of curves, the rows of one clock that belong to other curves."""
    factors, source = design.factors[clock], design.clocks[clock]
    ones = np.ones(len(source.time))
    values = [ones if factor == ABSENT else source.values[factor] for factor in factors]
    present = np.array([column != 0 for column in values])
    partial = np.flatnonzero(~present.all(axis=1))
    if not len(partial):
        return {}
    apart = np.zeros((len(values), len(values)), bool)
    within = apart.copy()  # [j, k]: column k is column j in one group, and zero in the others
    elsewhere = np.delete(design.factors, clock, axis=0)
    for k in partial:
        rows = np.flatnonzero(present[k])
        apart[:, k] = ~present[:, rows].any(axis=1)
        for j in np.flatnonzero((elsewhere == elsewhere[:, [k]]).all(axis=0)):
            within[j, k] = j != k and np.array_equal(values[j][rows], values[k][rows])
    # Where groups share no curve, one that they all differ from is the reference group's own.
    exclusive = all(present[groups].sum(axis=0).max() <= 1 for groups in within)
    if exclusive and (within.any(axis=0) | within.any(axis=1)).all():
        apart |= within
    else:  # through a shared curve, a difference draws on every group that it is set within
        for j, k in np.argwhere(within):
            apart[k] &= apart[j]
    return {
        j: np.asarray(present[others].any(axis=0)) for j, others in enumerate(apart) if others.any()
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
