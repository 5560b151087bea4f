"""A binomial response that is a score, or a count, out of some number of trials.

The estimators see the proportion y / m, with the number of trials m as its prior weight, as in
McCullagh and Nelder (1989), Generalized Linear Models, second edition, chapter 4.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from vcasync.core.design import Design
from vcasync.data.container import LongitudinalData, from_tables, tables_of
from vcasync.data.frames import as_pandas
from vcasync.errors import DataError, is_number
from vcasync.formula.encoder import column_of
from vcasync.formula.rows import Rows
from vcasync.formula.values import numbers
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import counted


def checked_trials(trials: Any) -> float | str | None:
    """The `trials` argument as a positive number, a column's name or None."""
    if trials is None or isinstance(trials, str):
        return trials
    if not (is_number(trials) and 0 < trials < np.inf):
        shown = repr(trials) if np.ndim(trials) == 0 else type(trials).__name__
        raise DataError(
            "trials must be a positive number, such as the highest possible score, or the name of "
            f"a column of the response's table; not {shown}."
        )
    return int(trials) if trials == int(trials) else float(trials)


def trials_by_row(
    trials: float | str, scores: FloatArray, response: str, visits: Rows, warnings: dict[str, str]
) -> FloatArray:
    """Each row's number of trials, once it is clear that its score is in range: (row,).

    Parameters
    ----------
    trials : float or str
        One number, or a column of `visits`.
    scores : (row,) array
        The values of the response, which the formula writes as `response`.
    visits : Rows
        The rows of the response's table that are used.
    warnings : dict
        A warning is added if the scores look like proportions.
    """
    if isinstance(trials, str):
        totals = numbers(visits.columns[trials], trials, "Numbers of trials")
        visits.require_finite(totals, trials)
        if (totals <= 0).any():
            row = int((totals <= 0).argmax())
            raise DataError(
                f"The number of trials must be positive, but {trials!r} is {totals[row]:g} in "
                f"{visits.locate(row)}. Correct it, or set it to missing to leave the row out."
            )
    else:
        totals = np.full(len(scores), float(trials))
    outside = np.flatnonzero((scores < 0) | (scores > totals))
    if len(outside):
        row = outside[0]
        raise DataError(
            f"With trials={trials!r}, {response!r} must lie between 0 and {trials!r}. It does not "
            f"in {counted(len(outside), 'row')}: it is {scores[row]:g} out of {totals[row]:g} in "
            f"{visits.locate(row)}. Correct the score or `trials`, and set any code for a missing "
            "score to missing."
        )
    if scores.max() <= 1 < totals.max() and (scores % 1).any():
        warnings["trials"] = (
            f"{response!r} never exceeds 1 and has fractions, so it looks like a proportion, but "
            f"trials={trials!r} takes it for a count. If it is a proportion, the estimates are "
            "wrong: multiply it by the number of trials first."
        )
    return totals


def as_proportions(design: Design, totals: FloatArray) -> Design:
    """The design of the scores over their (row,) `totals`, weighted by those if they differ."""
    design = replace(design, response=design.response / totals)
    if not np.ptp(totals):
        return design
    sampling = design.subject_weights
    sampling = np.ones(design.n_subjects) if sampling is None else sampling
    weights = totals / totals.mean() * sampling[design.clocks[0].subject]
    return replace(design, weights=weights, sampling_weights=sampling, weighs_trials=True)


def new_trials(new: Any, column: str) -> FloatArray:
    """The `column` of trials in a frame, or in a cohort's response table, in the user's order."""
    if isinstance(new, LongitudinalData):
        frame = from_tables(tables_of(new, [column])).sync
    else:
        frame = as_pandas(new, "data")
    totals = numbers(column_of(frame, column, "the new rows"), column, "Numbers of trials")
    wrong = np.flatnonzero((totals < 0) | np.isinf(totals))
    if len(wrong):
        raise DataError(
            f"A number of trials cannot be negative or infinite, but {column!r} is "
            f"{totals[wrong[0]]:g} in row {frame.index[wrong[0]]} of the new rows. Correct it."
        )
    return totals
