"""The subjects 381_S_10###, whom ADNI withdrew in 2026 over the quality of their data."""

from collections.abc import Iterable, Sequence

import pandas as pd

from vcasync.studies.adni.sheets import Sheet
from vcasync.support.wording import counted

_ADNI_ID = r"\d+_S_\d+"
_WITHDRAWN = r"381_S_10\d{3}"
_ITS_RIDS = range(10_000, 11_000)


class Roster:
    """Who was withdrawn. Only a PTID shows it, so one table's PTID speaks for another's RID."""

    def __init__(self, id_columns: Sequence[str] = ("RID",)) -> None:
        self._id_columns = id_columns
        self._identified: set[str] = set()
        self._withdrawn: set[str] = set()

    def learn(self, sheet: Sheet) -> None:
        """Take note of the PTIDs in any table."""
        subjects = self._subjects(sheet)
        for column in ("PTID", *self._id_columns):
            self._identified.update(subjects[sheet.matches(column, _ADNI_ID)])
            self._withdrawn.update(subjects[sheet.matches(column, _WITHDRAWN)])

    def leave_out(self, sheets: Iterable[Sheet]) -> list[str]:
        """Take the withdrawn subjects' rows out of `sheets`, with a caution if there are any."""
        found: set[str] = set()
        for sheet in sheets:
            subjects = self._subjects(sheet)
            gone = subjects.isin(self._withdrawn)
            found.update(subjects[gone])
            sheet.remove(gone, "of subjects whom ADNI withdrew")
        if not found:
            return []
        return [
            f"Left out of every table: {counted(len(found), 'subject')} with a PTID of the form "
            "381_S_10###. ADNI withdrew these subjects in 2026 over the quality of their data, "
            "and advises against using them."
        ]

    def unchecked(self, rids: Iterable[float]) -> list[str]:
        """A caution, if any of `rids` could be a withdrawn subject's and has no PTID."""
        possible = {str(int(rid)) for rid in rids if rid in _ITS_RIDS} - self._identified
        if not possible:
            return []
        return [
            f"No table gives the PTID of {counted(len(possible), 'subject')} with a RID from "
            "10000 to 10999, so they were kept, though they may be among the subjects "
            "381_S_10### whom ADNI withdrew in 2026. Add a table that has their PTID."
        ]

    def _subjects(self, sheet: Sheet) -> pd.Series:
        """Each row's id, spelt alike whether it is 0012, 12.0 or 123_S_0012."""
        ids = sheet.text(next(filter(sheet.has, self._id_columns), "PTID"))
        ids = ids.fillna(sheet.text("PTID")).str.upper()
        return ids.str.replace(r"^(?:\d+_S_)?0*(\d+)(?:\.0*)?$", r"\1", regex=True)
