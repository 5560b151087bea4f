"""The subjects and times that a user asks about, and the frame that answers them."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.record import FitRecord
from vcasync.core.timeline import Timeline
from vcasync.data.frames import as_pandas, no_such_column
from vcasync.data.lookup import find_subjects
from vcasync.data.tables import Tables, TimeScale
from vcasync.data.times import new_times
from vcasync.errors import DataError, warn
from vcasync.estimates.times import as_times
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.limits import require_memory
from vcasync.support.wording import counted, first_few, listing, number

_ROUNDING = 1e-9  # of the length of a range of times
_BYTES_FOR_A_ROW = 400


def is_within(times: FloatArray, span: tuple[float, float]) -> BoolArray:
    """Whether each time is in `span`, or misses it by rounding alone."""
    slack = _ROUNDING * (span[1] - span[0])
    return (span[0] - slack <= times) & (times <= span[1] + slack)


def span_text(span: tuple[float, float]) -> str:
    """A range of times, for a message."""
    return f"{number(span[0], 6)} to {number(span[1], 6)}"


@dataclass(frozen=True)
class Asked:
    """Some pairs of a subject and a time, in the order of the answer."""

    ids: pd.Index  # of every subject in the cohort
    subject: IntArray  # (row,) positions in `ids`
    time: FloatArray  # (row,)

    @classmethod
    def of(cls, tables: Tables, times: Any, record: FitRecord) -> "Asked":
        """Every subject at each of `times`, or the rows of a frame that has ids and times."""
        if not hasattr(times, "columns"):
            common = as_times(times)
            n_subjects = len(tables.ids)
            n_bytes = _BYTES_FOR_A_ROW * n_subjects * len(common)
            require_memory(n_bytes, "The prediction", "Ask for fewer subjects or times at once.")
            subject = np.repeat(np.arange(n_subjects), len(common))
            return cls(tables.ids, subject, np.tile(common, n_subjects))

        frame = as_pandas(times, "times")
        id_column = _column_named(frame, tables.sync.id_column, "id")
        time_column = _column_named(frame, record.time_column, "time")
        time = new_times(frame, TimeScale(**asdict(record.time_scale)), time_column)
        if frame[id_column].isna().any() or not np.isfinite(time).all():
            raise DataError("Some rows of `times` lack an id or a finite time. Leave them out.")
        codes, distinct = pd.factorize(frame[id_column])
        subjects = find_subjects(tables, distinct) if len(frame) else np.empty(0, np.intp)
        if len(subjects) < len(distinct):
            raise DataError("`times` spells one subject's id in several ways. Spell it in one.")
        return cls(tables.ids, subjects[codes], time)

    def within(self, span: tuple[float, float]) -> tuple[IntArray, Timeline]:
        """The rows whose time is in `span`, sorted, and their timeline. It warns of the others."""
        is_inside = is_within(self.time, span)
        if not is_inside.all():
            outside = (number(time, 6) for time in np.unique(self.time[~is_inside]))
            warn(
                f"Of {counted(len(is_inside), 'row')}, {np.count_nonzero(~is_inside):,} get NaN, "
                f"since their time ({first_few(outside, 3)}) is outside the range that was fitted, "
                f"{span_text(span)}. A subject's course is not extrapolated beyond that."
            )
        rows = np.flatnonzero(is_inside)
        rows = rows[np.lexsort((self.time[rows], self.subject[rows]))]
        return rows, Timeline(self.subject[rows], self.time[rows].clip(*span))

    def frame(self, rows: IntArray, columns: Mapping[str, FloatArray]) -> pd.DataFrame:
        """The answer, with the values of `columns` in these `rows` and NaN in the others."""
        answer = pd.DataFrame({"id": self.ids.take(self.subject), "time": self.time})
        for name, values in columns.items():
            padded = np.full(len(self.time), np.nan)
            padded[rows] = values
            answer[name] = padded
        return answer


def _column_named(frame: pd.DataFrame, own: str, general: str) -> str:
    """The column of a frame of times that has the tables' `own` name, or else the `general` one."""
    for name in (own, general):
        if name in frame:
            return name
    fix = "A frame of times needs an id and a time in each row."
    raise no_such_column(own, "`times`", map(str, frame.columns), fix)


def warn_of_lacking(ids: pd.Index, subjects: IntArray, when: str = "") -> None:
    """Issue one warning for the `subjects` who have no value of some covariate."""
    lacking = np.unique(subjects)
    if len(lacking):
        warn(
            f"The answer is NaN for {counted(len(lacking), 'subject')} ({listing(ids[lacking])}), "
            f"who lack{'s' if len(lacking) == 1 else ''} any value{when} of a baseline covariate "
            "or of one that is carried forward. Give each such covariate a value."
        )
