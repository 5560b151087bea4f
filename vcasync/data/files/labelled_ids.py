"""Decide whether ids that are stored as codes with value labels match by label or by code."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vcasync.data.files.binary import Labels
from vcasync.data.files.typed import labels_every_value
from vcasync.data.ids import number_subjects
from vcasync.errors import DataError
from vcasync.support.wording import quoted


class Matched(NamedTuple):
    """The id columns to use in place of codes, and what to say. Neither sentence shows an id."""

    columns: dict[str, pd.Series]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def _subjects_of(ids: Mapping[str, pd.Series]) -> dict[str, set[int]]:
    """Each table's subjects, by numbers that hold across tables."""
    codes = number_subjects(ids).codes
    return {table: set(np.unique(own).tolist()) - {-1} for table, own in codes.items()}


def _disagreement(labels: Mapping[str, Labels]) -> str | None:
    """A clause about a code that has different labels in two tables."""
    first: dict[Any, tuple[str, str]] = {}
    for table, own in labels.items():
        for code, label in own.items():
            other, known = first.setdefault(code, (table, label))
            if known.strip() != label.strip():
                return f"The id {code!r} is {known!r} in table {other!r} and {label!r} in {table!r}"
    return None


def _labels_as_ids(ids: Mapping[str, pd.Series], labels: Mapping[str, Labels]) -> str | None:
    """A clause about a table whose plain ids are another's labels."""
    plain = {table: column for table, column in ids.items() if table not in labels}
    for table, own in labels.items():
        names = pd.Series(list(own.values()), dtype=object, name=ids[table].name)
        names = names[pd.to_numeric(names, errors="coerce") != list(own)]
        subjects = _subjects_of({table: names, **plain})
        for other in plain:
            if subjects[table] & subjects[other]:
                return f"The value labels of the ids of table {table!r} are the ids of {other!r}"
    return None


def _obstacle(table: str, column: pd.Series, labels: Labels) -> str:
    """A clause on why the `labels` do not identify the subjects in that table's id `column`."""
    bare = [code for code in column.dropna().unique().tolist() if code not in labels]
    if bare:
        return f"the id {bare[0]!r} of table {table!r} has no label"
    texts = pd.Series(list(labels.values()))
    return f"several ids of table {table!r} have the label {texts[texts.duplicated()].iloc[0]!r}"


def match_labelled_ids(ids: Mapping[str, pd.Series], labels: Mapping[str, Labels]) -> Matched:
    """Decide whether to match subjects by the value labels of their ids, or by the codes.

    Stata's encode and SPSS's AUTORECODE number the ids afresh in each file, so labels come first.
    But labels may also be mere names for ids that the other files hold as plain numbers.

    Parameters
    ----------
    ids : mapping of str to Series
        Every table's id column.
    labels : mapping of str to mapping
        The value labels by code, for each table whose ids have any.
    """
    if not labels:
        return Matched({})
    partial = [table for table, own in labels.items() if not labels_every_value(ids[table], own)]
    by_label = {table: ids[table].map(own) for table, own in labels.items()}
    subjects = _subjects_of({**ids, **by_label})
    unmatched = [table for table, own in subjects.items() if not own & subjects["sync"]]
    if not partial and not unmatched:
        note = f"The ids of {quoted(labels)} are the value labels in the file, not their codes."
        return Matched(by_label, (note,))

    doubt = _disagreement(labels) or _labels_as_ids(ids, labels)
    if doubt:
        if partial:
            obstacle = _obstacle(partial[0], ids[partial[0]], labels[partial[0]])
        else:
            obstacle = f"table {unmatched[0]!r} then has no id in common with 'sync'"
        raise DataError(
            f"{doubt}, so the codes may stand for other subjects in each file. But they cannot be "
            f"matched by label: {obstacle}. Save the ids as text in every file or, if the codes "
            f"are the ids, pass verbatim={ids[next(iter(labels))].name!r}."
        )
    # A label on a code or two, such as 999 for "unknown", does not make the others stand-ins.
    mostly = [table for table, own in labels.items() if 2 * len(own) > ids[table].nunique()]
    message = f"The ids of {quoted(mostly or labels)} have value labels, but were matched by code."
    if not mostly or len(ids) == 1:
        return Matched({}, (message,))
    fix = (
        "That is right only if a code means the same subject in every file. If it does, pass "
        f"verbatim={ids[mostly[0]].name!r}."
    )
    return Matched({}, (), (f"{message} {fix}",))
