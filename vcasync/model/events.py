"""What the model refuses and says when its response is, or ought to be, the time to an event."""

from collections.abc import Iterator, Mapping

import numpy as np

from vcasync.core.design import Design
from vcasync.core.record import FitRecord
from vcasync.errors import EstimationError
from vcasync.formula.at_risk import AFTER_END
from vcasync.support.wording import counted, listed, quoted

_FEWEST_EVENTS = 5  # that must all end their subjects' rows, before the pattern is believed
_INSTEAD = {
    "family": "the response is a hazard",
    "offset": "the time at risk is already allowed for",
    "visit_weights": "the response has no visits to weight. Sampling weights go in weights=",
}


def refuse_options(given: Mapping[str, bool]) -> None:
    """Refuse the options of the model that have no meaning with Surv(), if they were `given`."""
    for name, is_given in given.items():
        if is_given:
            raise EstimationError(f"Leave out `{name}`. With Surv(), {_INSTEAD[name]}.")


def without_visits(wanted: str) -> EstimationError:
    """The error for a check that needs a response at repeated visits."""
    return EstimationError(
        f"{wanted} is for a response that is measured at visits, and the time to an event has "
        "none. The fit itself checks the covariates' readings."
    )


def kernel_refusal(method: str) -> EstimationError:
    return EstimationError(
        f"The {method!r} method cannot fit Surv(): it is for a response that is measured at "
        'visits. Use the spline, with fit("spline") or vc.fit().'
    )


def notes(record: FitRecord) -> Iterator[str]:
    """What was done to keep a hazard from looking ahead."""
    event = record.event
    if event is None:
        return
    for table, counts in record.usage.tables.items():
        n_after = counts.dropped.get(AFTER_END, 0)
        if n_after:
            yield (
                f"In table {table!r}, {counted(n_after, 'row')} came after the subject's end of "
                "follow-up. They were left out, since a hazard may not look ahead."
            )
    if event.carried:
        names = list(event.carried)
        yield (
            f"The last value of {quoted(names)} was carried forward. That is right for a treatment "
            "or a state. For a marker that drifts or is measured with error it shrinks the hazard "
            f"ratio toward 1: then write {listed(f'async({name})' for name in names)}."
        )
    if event.n_waited:
        yield (
            f"For {counted(event.n_waited, 'subject')}, the time at risk counts only from the "
            f"first value of {quoted(event.carried)}, since there was nothing to carry forward."
        )


def person_period_warnings(design: Design, response: str) -> Iterator[str]:
    """Warn of a response that is 1 only in a subject's last row, beside an asynchronous term."""
    values = design.response
    if design.pieces is not None or len(design.clocks) == 1 or not np.isin(values, (0, 1)).all():
        return
    first_rows, n_rows = design.clocks[0].timeline.runs()
    n_events = np.add.reduceat(values, first_rows)
    ends_in_event = values[first_rows + n_rows - 1] == 1
    n_after_other_rows = np.count_nonzero(ends_in_event & (n_rows > 1))
    if (n_events == ends_in_event).all() and n_after_other_rows >= _FEWEST_EVENTS:
        yield (
            f"{response} is 1 only in a subject's last row, as in person-period data for the time "
            "to an event. async() then reads measurements taken after the event, and their number "
            "gives away who had it, so the effect is biased. Put each subject's end and event in "
            "the baseline table, and write Surv(end, event) ~ ..., which never looks ahead."
        )
