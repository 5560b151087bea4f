"""The time to an event as a response: what it changes in the estimating equations.

The rows are `Pieces` of follow-up, the response is 1 in a piece that ends in the event, and the
mean is the piece's cumulative hazard. The score, the information and the deviance are then those
of Poisson regression. The residuals are increments of a martingale, so their variance is known and
they are uncorrelated within a subject.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from vcasync.core.families import Family
from vcasync.support.arrays import FloatArray

_LEAST_LOG_MEAN = -300.0  # below this a mean would round to zero, and leave no residual


@dataclass(frozen=True)
class Hazard(Family):
    """The family of a ``Surv()`` response."""

    name: str = "hazard"
    link_name: str = "log"

    has_unit_residuals: ClassVar[bool] = True
    # From far below, Newton's method overshoots an exponential, and then returns by one a step.
    longest_rise: ClassVar[float] = 4.0
    # Long after a reading the error is large, and those with a high true value have also had time
    # to leave. The hazard then rises less than the error's size says, which would shrink an effect.
    learns_from_spread: ClassVar[bool] = False

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, np.inf

    @property
    def is_restricted(self) -> bool:
        return False

    def mean(self, predictor: FloatArray) -> FloatArray:
        with np.errstate(over="ignore"):
            return np.exp(np.maximum(predictor, _LEAST_LOG_MEAN))

    def slope(self, predictor: FloatArray) -> FloatArray:
        return self.mean(predictor)

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean

    def start(self, response: FloatArray, offset: FloatArray | None = None) -> FloatArray:
        """The linear predictor under one constant hazard. The `offset` is the log exposure."""
        assert offset is not None
        return np.asarray(offset + np.log(response.sum() / np.exp(offset).sum()))

    def deviance(self, response: FloatArray, predictor: FloatArray) -> FloatArray:
        return 2 * (self.mean(predictor) - response * (1 + predictor))

    def averaged(
        self, predictor: FloatArray, sd: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """As `Family.averaged`, but exact: the mean of a lognormal variable."""
        mean = self.mean(predictor + sd**2 / 2)
        return mean, mean, np.ones(len(mean))
