"""One covariate's model, read at every lag at which the design has it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vcasync.calibration.covariate import Covariate
from vcasync.calibration.kriging import kriging_variance
from vcasync.calibration.prediction_errors import error_covariance
from vcasync.core.lag import Lag, at_lags, earlier
from vcasync.core.timeline import Timeline
from vcasync.errors import EstimationError
from vcasync.support.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Predictions:
    """A covariate at some lags before each of the response's visits, in its own unit."""

    model: Covariate
    lags: tuple[Lag, ...]

    @cached_property
    def values(self) -> list[FloatArray]:
        """(lag,) of (visit,)."""
        found = self._at_lags(lambda times: self.model.at(times).predict()[None])
        return [values[0] for values in found]

    def gradients(self, rows: slice | BoolArray = slice(None)) -> list[FloatArray]:
        """The derivatives of `values` in the model's parameters: (lag,) of (visit, parameter)."""
        wanted: slice | BoolArray = slice(None)
        if any(lag.uses_subject_mean for lag in self.lags):  # which needs all of a subject's rows
            subject = self.model.visits.subject
            asked = np.zeros(len(subject), dtype=bool)
            asked[rows] = True
            rows = np.isin(subject, subject[asked])
            wanted = asked[rows]
        some = replace(self, model=self.model.take(rows))
        parts = some._at_lags(lambda times: some.model.at(times).gradient().T)
        return [part.T[wanted] for part in parts]

    @cached_property
    def errors(self) -> tuple[FloatArray, FloatArray]:
        """The covariance of what `values` miss, and its derivatives in the last parameters.

        They are (lag, lag, visit) and (lag, lag, visit, parameter).
        """
        model, (lag, *others) = self.model, self.lags
        if any(one.is_summary for one in self.lags):
            raise EstimationError(
                "between(), within() and slope() of an asynchronous covariate need the identity "
                "link, and cannot multiply the same covariate."
            )
        if others or lag.is_window:
            errors, gradient = error_covariance(model.process, model.visits, self.lags)
        else:  # which solves once for all of a subject's visits
            single = kriging_variance(model.process, earlier(model.visits, lag.near))
            errors, gradient = (part[None, None] for part in single)
        return errors * model.trend.scale**2, gradient * model.trend.scale**2

    def _at_lags(self, read: Callable[[Timeline], FloatArray]) -> list[FloatArray]:
        model, series = self.model, self.model.trend.series
        kinks = list(model.timelines)
        if any(lag.is_window for lag in self.lags):
            knots, n = series.origin + series.unit * model.trend.basis.knots, len(series.size)
            kinks.append(Timeline(np.repeat(np.arange(n), len(knots)), np.tile(knots, n)))
        return at_lags(read, model.visits, self.lags, kinks)
