"""Fitting a weight model to a cohort: from its tables to a weight for each visit."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vcasync.core.pieces import split_follow_up
from vcasync.core.timeline import Timeline, position
from vcasync.data.tables import Tables
from vcasync.errors import DataError
from vcasync.inference.units import SUBJECTS, Units
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.outliers import far_out
from vcasync.support.wording import counted
from vcasync.visits.cox import CoxFit, Intervals, fit_cox
from vcasync.visits.dropout_times import doubtful_dropout, refuse_idle_dropout
from vcasync.visits.follow_up import FollowUp, ending_at, read_follow_up
from vcasync.visits.history import History, HistoryFormula
from vcasync.visits.weight_models import InverseIntensity, Weighting, WeightModel
from vcasync.visits.weights import inverse_dropout, inverse_intensity, share_seen_together

_SCHEDULED = 0.25  # the share of those at risk who are seen at the very same time
_EVENTS_PER_COLUMN = 10


def fit_weight_model(
    model: WeightModel,
    tables: Tables,
    visits: Timeline,
    context: Mapping[str, Any],
    units: Units = SUBJECTS,
) -> Weighting:
    """Fit the Cox model of visits or of dropout, and give each visit its weight.

    The model is fitted to every subject who has its baseline values, whether or not the regression
    uses them. Those who leave early often lack a covariate, and they are who the weights are about.

    Parameters
    ----------
    model
        The user's weight model.
    tables
        The cohort.
    visits
        The rows of the response's table that have a response.
    context
        The functions and values that the model's formula may use.
    units
        The units of independence among all of the cohort's subjects, for the model's errors.
    """
    history = History(HistoryFormula.parse(model.formula), tables, context)
    follow_up = read_follow_up(model, tables, visits)
    lacking = {name: values.isna().to_numpy() for name, values in history.baseline.items()}
    lacking |= follow_up.lacking
    is_unknown = np.logical_or.reduce(list(lacking.values()))  # (subject,)

    intervals, ending = _at_risk(model, follow_up, is_unknown, visits, history)
    is_intensity = isinstance(model, InverseIntensity)
    left = np.zeros(len(tables.ids), bool)
    if not is_intensity:
        left[intervals.subject[intervals.event]] = True
        refuse_idle_dropout(follow_up, left, visits)
    columns, names, waited_for = history.design(intervals)
    fit = fit_cox(intervals, columns, names, units)
    named_columns = dict(zip(names, columns, strict=False))
    warnings = [*_late_end(follow_up, visits), *_weak_terms(intervals, named_columns)]

    at_stop = inverse_intensity(fit) if is_intensity else inverse_dropout(fit, intervals)
    weights = np.where(ending < 0, 1, at_stop[ending])
    weights[is_unknown[visits.subject]] = np.nan
    cap = np.inf if model.cap is None else float(model.cap)
    n_capped = int((weights > cap).sum())
    weights = np.minimum(weights, cap)
    if is_intensity:
        weights /= _rows_of_visit(visits)  # Rows at one time are one visit, and share its weight.
        warnings += _scheduled(fit)
    else:
        warnings += doubtful_dropout(follow_up, left, visits)

    record = {
        "kind": "intensity" if is_intensity else "dropout",
        "formula": " ".join(model.formula.split()),
        "n_subjects": len(np.unique(intervals.subject)),
        "n_events": int(intervals.event.sum()),
        "terms": names,
        "estimate": fit.coefficients[: len(names)].tolist(),
        "se": fit.se[: len(names)].tolist(),
        "waited_for": waited_for,
        "cap": cap if n_capped else None,
        "n_capped": n_capped,
    }
    if not units.are_subjects:
        record["df"] = fit.df[: len(names)].tolist()
    return Weighting(weights, lacking, record, warnings)


def _at_risk(
    model: WeightModel,
    follow_up: FollowUp,
    is_unknown: BoolArray,
    visits: Timeline,
    history: History,
) -> tuple[Intervals, IntArray]:
    """The Cox model's intervals and events, and the interval that ends at each visit.

    Follow-up is cut at the visits, and wherever the history changes. Subjects who lack a baseline
    value (`is_unknown`) are left out.
    """
    entry = np.where(is_unknown, np.nan, follow_up.entry)
    subject, start, stop = split_follow_up(entry, follow_up.end, [visits, *history.changes])
    if not len(subject):
        raise DataError(
            "Nobody is followed for any time. Check `end`, and the missing baseline values."
        )
    ending = ending_at(Timeline(subject, stop), visits)
    if isinstance(model, InverseIntensity):
        event = np.bincount(ending[ending >= 0], minlength=len(stop)) > 0
        no_events = "Nobody has a visit after entry, so there is no rate of visits to model."
    else:
        event = (stop == follow_up.end[subject]) & follow_up.dropped[subject]
        no_events = "Nobody drops out: `dropped` is 0 for every subject who has a response."
    if not event.any():
        raise DataError(f"{no_events} Check the data, or leave these weights out.")
    return Intervals(subject, start, stop, event), ending


def _rows_of_visit(visits: Timeline) -> IntArray:
    """For each row, the number of rows that the subject has at that time."""
    first = position(visits, visits.subject, visits.time, after=False)
    last = position(visits, visits.subject, visits.time, after=True)
    return last - first


def _late_end(follow_up: FollowUp, visits: Timeline) -> Iterator[str]:
    """Warn of an `end` so long after the visits that it may be in another unit."""
    typical = np.nanmedian(follow_up.end)
    latest = np.nanmax(follow_up.last_visit)
    if typical > latest + np.ptp(visits.time):
        yield (
            f"`end` is typically {typical:.4g}, and nobody has a visit after "
            f"{latest:.4g}. Check that it is in the unit of the model's time."
        )


def _weak_terms(intervals: Intervals, columns: Mapping[str, FloatArray]) -> Iterator[str]:
    """Warn of coefficients that rest on a wild value, or on too few events."""
    for name, values in columns.items():
        wild_rows, _, _ = far_out(values, intervals.subject)
        if len(wild_rows):
            yield (
                f"{name} has a value far outside all others, which may decide its coefficient and "
                "leave the weights without effect. Correct the value, or transform the term."
            )
    n_events = int(intervals.event.sum())
    if n_events < _EVENTS_PER_COLUMN * len(columns):
        yield (
            f"{counted(n_events, 'event')} for {counted(len(columns), 'coefficient')} make the "
            "weights noisy. Use fewer terms, or no such weights."
        )


def _scheduled(fit: CoxFit) -> Iterator[str]:
    """Warn if so many visits are tied that a model in continuous time does not suit them."""
    share = share_seen_together(fit)
    if share > _SCHEDULED:
        yield (
            f"The visits follow a schedule: typically {share:.0%} of those at risk are seen at "
            "the same time. A rate ratio then overstates how much likelier a visit is, and the "
            "weights overcorrect. Model attendance at each wave instead, and pass one over its "
            "probability as a column."
        )
