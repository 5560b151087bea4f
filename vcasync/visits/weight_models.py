"""The two weight models that users name, and what a fitted source of weights holds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vcasync.errors import VcasyncError, is_number
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.wording import listing
from vcasync.visits.history import HistoryFormula


def _check_time(name: str, value: Any) -> None:
    if not isinstance(value, str) and not (is_number(value) and np.isfinite(value)):
        raise VcasyncError(
            f"`{name}` must be the name of a baseline column, or one finite time for everyone as "
            f"a number, not {listing([value]) if np.isscalar(value) else type(value).__name__}."
        )


def _check(formula: str, end: object, cap: Any) -> None:
    """Check the arguments that both models take, as far as that needs no data."""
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
        A baseline column with the time at which each subject left, or else their follow-up ended.
        A subject whose `end` is their last visit left just after it. One time for everyone is
        refused, unless it is the only wave that anyone missed.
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
    """One source of visit weights, after it was fitted or read."""

    weights: FloatArray  # (visit,); NaN for a subject who lacks a baseline value
    lacking: Mapping[str, BoolArray]  # for each baseline column, who lacks it: (subject,)
    record: dict[str, Any]  # what a result keeps of it, as JSON
    warnings: list[str]
