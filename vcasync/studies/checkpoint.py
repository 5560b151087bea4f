"""The finished replicates of a study, on disk.

A checkpoint is an SQLite file with one row of JSON for each replicate. Each row is a transaction
of its own, so a process that is killed leaves whole replicates only.
"""

import base64
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import numpy as np

from vcasync.errors import VcasyncError
from vcasync.support.atomic import check_writable
from vcasync.support.file_formats import CHECKPOINT, check_ending

_APPLICATION_ID = 0x76636131  # "vca1", where 1 is the version of the format
_ADVICE = "Give another path, or delete the file to start afresh."


def _pack(array: object) -> dict[str, object]:
    """An array as JSON can hold it, without the loss of a digit."""
    values = np.asarray(array, dtype="<f8")
    return {"float64": base64.b64encode(values.tobytes()).decode(), "shape": values.shape}


def _unpack(item: dict[str, Any]) -> object:
    """The array that `_pack` wrote. Any other mapping is returned as it is."""
    if item.keys() != {"float64", "shape"}:
        return item
    return np.frombuffer(base64.b64decode(item["float64"]), dtype="<f8").reshape(item["shape"])


def _nearly_equal(first: Any, second: Any) -> bool:
    """Equal, but for the rounding that differs between machines."""
    if isinstance(first, dict):
        return (
            isinstance(second, dict)
            and first.keys() == second.keys()
            and all(_nearly_equal(first[key], second[key]) for key in first)
        )
    if isinstance(first, list):
        return (
            isinstance(second, list | tuple)
            and len(first) == len(second)
            and all(map(_nearly_equal, first, second))
        )
    if isinstance(first, np.ndarray | float) and isinstance(second, np.ndarray | float):
        return np.shape(first) == np.shape(second) and bool(
            np.allclose(first, second, rtol=1e-6, atol=1e-9, equal_nan=True)
        )
    return bool(np.array_equal(first, second))


class Checkpoint:
    """Replicates 0, 1, ... of the study that `description` sets out."""

    def __init__(self, path: str | os.PathLike[str], description: Mapping[str, Any]) -> None:
        self._name = os.fspath(path)
        self._path = check_writable(path)
        # A checkpoint that an earlier version began resumes under any name.
        if not (self._path.exists() and self._path.stat().st_size):
            check_ending(path, CHECKPOINT)
        with self._database() as database:
            database.execute("BEGIN IMMEDIATE")
            if not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                database.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                database.execute("CREATE TABLE study (description TEXT)")
                database.execute("CREATE TABLE replicate (number INTEGER PRIMARY KEY, record TEXT)")
                database.execute("INSERT INTO study VALUES (?)", [json.dumps(description)])
            if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise sqlite3.DatabaseError("it is not a checkpoint that this version can read")
            saved = json.loads(database.execute("SELECT description FROM study").fetchone()[0])
        changed = [
            key for key, value in description.items() if not _nearly_equal(saved.get(key), value)
        ]
        if changed:
            raise self._another_study(f"it differs in {', '.join(changed)}")

    @contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        """Open the file for one transaction. Any failure becomes an error that names the file."""
        try:
            with closing(sqlite3.connect(self._path)) as database, database:
                yield database
        except (sqlite3.Error, TypeError, ValueError) as error:
            raise VcasyncError(
                f"Cannot use '{self._name}' as a checkpoint: {error}. {_ADVICE}"
            ) from None

    def _another_study(self, reason: str) -> VcasyncError:
        return VcasyncError(f"'{self._name}' holds a different study: {reason}. {_ADVICE}")

    def read(self, n: int) -> list[Any]:
        """The first `n` replicates, or as many as there are."""
        with self._database() as database:
            rows = database.execute("SELECT number, record FROM replicate WHERE number < ?", [n])
            records = {number: json.loads(text, object_hook=_unpack) for number, text in rows}
            if sorted(records) != list(range(len(records))):
                raise sqlite3.DatabaseError("some of its replicates are missing")
        return [records[number] for number in range(len(records))]

    def add(self, number: int, record: object) -> None:
        """Keep replicate `number`. Its `record` may hold what JSON holds, and arrays of floats."""
        text = json.dumps(record, default=_pack)
        with self._database() as database:
            database.execute("INSERT OR REPLACE INTO replicate VALUES (?, ?)", [number, text])

    def confirm(self, number: int, saved: object, repeated: object) -> None:
        """Refuse to go on unless a replicate that was run again came out as it was saved."""
        if not _nearly_equal(saved, repeated):
            raise self._another_study(
                f"replicate {number} now gives other numbers, so the generator, the truth or the "
                "software has changed, or the generator does not draw from the rng it is given"
            )
