"""Times of dropout from which a weight model could correct little or nothing.

Dropout weights raise the visits that come after someone has left. If those who left are recorded
as leaving when the study ended, few visits or none come after, and the weights stay near 1 while
the bias remains.
"""

from collections.abc import Iterator

import numpy as np

from vcasync.core.timeline import Timeline
from vcasync.errors import DataError
from vcasync.support.arrays import BoolArray
from vcasync.visits.follow_up import FollowUp

_LONG_SILENCE = 1.5  # times the median gap between visits
_WHAT_END_MUST_BE = (
    "`end` must be a baseline column with the time at which each subject left, not the planned end "
    "of the study. If that time is unknown, use the subject's last visit."
)


def _follows_a_visit(visits: Timeline) -> BoolArray:
    """Whether each row is the first of a visit that is not its subject's first."""
    return np.append(False, (np.diff(visits.subject) == 0) & (np.diff(visits.time) > 0))


def refuse_idle_dropout(follow_up: FollowUp, left: BoolArray, visits: Timeline) -> None:
    """Refuse times of dropout that cannot be right, or that no visit comes after.

    One `end` for everyone is right only if nobody was seen again between the leavers' last visits
    and that time, as in a study with two waves. `left` says who dropped out: (subject,).
    """
    repeat_times = visits.time[_follows_a_visit(visits)]
    ends = follow_up.end[left]
    if not (repeat_times >= ends.min()).any():
        raise DataError(
            f"Nobody is seen again after the first dropout, at time {ends.min():.4g}, so every "
            f"weight would be 1 and nothing would be corrected. {_WHAT_END_MUST_BE} `dropped` must "
            "be 1 only for those who left early."
        )
    end = np.nanmin(follow_up.end)
    # An `end` at a visit has been moved to the next floating-point number.
    is_one_for_all = np.nanmax(follow_up.end) <= np.nextafter(end, np.inf)
    is_missed = (follow_up.last_visit[left].min() < repeat_times) & (repeat_times < end)
    if is_one_for_all and is_missed.any():
        raise DataError(
            f"`end` is {end:.4g} for everyone, so the visits before then would all have a weight "
            f"of 1, though some subjects had already stopped coming. {_WHAT_END_MUST_BE}"
        )


def doubtful_dropout(follow_up: FollowUp, left: BoolArray, visits: Timeline) -> Iterator[str]:
    """Warn if dropout is recorded long after the last visits, or only for those who stay longest.

    The arguments are those of `refuse_idle_dropout`.
    """
    stayed = ~follow_up.dropped & np.isfinite(follow_up.last_visit + follow_up.end)
    if stayed.any() and follow_up.end[left].min() > follow_up.end[stayed].max():
        yield (
            "Every subject who drops out is followed for longer than all who do not, so the "
            "weights correct next to nothing. Check that `dropped` is 1 for those who left, and 0 "
            "for those who completed the study."
        )
        return
    gaps = np.diff(visits.time, prepend=np.nan)[_follows_a_visit(visits)]
    silence = np.median((follow_up.end - follow_up.last_visit)[left])
    if silence > max(_LONG_SILENCE * np.median(gaps), np.quantile(gaps, 0.9)):
        yield (
            f"Those who drop out typically do so {silence:.3g} after their last visit, though "
            f"visits are typically {np.median(gaps):.3g} apart. The weights do not correct for the "
            "visits that they missed before then. If they left when they stopped coming, give "
            "their last visit as `end`."
        )
