"""The two weight models that users name, and their fit to a cohort's tables."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vcasync.core.timeline import Timeline
from vcasync.data.tables import Tables
from vcasync.data.times import new_times
from vcasync.errors import DataError, VcasyncError, is_number
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.outliers import far_out
from vcasync.support.wording import counted, listing
from vcasync.visits.cox import Intervals, fit_cox
from vcasync.visits.history import History, HistoryFormula, baseline_column
from vcasync.visits.weights import (
    ending_at,
    inverse_dropout,
    inverse_intensity,
    share_seen_together,
    split_follow_up,
)

_ROUNDING = 1e-9  # of the range of the visits' times
_SCHEDULED = 0.25  # the share of those at risk who are seen at the very same time
_EVENTS_PER_COLUMN = 10
_AT_BASELINE = "Put it in the baseline table, which has a row for each subject."


def _check_time(name: str, value: Any) -> None:
    if not isinstance(value, str) and not (is_number(value) and np.isfinite(value)):
        raise VcasyncError(
            f"`{name}` must be the name of a baseline column, or one finite time for everyone as "
            f"a number, not {listing([value]) if np.isscalar(value) else type(value).__name__}."
        )


def _check(formula: str, end: object, cap: Any) -> None:
    HistoryFormula.parse(formula)
    _check_time("end", end)
    if cap is not None and not (is_number(cap) and 1 < cap < np.inf):
        raise VcasyncError(
            f"`cap` is the most that a weight may be, and a usual weight is 1. Give a number above "
            f"1, such as 10, not {cap!r}."
        )


@dataclass(frozen=True, init=False)
class InverseIntensity:
    """Weights for visits that follow a subject's history, as when the sick come more often.

    A Cox model is fitted to the visits as recurrent events. A visit's weight is the mean rate of
    those then at risk, over the subject's own rate. The fit then describes everyone who is still
    followed, however often they come. A visit is a time at which the response was measured.

    Parameters
    ----------
    formula : str
        A right-hand side over baseline columns and ``previous(column)``, the last earlier value
        on any clock. Until a column's first value the subject has a rate of their own, unless a
        value is given, as in ``previous(y, 0)``. Numbers tied in time are averaged, and
        ``previous(time)`` is the time of the last response row.
    end : str or float
        When follow-up ended: a baseline column, or one time for everyone. A column counts from
        the data's `origin` as the time column does, and may hold dates if there is an origin.
    start : str or float, optional
        When it began. By default a subject enters at the first visit, whose weight is 1. With
        `start`, subjects who never came are at risk too.
    cap : float, optional
        The most that a weight may be, such as 10. A cap trades variance for bias.

    Examples
    --------
    >>> import vcasync as vc
    >>> weights = vc.InverseIntensity("previous(y) + previous(z)", end=1)
    >>> model = vc.VaryingCoefficientModel("y ~ x", vc.simulate(400, seed=1), visit_weights=weights)
    >>> model.fit("spline").weight_models.index.tolist()
    [('intensity', 'previous(y)'), ('intensity', 'previous(z)')]
    """

    formula: str
    end: str | float
    start: str | float | None
    cap: float | None

    def __init__(
        self,
        formula: str,
        *,
        end: str | float,
        start: str | float | None = None,
        cap: float | None = None,
    ) -> None:
        _check(formula, end, cap)
        if start is not None:
            _check_time("start", start)
        vars(self).update(formula=formula, end=end, start=start, cap=cap)


@dataclass(frozen=True, init=False)
class InverseDropout:
    """Weights for dropout that follows a subject's history, as when the sick leave sooner.

    A Cox model is fitted to leaving. A visit's weight is the chance of staying until then overall,
    over that chance given the subject's history. The fit then describes everyone had they stayed,
    which means little if they left by dying.

    Parameters
    ----------
    formula : str
        As in `InverseIntensity`.
    end : str or float
        When follow-up ended: a baseline column, or one time for everyone. A subject whose `end`
        is their last visit left just after it.
    dropped : str
        A baseline column that is 1 if follow-up ended because the subject left, and otherwise 0.
    cap : float, optional
        As in `InverseIntensity`.
    """

    formula: str
    end: str | float
    dropped: str
    cap: float | None

    def __init__(
        self, formula: str, *, end: str | float, dropped: str, cap: float | None = None
    ) -> None:
        _check(formula, end, cap)
        if not isinstance(dropped, str):
            raise VcasyncError(
                f"`dropped` must be the name of a baseline column, not {type(dropped).__name__}."
            )
        vars(self).update(formula=formula, end=end, dropped=dropped, cap=cap)


WeightModel = InverseIntensity | InverseDropout


class Weighting(NamedTuple):
    """One source of visit weights."""

    weights: FloatArray  # (visit,); NaN for a subject who lacks a baseline value
    lacking: Mapping[str, BoolArray]  # baseline column -> (subject,)
    record: dict[str, Any]  # JSON
    warnings: list[str]


def _times(tables: Tables, given: str | float) -> FloatArray:
    """`start` or `end` for each subject, on the model's scale of time."""
    if not isinstance(given, str):
        return np.full(len(tables.ids), float(given))
    scale, frame = tables.time_scale, baseline_column(tables, given, _AT_BASELINE).to_frame()
    origin = scale.origin_value if scale.origin == "column" else None
    if origin is not None:
        frame[origin] = baseline_column(tables, origin, _AT_BASELINE)
    try:
        times = new_times(frame, scale, given)
    except DataError as error:
        raise DataError(
            f"Cannot read {given!r} as times. Give it as finite numbers ({scale.label}), or as "
            "dates if time is in dates and LongitudinalData has an `origin`."
        ) from error
    if origin is not None and frame[origin].dtype.kind in "if":
        times -= frame[origin].to_numpy()  # as was done to the time column
    return times


def _dropped(tables: Tables, name: str) -> FloatArray:
    column = baseline_column(tables, name, _AT_BASELINE).astype(object)
    if others := [value for value in column.dropna().unique() if value not in (0, 1)]:
        raise DataError(
            f"{name!r} must be 1 for a subject who left and 0 for any other, but it holds "
            f"{listing(others)}. Make such a column, as in baseline['status'] > 0."
        )
    return np.where(column.isna(), np.nan, column).astype(float)


def _follow_up(
    tables: Tables, visits: Timeline, start: FloatArray | None, end: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each subject's entry, last visit and end. A limit within rounding of a visit moves to it."""
    first, last = np.full((2, len(end)), np.nan)
    np.fmin.at(first, visits.subject, visits.time)
    np.fmax.at(last, visits.subject, visits.time)
    start, rounding = first if start is None else start, _ROUNDING * np.ptp(visits.time)
    for side, visit, limit, beyond in (
        ("before `start`", first, start, start - first),
        ("after `end`", last, end, last - end),
    ):
        if len(outside := np.flatnonzero(beyond > rounding)):
            i = outside[0]
            raise DataError(
                f"There is a visit {side} for {counted(len(outside), 'subject')}. Subject "
                f"{tables.ids[i]} has one at {visit[i]:.8g}, and {side.split()[1]} is "
                f"{limit[i]:.8g}. Check that both count time alike ({tables.time_scale.label}), "
                "and correct the limit or remove such visits."
            )
    start = np.where(np.abs(start - first) <= rounding, first, start)
    return start, last, np.where(np.abs(end - last) <= rounding, last, end)


def _doubts(
    intervals: Intervals,
    columns: Mapping[str, FloatArray],
    last: FloatArray,
    end: FloatArray,
    span: float,
) -> Iterator[str]:
    if (typical := np.nanmedian(end)) > np.nanmax(last) + span:
        yield (
            f"`end` is typically {typical:.4g}, and nobody has a visit after "
            f"{np.nanmax(last):.4g}. Check that it is in the unit of the model's time."
        )
    for name, values in columns.items():
        if len(far_out(values, intervals.subject)[0]):
            yield (
                f"{name} has a value far outside all others, which may decide its coefficient and "
                "leave the weights without effect. Correct the value, or transform the term."
            )
    if (n := int(intervals.event.sum())) < _EVENTS_PER_COLUMN * len(columns):
        yield (
            f"{counted(n, 'event')} for {counted(len(columns), 'coefficient')} make the weights "
            "noisy. Use fewer terms, or no such weights."
        )


def fit_weight_model(
    model: WeightModel, tables: Tables, visits: Timeline, context: Mapping[str, Any]
) -> Weighting:
    """Fit to every subject who has the baseline values, whether or not the regression uses them.

    Those who leave early often lack a covariate, and they are who the weights are about.
    """
    history = History(HistoryFormula.parse(model.formula), tables, context)
    is_intensity = isinstance(model, InverseIntensity)
    lacking = {name: values.isna().to_numpy() for name, values in history.baseline.items()}
    end, start, dropped = _times(tables, model.end), None, np.zeros(0)
    lacking[str(model.end)] = np.isnan(end)
    if isinstance(model, InverseDropout):
        dropped = _dropped(tables, model.dropped)
        lacking[model.dropped] = np.isnan(dropped)
    elif model.start is not None:
        start = _times(tables, model.start)
        lacking[str(model.start)] = np.isnan(start)
    entry, last, end = _follow_up(tables, visits, start, end)
    unknown = np.logical_or.reduce(list(lacking.values()))
    if not is_intensity:  # someone who leaves at a visit does so after its response is known
        end = np.where(end == last, np.nextafter(end, np.inf), end)

    subject, since, stop = split_follow_up(
        np.where(unknown, np.nan, entry), end, [visits, *history.changes]
    )
    if not len(subject):
        raise DataError(
            "Nobody is followed for any time. Check `end`, and the missing baseline values."
        )
    ending = ending_at(subject, stop, visits)
    if is_intensity:
        event = np.bincount(ending[ending >= 0], minlength=len(stop)) > 0
        none = "Nobody has a visit after entry, so there is no rate of visits to model."
    else:
        event = (stop == end[subject]) & (dropped[subject] == 1)
        none = "Nobody drops out: `dropped` is 0 for every subject who has a response."
    if not event.any():
        raise DataError(f"{none} Check the data, or leave these weights out.")
    intervals = Intervals(subject, since, stop, event)
    columns, names, waited_for = history.design(intervals)
    fit = fit_cox(intervals, columns, names)

    named = dict(zip(names, columns, strict=False))
    warnings = list(_doubts(intervals, named, last, end, float(np.ptp(visits.time))))
    at_stop = inverse_intensity(fit) if is_intensity else inverse_dropout(fit, intervals)
    weights = np.where(unknown[visits.subject], np.nan, np.where(ending < 0, 1, at_stop[ending]))
    cap = np.inf if model.cap is None else float(model.cap)
    n_capped, weights = int((weights > cap).sum()), np.minimum(weights, cap)
    if is_intensity:
        keys = visits.subject + 1j * visits.time
        weights /= np.searchsorted(keys, keys, side="right") - np.searchsorted(keys, keys)
        if (share := share_seen_together(fit)) > _SCHEDULED:
            warnings.append(
                f"The visits follow a schedule: typically {share:.0%} of those at risk are seen at "
                "the same time. A rate ratio then overstates how much likelier a visit is, and the "
                "weights overcorrect. Model attendance at each wave instead, and pass one over its "
                "probability as a column."
            )
    record = {
        "kind": "intensity" if is_intensity else "dropout",
        "formula": " ".join(model.formula.split()),
        "n_subjects": len(np.unique(subject)),
        "n_events": int(event.sum()),
        "terms": names,
        "estimate": fit.coefficients[: len(names)].tolist(),
        "se": fit.se[: len(names)].tolist(),
        "waited_for": waited_for,
        "cap": cap if n_capped else None,
        "n_capped": n_capped,
    }
    return Weighting(weights, lacking, record, warnings)
