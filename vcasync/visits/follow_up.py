"""When each subject was at risk of a visit or of dropping out, as (start, stop] intervals."""

from typing import NamedTuple

import numpy as np

from vcasync.core.timeline import Timeline, position
from vcasync.data.tables import Tables
from vcasync.data.times import new_times, on_cohort_times
from vcasync.errors import DataError
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.wording import counted, listing
from vcasync.visits.history import baseline_column
from vcasync.visits.weight_models import InverseDropout, WeightModel

_ROUNDING = 1e-9  # of the range of the visits' times
_AT_BASELINE = "Put it in the baseline table, which has a row for each subject."


class FollowUp(NamedTuple):
    """Each subject's time in the study. Every array is (subject,), and times may be NaN."""

    entry: FloatArray
    last_visit: FloatArray
    end: FloatArray
    dropped: BoolArray  # whether follow-up ended because the subject left
    lacking: dict[str, BoolArray]  # for each baseline column that was read, who lacks it


def read_follow_up(model: WeightModel, tables: Tables, visits: Timeline) -> FollowUp:
    """Read a weight model's `start`, `end` and `dropped`, and check them against the `visits`.

    A limit that is within rounding error of a visit is moved onto it.
    """
    n_subjects = len(tables.ids)
    first_visit = np.full(n_subjects, np.nan)
    last_visit = np.full(n_subjects, np.nan)
    np.fmin.at(first_visit, visits.subject, visits.time)
    np.fmax.at(last_visit, visits.subject, visits.time)

    entry = first_visit
    end = _times(tables, model.end)
    dropped = np.zeros(n_subjects)
    lacking = {str(model.end): np.isnan(end)}
    if isinstance(model, InverseDropout):
        dropped = _dropped(tables, model.dropped)
        lacking[model.dropped] = np.isnan(dropped)
    elif model.start is not None:
        entry = _times(tables, model.start)
        lacking[str(model.start)] = np.isnan(entry)

    rounding = max(_ROUNDING * np.ptp(visits.time), 2 * tables.sync.time_error)
    for side, argument, visit, limit, is_outside in (
        ("before", "start", first_visit, entry, entry - first_visit > rounding),
        ("after", "end", last_visit, end, last_visit - end > rounding),
    ):
        if is_outside.any():
            i = int(is_outside.argmax())
            raise DataError(
                f"There is a visit {side} `{argument}` for {counted(is_outside.sum(), 'subject')}. "
                f"Subject {tables.ids[i]} has one at {visit[i]:.8g}, and `{argument}` is "
                f"{limit[i]:.8g}. Check that both count time alike ({tables.time_scale.label}), "
                "and correct the limit or remove such visits."
            )
    entry = np.where(np.abs(entry - first_visit) <= rounding, first_visit, entry)
    end = np.where(np.abs(end - last_visit) <= rounding, last_visit, end)
    if isinstance(model, InverseDropout):
        # Someone who leaves at a visit does so after its response is known.
        end = np.where(end == last_visit, np.nextafter(end, np.inf), end)
    return FollowUp(entry, last_visit, end, dropped == 1, lacking)


def _times(tables: Tables, given: str | float) -> FloatArray:
    """`start` or `end` for each subject, on the model's scale of time."""
    if not isinstance(given, str):
        return on_cohort_times(tables, np.full(len(tables.ids), float(given)), [])
    scale = tables.time_scale
    frame = baseline_column(tables, given, _AT_BASELINE).to_frame()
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
    return on_cohort_times(tables, times, [frame[name] for name in frame])


def _dropped(tables: Tables, name: str) -> FloatArray:
    """The baseline column `name` as 1 for a subject who left, 0 for any other, or NaN."""
    column = baseline_column(tables, name, _AT_BASELINE).astype(object)
    others = [value for value in column.dropna().unique() if value not in (0, 1)]
    if others:
        raise DataError(
            f"{name!r} must be 1 for a subject who left and 0 for any other, but it holds "
            f"{listing(others)}. Make such a column, as in baseline['status'] > 0."
        )
    return np.where(column.isna(), np.nan, column).astype(float)


def ending_at(stops: Timeline, visits: Timeline) -> IntArray:
    """Which of the intervals with these `stops` ends at each visit; -1 for a visit at entry."""
    found = position(stops, visits.subject, visits.time, after=False)
    found = found.clip(max=len(stops.time) - 1)
    is_match = (stops.subject[found] == visits.subject) & (stops.time[found] == visits.time)
    return np.where(is_match, found, -1)
