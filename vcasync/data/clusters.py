"""The site, family or other cluster that each subject belongs to, read from a column."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.tables import Tables
from vcasync.errors import DataError
from vcasync.inference.units import Units
from vcasync.support.arrays import IntArray
from vcasync.support.wording import counted, first_few, listing, nearest

_NONE = -1
_NAMED = 5  # subjects in a message


@dataclass(frozen=True, eq=False)
class Clusters:
    """A cohort's clusters. Pickles hold this class, so its fields keep their names."""

    column: str
    labels: pd.Index  # (cluster,) the column's values
    ids: pd.Index  # (subject,) those of the cohort's tables
    of_subject: IntArray  # (subject,) positions in `labels`, or -1 for a subject who has none

    @classmethod
    def read(cls, data: LongitudinalData, column: object) -> "Clusters":
        """Read the clusters from every table that has `column`. Blank rows are passed over."""
        if not isinstance(column, str):
            raise DataError(
                "`cluster` must be the name of one column, such as 'site', not a "
                f"{type(column).__name__}. For families within sites, name the larger: the site."
            )
        tables = tables_of(data, [column])
        if column == tables.sync.id_column:
            return cls(column, tables.ids, tables.ids, np.arange(len(tables.ids)))
        subject, code, labels = _memberships(tables, column)
        of_subject = np.full(len(tables.ids), _NONE)
        of_subject[subject] = code
        in_several = np.unique(subject[of_subject[subject] != code])
        if len(in_several):
            places = []
            for one in in_several[: _NAMED + 1]:
                own = labels[np.unique(code[subject == one])]
                places.append(f"{listing(tables.ids[[one]])} (in {listing(own)})")
            raise DataError(
                f"cluster={column!r} puts {counted(len(in_several), 'subject')} in more than one "
                f"cluster: {first_few(places, _NAMED)}. Give each subject one, such as the first, "
                "or merge the clusters that share subjects."
            )
        return cls(column, labels, tables.ids, of_subject)

    def require(self, subjects: IntArray) -> None:
        """Refuse any of these subjects who is in no cluster."""
        without = np.sort(subjects[self.of_subject[subjects] == _NONE])
        if len(without):
            raise DataError(
                f"cluster={self.column!r} puts {counted(len(without), 'subject')} in no cluster: "
                f"{listing(self.ids[without], _NAMED)}. Fill in the column, or leave them out of "
                "the data. A subject who is independent of all others can be a cluster alone."
            )

    def units(self, subjects: IntArray) -> Units:
        """The units of independence among these subjects. One who is in no cluster stands alone.

        Units are numbered in the order of their first subjects, so that no result depends on what
        the clusters are called.
        """
        code = self.of_subject[subjects]
        unit, _ = pd.factorize(np.where(code == _NONE, len(self.labels) + subjects, code))
        return Units(unit)

    def labels_of(self, subjects: IntArray) -> pd.Index:
        """The label of each of the `units` of these subjects, who must all have a cluster."""
        return self.labels.take(pd.unique(self.of_subject[subjects])).rename(self.column)


def _memberships(tables: Tables, column: str) -> tuple[IntArray, IntArray, pd.Index]:
    """The subject and the cluster of each row that names one, and the clusters' labels."""
    holders = [table for table in tables.every if column in table.frame]
    if not holders:
        names = [name for table in tables.every for name in table.measured]
        near = nearest(column, names)
        advice = f"Did you mean {near!r}?" if near else "Add it to the baseline table."
        raise DataError(f"cluster={column!r} is not a column of any table. {advice}")
    subjects = []
    codes = []
    numbers: dict[object, int] = {}
    for table in holders:
        own_codes, own_labels = pd.factorize(table.frame[column])
        shared_codes = [
            _NONE if _is_blank(label) else numbers.setdefault(label, len(numbers))
            for label in own_labels.tolist()
        ]
        # pandas codes a missing value as -1, which picks the last entry.
        code = np.array([*shared_codes, _NONE])[own_codes]
        subjects.append(table.subject[code != _NONE])
        codes.append(code[code != _NONE])
    return np.concatenate(subjects), np.concatenate(codes), pd.Index(list(numbers))


def _is_blank(label: object) -> bool:
    return isinstance(label, str) and not label.strip()
