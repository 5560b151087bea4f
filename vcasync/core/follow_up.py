"""Where a curve is extrapolated: after a group has left the study, or before it has entered.

A linear combination a′β(t) of the curves is estimable from some rows if `a` lies in the span of
their design columns. It is extrapolated at a time if the rows from that time on do not span it, or
those up to that time do not. This holds for any coding of a factor, for interactions, and for a
covariate that stops varying.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vcasync.core.design import Design
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

_MARGIN = 0.02  # of the visits' range: how far past a group's visits its curve still counts as seen
_ROUNDING = 1e-7  # relative
_FEWEST_ROWS = 15  # the last few rows of any cohort span little, though no group has left


@dataclass(frozen=True, eq=False)
class FollowUp:
    """The directions, among the curves' coefficients, that the data show for only part of the time.

    A combination of the curves is extrapolated at a time outside the period of some direction,
    unless it is orthogonal to that direction.
    """

    directions: FloatArray  # (direction, curve)
    periods: FloatArray  # (direction, 2): its first and last time, one of which is infinite

    def is_extrapolated(self, weights: FloatArray, times: FloatArray) -> BoolArray:
        """Whether the combination with these (time, curve) `weights` is extrapolated: (time,)."""
        is_outside = (times[:, None] < self.periods[:, 0]) | (times[:, None] > self.periods[:, 1])
        size = np.abs(weights) @ np.abs(self.directions.T)
        is_needed = np.abs(weights @ self.directions.T) > 10 * _ROUNDING * size
        return np.asarray((is_outside & is_needed).any(axis=1))

    def of_curves(self, times: FloatArray) -> BoolArray:
        """Whether each curve is itself extrapolated: (time, curve)."""
        units = np.eye(self.directions.shape[1])
        return np.column_stack([self.is_extrapolated(unit[None], times) for unit in units])


def _nearest_rows(design: Design) -> list[IntArray]:
    """On each clock, the subject's row that is nearest in time to each response."""
    visits = design.clocks[0]
    rows = [np.arange(len(visits.time))]
    for clock in design.clocks[1:]:
        # Subjects are laid end to end on one axis, further apart than any two times.
        origin = min(visits.time.min(), clock.time.min())
        stride = 3 * (max(visits.time.max(), clock.time.max()) - origin) or 1.0
        measured = clock.subject + (clock.time - origin) / stride
        wanted = visits.subject + (visits.time - origin) / stride
        rows.append(np.searchsorted((measured[1:] + measured[:-1]) / 2, wanted))
    return rows


def _new_directions(columns: FloatArray, order: IntArray) -> Iterator[tuple[int, FloatArray]]:
    """Orthogonalize the rows of the (curve, row) `columns` in this `order`, by Gram and Schmidt.

    Yields the place in the order of each row that widens the span, and the direction that it adds.
    """
    n_curves = len(columns)
    basis = np.zeros((0, n_curves))
    start = 0
    batch = 64
    while start < len(order) and len(basis) < n_curves:
        rows = columns[:, order[start : start + batch]].T
        residuals = rows - rows @ basis.T @ basis
        residuals -= residuals @ basis.T @ basis  # a second pass removes the rounding of the first
        lengths = np.linalg.norm(residuals, axis=1)
        widening = np.flatnonzero(lengths > _ROUNDING * np.linalg.norm(rows, axis=1))
        if not len(widening):
            start += batch
            batch *= 2
            continue
        first = int(widening[0])
        direction = residuals[first] / lengths[first]
        yield start + first, np.where(np.abs(direction) < _ROUNDING, 0.0, direction)
        basis = np.vstack([basis, direction])
        start += first + 1


def follow_up(design: Design, fitted_columns: FloatArray | None) -> FollowUp | None:
    """Find the directions that are seen for only part of the time; None if there are none.

    Parameters
    ----------
    design
        The design that was fitted.
    fitted_columns : (column, row), optional
        Its columns at the response's rows, if the fit predicted them there. Otherwise each response
        takes the subject's nearest measurement.
    """
    if not design.varying.any():
        return None
    if fitted_columns is None:
        columns = design.select(design.varying).columns_at(_nearest_rows(design))
    else:
        columns = fitted_columns[design.varying]
    scale = np.abs(columns).max(axis=1, keepdims=True)
    scale[scale == 0] = 1.0
    columns = columns / scale

    order, times, _ = design.clocks[0].timeline.by_time
    margin = _MARGIN * (times[-1] - times[0])
    fewest = max(_FEWEST_ROWS, 2 * len(columns))
    directions = []
    periods = []
    for place, direction in _new_directions(columns, order):
        first = times[place] - margin
        if place >= fewest and first > times[0]:
            directions.append(direction)
            periods.append((first, np.inf))
    for place, direction in _new_directions(columns, order[::-1]):
        last = times[-1 - place] + margin
        if place >= fewest and last < times[-1]:
            directions.append(direction)
            periods.append((-np.inf, last))
    return FollowUp(np.array(directions) / scale.T, np.array(periods)) if directions else None
