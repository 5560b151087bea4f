"""Estimators that pair each response only with earlier measurements."""

from dataclasses import dataclass, replace

import numpy as np

from vcasync.errors import EstimationError
from vcasync.estimators.procedure import fit_step
from vcasync.estimators.protocol import Fit, Options
from vcasync.estimators.step import ONE_CLOCK, Step, standard_step
from vcasync.smoothing.design import Design
from vcasync.smoothing.kernels import Smoother
from vcasync.smoothing.pairs import list_pairs
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.timeline import Timeline, position


@dataclass(frozen=True)
class Backward:
    """The pairs are listed, and fitted as the rows of one clock, so every slope uses T − t."""

    description: str
    latest_only: bool
    weighted: bool
    degree: int = 1
    every_clock: bool = True
    assumes_independence: bool = False

    def _span(
        self, source: Timeline, query: Timeline, reach: FloatArray
    ) -> tuple[IntArray, IntArray]:
        start = position(source, query.subject, query.time - reach, after=False)
        stop = position(source, query.subject, query.time, after=self.latest_only)
        if self.latest_only:
            # Measurements tied for the latest are all used: to pick one would be arbitrary.
            latest = source.time[np.maximum(stop - 1, 0)]
            start = np.maximum(start, position(source, query.subject, latest, after=False))
        return np.minimum(start, stop), stop

    def _arrange(self, design: Design, smoother: Smoother) -> tuple[Design, Smoother]:
        query, *sources = (clock.timeline for clock in design.clocks)
        widths = smoother.widths_at(query.time)[1:]
        everything = np.ptp(np.concatenate([clock.time for clock in design.clocks])) + 1
        reaches = smoother.kernel.reach * widths if self.weighted else 0 * widths + 2 * everything
        spans = [self._span(s, query, reach) for s, reach in zip(sources, reaches, strict=True)]
        kernel = smoother.kernel if self.weighted else None
        rows, weight = list_pairs(query, tuple(sources), spans, kernel, widths, len(design.names))
        if self.latest_only:
            weight /= np.bincount(rows[0])[rows[0]]
        paired = design.take(rows[0]).on_response_clock(design.columns_at(rows))
        weight = weight if paired.weights is None else weight * paired.weights
        return replace(paired, weights=weight), replace(smoother, widths=smoother.widths[:1])

    def fit(self, design: Design, options: Options) -> Fit:
        if len(design.clocks) == 1:
            raise EstimationError(
                f"{self.description.capitalize()} needs an async() term. For a model on one "
                'clock, use method="one-step".'
            )
        step = standard_step(design)
        if not self.weighted:
            slots = (step.slots[0], *[None] * (len(step.slots) - 1))
            step = Step(design, slots, ONE_CLOCK if step.slots[0] else step.range)
        n_paired = self._count_paired(design)
        if not n_paired:
            raise EstimationError(
                "No response has an earlier measurement to pair with. Use "
                'method="one-step", which also pairs with later ones.'
            )
        fit = fit_step(design, replace(step, arrange=self._arrange), options)
        if n_unpaired := len(design.response) - n_paired:
            note = f"{n_unpaired:,} response rows have no earlier measurement, and are not used."
            fit = replace(fit, notes=(*fit.notes, note))
        return fit

    def _count_paired(self, design: Design) -> int:
        query, *sources = (clock.timeline for clock in design.clocks)
        earlier = [
            position(source, query.subject, query.time, after=self.latest_only)
            > np.searchsorted(source.subject, query.subject)
            for source in sources
        ]
        return int(np.logical_and.reduce(earlier).sum())


LAST_VALUE = Backward("last value carried forward", latest_only=True, weighted=False)
WEIGHTED_LAST_VALUE = Backward("weighted last value", latest_only=True, weighted=True)
HALF_KERNEL = Backward("half-kernel weighting", latest_only=False, weighted=True)
