"""Finding the terms whose tests of shape rest on too few events.

The score tests take the jackknife's covariance as known. With a rare outcome, that covariance comes
from the few rows with an event, and is both noisy and too small, so the tests reject too often.
The limits below are those of the simulation in ``benchmarks/rare_events.py``.
"""

import numpy as np

from vcasync.core.design import Design
from vcasync.core.families import Family
from vcasync.support.arrays import FloatArray

_FEWEST_EVENTS = 100
_FEWEST_IN_A_GROUP = 40
_COUNTS = ("poisson", "negativebinomial", "tweedie")


def _n_events(response: FloatArray, is_binary: bool) -> int:
    """The rows with a response above zero, or the rows below one if those are fewer."""
    n_events = int(np.count_nonzero(response > 0))
    return min(n_events, int(np.count_nonzero(response < 1))) if is_binary else n_events


def few_events(design: Design, family: Family, columns: FloatArray) -> dict[str, int]:
    """For each curve or s() term that has too few events, their number.

    Parameters
    ----------
    design, family
        The model that was fitted.
    columns : (column, row)
        Its columns at the response's rows. A curve whose column is zero in some rows, or has two
        values, needs events in each group of rows that it compares.
    """
    is_binary = family.name.endswith("binomial") and not family.name.endswith(_COUNTS)
    if not is_binary and not family.name.endswith(_COUNTS):
        return {}
    response = design.response
    overall = _n_events(response, is_binary)
    found = {}
    if overall < _FEWEST_EVENTS:
        labels = [*design.curve_names, *(term.label for term in design.smooth_terms)]
        return dict.fromkeys(labels, overall)
    for name, column in zip(design.curve_names, columns[design.varying], strict=True):
        is_lowest = column == column.min()
        has_two_values = not is_lowest.all() and (is_lowest | (column == column.max())).all()
        groups = [is_lowest, ~is_lowest] if has_two_values else [column != 0]
        fewest = min(_n_events(response[rows], is_binary) for rows in groups)
        if fewest < _FEWEST_IN_A_GROUP:
            found[name] = fewest
    return found
