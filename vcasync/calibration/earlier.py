"""Predictions from earlier readings only, for a hazard.

The hazard at a time may depend on nothing that comes after it. So each piece of follow-up gets the
prediction that the fitted model makes from the subject's records up to the start of that piece
(Tsiatis, DeGruttola and Wulfsohn, 1995).

A *history* is one subject between two of their readings. It is handed to `CalibrationModel.given`
as a subject of its own, who has only the readings made by then. Lags, windows, slopes, functions
and the other variables' predictions then need no code of their own, and none can see a later value.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vcasync.calibration.model import CalibrationModel
from vcasync.calibration.predictions import Predictions
from vcasync.calibration.series import MAX_BLOCK
from vcasync.core.design import Design
from vcasync.core.pieces import Pieces
from vcasync.core.timeline import Timeline, position
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, batches, ranges
from vcasync.support.progress import track

_BATCH = 2**18  # pieces and readings of the histories that are held at once


@dataclass(frozen=True)
class _Histories:
    """What is known at the start of each piece of a design's follow-up."""

    design: Design
    pieces: Pieces
    model: CalibrationModel

    @cached_property
    def _known(self) -> tuple[IntArray, IntArray]:
        """The first known reading, and the one after the last: each (asynchronous clock, row).

        A reading at the very start of a piece is known in it. Of a long series, only the latest
        `MAX_BLOCK` count.
        """
        subject = self.design.clocks[0].subject
        clocks = self.design.clocks[1:]
        stop = np.array(
            [position(clock.timeline, subject, self.pieces.start, after=True) for clock in clocks]
        )
        first = np.array([np.searchsorted(clock.subject, subject) for clock in clocks])
        return np.maximum(first, stop - MAX_BLOCK), stop

    @cached_property
    def _begins(self) -> BoolArray:
        """Whether each piece is the first of a history: (row,)."""
        home = self.design.clocks[0]
        carried = [home.values[one.column] for one in self.model.synchronous.carried]
        begins = np.zeros(len(home.time), bool)
        begins[0] = True
        for values in (home.subject, *self._known[1], *carried):
            begins[1:] |= values[1:] != values[:-1]
        return begins

    def in_batches(self, rows: slice) -> list[slice]:
        """The rows of every subject who has any of `rows`, in runs that fit in memory."""
        subject = self.design.clocks[0].subject
        wanted = subject[rows]
        bounds = np.unique(np.searchsorted(subject, np.arange(wanted[0], wanted[-1] + 2)))
        whole = slice(bounds[0], bounds[-1])
        first, stop = self._known
        n_readings = (stop[:, whole] - first[:, whole]).sum(axis=0)
        cost = np.add.reduceat(1 + self._begins[whole] * n_readings, bounds[:-1] - bounds[0])
        return [slice(bounds[run.start], bounds[run.stop]) for run in batches(cost, _BATCH)]

    def predictions(self, rows: slice, *, with_gradient: bool = False) -> list[Predictions]:
        """Each variable's predictions for one of the runs that `in_batches` gives."""
        own = self.design.take(np.arange(rows.start, rows.stop))
        begins = self._begins[rows]
        # A piece that starts late in its cell is predicted just after its start, not before it.
        time = np.maximum(own.clocks[0].time, np.nextafter(self.pieces.start[rows], np.inf))
        clocks = [replace(own.clocks[0], timeline=Timeline(np.cumsum(begins) - 1, time))]
        for clock, firsts, stops in zip(own.clocks[1:], *self._known, strict=True):
            first = firsts[rows][begins]
            count = stops[rows][begins] - first
            known = clock.take(ranges(first, count))
            history = np.repeat(np.arange(len(count)), count)
            clocks.append(replace(known, timeline=Timeline(history, known.time)))
        as_subjects = replace(own, n_subjects=int(begins.sum()), clocks=tuple(clocks))
        return self.model.given(as_subjects, with_gradient=with_gradient)


@dataclass(frozen=True)
class _EarlierPredictions(Predictions):
    """A variable's predictions for every piece, joined from those of the batches of histories.

    Its `paths` give the model and the pieces' times. Nothing is predicted from them.
    """

    histories: _Histories
    position: int  # among the model's variables
    joined_means: list[FloatArray]
    joined_variances: list[tuple[FloatArray, FloatArray]]
    joined_errors: tuple[FloatArray, FloatArray]

    @cached_property
    def means(self) -> list[FloatArray]:
        return self.joined_means

    @cached_property
    def variances(self) -> list[tuple[FloatArray, FloatArray]]:
        return self.joined_variances

    @cached_property
    def errors(self) -> tuple[FloatArray, FloatArray]:
        return self.joined_errors

    def gradients(self, rows: slice | BoolArray = slice(None)) -> list[FloatArray]:
        """As for any predictions. They are too large to keep, so the histories are made again."""
        wanted = np.arange(len(self.paths.times.time))[rows]
        n_parameters = len(self.paths.model.coefficients) + self.errors[1].shape[-1]
        gradients = np.empty((self.n_moments, len(wanted), n_parameters))
        for run in self.histories.in_batches(slice(wanted[0], wanted[-1] + 1)):
            own = self.histories.predictions(run, with_gradient=True)[self.position]
            low, high = np.searchsorted(wanted, [run.start, run.stop])
            for whole, part in zip(gradients, own.gradients(), strict=True):
                whole[low:high] = part[wanted[low:high] - run.start]
        return list(gradients)


def from_earlier_readings(model: CalibrationModel, design: Design) -> Iterator[Predictions]:
    """Predict each variable in each piece of follow-up, from the records up to the piece's start.

    Parameters
    ----------
    model
        The variables' fitted models.
    design
        Any subjects' `pieces` and readings, with the clocks and factors that were fitted.
    """
    assert design.pieces is not None
    histories = _Histories(replace(design, offset=None), design.pieces, model)
    by_batch = []
    for run in track(histories.in_batches(slice(None)), "Kriging"):
        found = histories.predictions(run)
        by_batch.append([(own.means, own.variances, own.errors) for own in found])

    for i, whole in enumerate(model.given(histories.design)):
        means, variances, errors = zip(*(batch[i] for batch in by_batch), strict=True)
        joined_variances = []
        for at_one_lag in zip(*variances, strict=True):
            variance, gradient = map(np.concatenate, zip(*at_one_lag, strict=True))
            joined_variances.append((variance, gradient))
        covariance, gradient = (np.concatenate(part, axis=2) for part in zip(*errors, strict=True))
        joined_means = [np.concatenate(at_one_lag) for at_one_lag in zip(*means, strict=True)]
        yield _EarlierPredictions(
            whole.variable,
            whole.paths,
            histories,
            i,
            joined_means,
            joined_variances,
            (covariance, gradient),
        )
