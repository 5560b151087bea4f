"""Estimators that pair each response only with earlier measurements.

They are the last value carried forward, and the weighted last value and the half kernel of Cao,
Li and Fine (2016).
"""

from dataclasses import dataclass, replace

import numpy as np

from vcasync.core.design import Design
from vcasync.core.record import FitRecord
from vcasync.core.timeline import Timeline, position
from vcasync.errors import EstimationError
from vcasync.estimators.fit import Fit
from vcasync.estimators.kernel.backend import LAST_VALUE, KernelBackend
from vcasync.estimators.kernel.bandwidth import KernelOptions
from vcasync.estimators.kernel.estimator import smooth
from vcasync.estimators.kernel.kernels import Smoother
from vcasync.estimators.kernel.pairs import list_pairs
from vcasync.estimators.kernel.regression import ONE_CLOCK, Regression, standard_regression
from vcasync.support.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Backward(KernelBackend):
    """The pairs are listed, and fitted as the rows of one clock, so every slope uses T − t."""

    description: str
    latest_only: bool  # or else every earlier measurement
    weighted: bool  # by a kernel in the time between the two visits
    partner: str  # what a response is paired with, in words

    @property
    def reads_only_earlier(self) -> bool:
        return not self.latest_only

    def _span(
        self, source: Timeline, query: Timeline, radius: FloatArray
    ) -> tuple[IntArray, IntArray]:
        """The span of `source` rows that each response is paired with, at most `radius` back."""
        start = position(source, query.subject, query.time - radius, after=False)
        stop = position(source, query.subject, query.time, after=self.latest_only)
        if self.latest_only:
            # Measurements tied for the latest are all used: to pick one would be arbitrary.
            latest = source.time[np.maximum(stop - 1, 0)]
            start = np.maximum(start, position(source, query.subject, latest, after=False))
        return np.minimum(start, stop), stop

    def _pairs(self, design: Design, smoother: Smoother) -> tuple[list[IntArray], FloatArray]:
        """Each pair's row on every clock, and its weight."""
        query, *sources = (clock.timeline for clock in design.clocks)
        widths = smoother.widths_at(query.time)[1:]
        if self.weighted:
            radii = smoother.kernel.radius * widths
        else:
            follow_up = np.ptp(np.concatenate([clock.time for clock in design.clocks]))
            radii = np.full(widths.shape, 2 * (follow_up + 1))  # reaches every measurement
        spans = [self._span(s, query, radius) for s, radius in zip(sources, radii, strict=True)]
        kernel = smoother.kernel if self.weighted else None
        return list_pairs(query, tuple(sources), spans, kernel, widths, len(design.names))

    def _arrange(self, design: Design, smoother: Smoother) -> tuple[Design, Smoother]:
        """The design on one clock that has a weighted row for each pair, and its smoother."""
        rows, weight = self._pairs(design, smoother)
        if self.latest_only:
            weight /= np.bincount(rows[0])[rows[0]]
        paired = design.take(rows[0]).on_response_clock(design.columns_at(rows))
        weight = weight if paired.weights is None else weight * paired.weights
        return replace(paired, weights=weight), replace(smoother, widths=smoother.widths[:1])

    def estimate(self, design: Design, options: KernelOptions) -> Fit:
        if len(design.clocks) == 1:
            raise EstimationError(
                f"{self.description.capitalize()} needs an async() term. For a model on one "
                'clock, use method="one-step".'
            )
        regression = standard_regression(design)
        if not self.weighted:
            names = (regression.widths[0], *[None] * (len(regression.widths) - 1))
            regression = Regression(
                design, names, ONE_CLOCK if regression.widths[0] else regression.range
            )
        n_paired = self._count_paired(design)
        if not n_paired:
            raise EstimationError(
                "No response has an earlier measurement to pair with. Use "
                'method="one-step", which also pairs with later ones.'
            )
        regression = replace(
            regression, arrange=self._arrange, origin=lambda widths: self._pairs(design, widths)[0]
        )
        fit = smooth(design, regression, options)
        n_unpaired = len(design.response) - n_paired
        if n_unpaired:
            note = (
                f"{n_unpaired:,} response rows have no earlier measurement, and are not used. The "
                "estimates describe the visits after a subject's first measurement. To use the "
                'others too, fit method="spline".'
            )
            fit = fit.adding(notes=[note])
        return fit

    def pairing(self, record: FitRecord) -> str:
        extension = ", extended here to time-varying coefficients" if record.has_curves else ""
        return (
            f"Following {LAST_VALUE}{extension}, we paired each response with {self.partner}. A "
            "response with no such measurement did not enter the fit."
        )

    def citations(self, record: FitRecord) -> list[str]:
        return [LAST_VALUE]

    def _count_paired(self, design: Design) -> int:
        """The number of responses with an earlier measurement on every other clock."""
        query, *sources = (clock.timeline for clock in design.clocks)
        earlier = [
            position(source, query.subject, query.time, after=self.latest_only)
            > np.searchsorted(source.subject, query.subject)
            for source in sources
        ]
        return int(np.logical_and.reduce(earlier).sum())


LAST = Backward(
    "last value carried forward",
    latest_only=True,
    weighted=False,
    partner="the latest measurement at or before it, however old (last value carried forward, "
    "which is biased when the covariate changes between visits)",
)
WEIGHTED_LAST = Backward(
    "weighted last value",
    latest_only=True,
    weighted=True,
    partner="the latest measurement at or before it, weighted by a kernel in the time between "
    "them (weighted last value)",
)
HALF_KERNEL = Backward(
    "half-kernel weighting",
    latest_only=False,
    weighted=True,
    partner="every earlier measurement, weighted by a kernel in the time between them (half "
    "kernel)",
)
