"""Each subject's predicted path of one asynchronous covariate: the calibration, made visible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.calibration.covariate import Trajectories
from vcasync.calibration.model import CalibrationModel
from vcasync.calibration.new_subjects import given_readings
from vcasync.calibration.visit_series import SubjectModel
from vcasync.core.timeline import Timeline
from vcasync.data.container import LongitudinalData, from_tables
from vcasync.data.tables import Tables
from vcasync.errors import VcasyncError
from vcasync.estimates.diagnostics import of_one_imputation
from vcasync.formula import NewDesign
from vcasync.formula.landmark import Landmark
from vcasync.formula.records import VisitColumns, tables_to_read
from vcasync.results.asked import Asked, warn_of_lacking
from vcasync.results.further_visits import NO_VISITS, with_further_visits
from vcasync.results.prediction import Predictor, Sample
from vcasync.results.risk import event_span, landmark_design
from vcasync.results.subject_model import fitted_tables
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.wording import nearest, quoted

_DEFAULT_TIMES = 50


def find_variable(predictor: Predictor, model: CalibrationModel, column: object) -> int:
    """The position of the variable that a user names, among those of the calibration."""
    variables = [one.variable for one in model.variables]
    labels = [variable.label for variable in variables if not variable.is_contrast]
    for i, variable in enumerate(variables):
        if variable.is_contrast and column in (variable.covariate, variable.label):
            raise VcasyncError(
                f"{variable.covariate!r} is categorical, and is calibrated through its contrasts, "
                "so it has no one trajectory. To follow the chance of one level, fit a column "
                "that is 1 at that level and 0 at the others."
            )
        if isinstance(column, str) and column.strip("`") == variable.label.strip("`"):
            return i
    readers = [factor for factor in predictor.fit.record.factors if column in list(factor.columns)]
    scales = [label for label in labels if any(label in factor.code for factor in readers)]
    if scales:
        raise VcasyncError(
            f"{column!r} was modelled as {quoted(scales)}, and its trajectory is on that scale. "
            "Ask for it by that name."
        )
    near = nearest(str(column), labels)
    hint = f" Did you mean {near!r}?" if near else ""
    choices = quoted(labels) if labels else "none"
    raise VcasyncError(
        f"{column!r} is not one of this fit's async() covariates.{hint} Those with a trajectory "
        f"are {choices}. For the response, use forecast."
    )


def _sample(predictor: Predictor) -> Sample:
    if predictor.sample is None:
        raise VcasyncError(
            "This result was loaded from a file, which holds no subject's records. Pass the "
            "subjects' tables as `data`."
        )
    return predictor.sample


def _event_tables(predictor: Predictor, data: LongitudinalData | None) -> Tables:
    """The tables of `data` for a fit of the time to an event, or those of its own subjects."""
    encoding = predictor.fit.record.encoding
    if data is not None:
        return tables_to_read(encoding, data)
    tables = tables_to_read(encoding, _sample(predictor).data)
    return tables.of_subjects(tables.ids.isin(predictor.event_counts("").observed.index))


def _event_design(predictor: Predictor, tables: Tables, end: float) -> NewDesign:
    """The design of a hazard, from all of the records. `end` is the last time to predict."""
    event = predictor.fit.record.event
    assert event is not None
    last = max([end, *(table.time.max(initial=end) for table in tables.timed)])
    landmark = Landmark.of(tables, event.carried, last, np.array([last]), event_span(predictor))
    return landmark_design(predictor, landmark)


@dataclass(frozen=True)
class CovariatePaths:
    """One covariate's model, given the records of a cohort."""

    predictor: Predictor
    label: str
    tables: Tables
    span: tuple[float, float]  # the times that were fitted
    subjects: IntArray  # those who can be predicted, as positions in `tables.ids`
    paths: Trajectories | None  # of those subjects, if there are any
    readings: Timeline  # whose subjects are positions in `tables.ids`
    values: FloatArray  # (reading,)

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        subject_model: Callable[[], SubjectModel],
        column: str,
        data: LongitudinalData | None,
    ) -> "CovariatePaths":
        """Condition the model of `column` on `data`, or on the subjects who were fitted."""
        record = predictor.fit.record
        if record.is_pooled:
            raise of_one_imputation("A trajectory")
        model = predictor.calibration_model()
        position = find_variable(predictor, model, column)
        trend = model.variables[position].alone.trend
        ends = trend.standardize.origin + trend.standardize.unit * trend.knots[[0, -1]]
        ends = ends.round(12 - int(np.log10(trend.standardize.unit)))  # so that 0 is 0 again
        if record.has_curves:
            ends = np.append(ends, predictor.fit.estimate.span)
        span = float(ends.min()), float(ends.max())

        if record.event is not None:
            tables = _event_tables(predictor, data)
            new = _event_design(predictor, tables, span[1])
        elif data is not None:
            read = VisitColumns.of(record.encoding)
            tables = tables_to_read(record.encoding, data, read.others)
            rules = subject_model().columns if read.covariates else ()
            visits = with_further_visits(tables, read, rules, NO_VISITS, sum(span) / 2)
            new = predictor.design(visits.data)
        else:
            tables = fitted_tables(predictor, _sample(predictor))
            new = predictor.design(from_tables(tables), np.arange(len(tables.sync.time)))

        variable = model.variables[position].variable
        clock = new.design.clocks[variable.clock]
        readings = Timeline(new.subjects[clock.subject], clock.time)
        paths = None
        if len(new.subjects):
            design = new.design if new.counted.all() else new.design.take(new.counted)
            paths = given_readings(model, design)[position].paths
        values = variable.readings(new.design)
        return cls(predictor, variable.label, tables, span, new.subjects, paths, readings, values)

    def frame(self, times: Any) -> pd.DataFrame:
        """The paths, as `VaryingCoefficientResults.trajectories` describes them."""
        if times is None:
            times = np.linspace(*self.span, _DEFAULT_TIMES)
        asked = Asked.of(self.tables, times, self.predictor.fit.record)
        rows, at = asked.within(self.span)
        is_known = np.isin(at.subject, self.subjects)
        warn_of_lacking(self.tables.ids, at.subject[~is_known])
        estimate = variance = np.empty(0)
        if self.paths is not None and is_known.any():
            subject = np.searchsorted(self.subjects, at.subject[is_known])
            paths = self.paths.at(Timeline(subject, at.time[is_known]))
            estimate, variance = paths.predict_with_variance()
        return asked.frame(rows[is_known], {"estimate": estimate, "se": np.sqrt(variance)})

    def without_readings(self, subject: int, times: FloatArray) -> FloatArray:
        """The model's mean for one subject's other covariates, before their own readings."""
        if self.paths is None or subject not in self.subjects:
            return np.full(len(times), np.nan)
        own = np.full(len(times), np.searchsorted(self.subjects, subject))
        paths = self.paths.at(Timeline(own, times))
        return paths.predict() - paths.model.trend.scale * paths.kriged
