"""Fitted values and residuals of a hazard, and the refusals of what a hazard does not have."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vcasync.errors import VcasyncError
from vcasync.support.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class EventCounts:
    """Each subject's observed and expected number of events, by id."""

    observed: "pd.Series[float]"
    expected: "pd.Series[float]"  # the fitted hazard, integrated over the subject's time at risk

    @classmethod
    def of(
        cls, ids: pd.Index, subject: IntArray, events: FloatArray, means: FloatArray
    ) -> "EventCounts":
        """Sum the `events` and their `means` over pieces of follow-up, which are each (row,).

        `subject` is each piece's position among the `ids`.
        """
        used, owner = np.unique(subject, return_inverse=True)
        observed = pd.Series(np.bincount(owner, events), ids[used])
        return cls(observed, pd.Series(np.bincount(owner, means), ids[used]))

    @property
    def residuals(self) -> "pd.Series[float]":
        """The martingale residuals (Therneau, Grambsch and Fleming, 1990)."""
        return self.observed - self.expected


def without_visits(wanted: str) -> VcasyncError:
    """The error for what needs a response at visits."""
    return VcasyncError(
        f"{wanted} is not available for the time to an event, which has no response at visits. "
        "Use profiles() for survival curves, predict() on a frame of times and covariates for the "
        "hazard, and resid for the martingale residuals. To check that a hazard ratio is "
        "constant, put its term inside tv(); to check that it is linear, inside s()."
    )
