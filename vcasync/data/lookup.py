"""Find the columns and the subjects that a user names, in a cohort's tables."""

from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.frames import no_such_column
from vcasync.data.ids import number_subjects
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError
from vcasync.support.arrays import IntArray
from vcasync.support.wording import listing


def tables_with(tables: Tables, column: str) -> list[Table]:
    """The tables in which `column` is a measurement, and not the id or the time."""
    found = [table for table in tables.every if column in table.measured]
    if found:
        return found
    if any(column in table.frame for table in tables.every):
        raise DataError(f"{column!r} is the id or the time. Name a measured column.")
    known = dict.fromkeys(name for table in tables.every for name in table.measured)
    raise no_such_column(column, "any table", known)


def find_subjects(tables: Tables, ids: Any) -> IntArray:
    """The positions of `ids`, which are matched as the tables' ids were."""
    asked = pd.Series(list(ids) if pd.api.types.is_list_like(ids) else [ids], dtype=object)
    if asked.empty:
        raise DataError("subjects is empty. Give some ids, or leave it out.")
    subjects = number_subjects({"sync": pd.Series(tables.ids), "subjects": asked})
    position = np.full(len(subjects.ids) + 1, -1)
    position[subjects.codes["sync"]] = np.arange(len(tables.ids))
    found = position[subjects.codes["subjects"]]
    if (found < 0).any():
        raise DataError(
            f"No subject has the id {listing(asked[found < 0])}. The ids are {listing(tables.ids)}."
        )
    return np.asarray(pd.unique(found))
