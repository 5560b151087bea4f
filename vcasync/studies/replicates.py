"""A function of a random generator, run many times over independent streams."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np

from vcasync.studies.checkpoint import Checkpoint
from vcasync.studies.parallel import run_tasks
from vcasync.support.progress import showing, track

_Record = TypeVar("_Record")


def _replicate(
    function: Callable[[np.random.Generator], _Record], seed: int, number: int
) -> _Record:
    """Call `function` with a generator that depends only on `seed` and the replicate's `number`."""
    return function(np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,))))


def each_replicate(
    function: Callable[[np.random.Generator], _Record],
    n: int,
    seed: int,
    n_jobs: int | None,
    checkpoint: Checkpoint | None,
    label: str,
) -> Iterator[_Record]:
    """Yield ``function(rng)`` for replicates 0 to n - 1, in order.

    Each replicate has a random stream of its own, so its result does not depend on `n` or on the
    number of workers, `n_jobs`. Replicates that `checkpoint` holds are not run again, and new ones
    are added to it as they end. `label` names the progress bar.
    """
    run = partial(_replicate, function, seed)
    saved = checkpoint.read(n) if checkpoint else []
    if checkpoint and saved:
        # Functions cannot be compared, but what they return can.
        ends = sorted({0, len(saved) - 1})
        for number, repeated in zip(ends, list(run_tasks(run, ends, n_jobs)), strict=True):
            checkpoint.confirm(number, saved[number], repeated)
    yield from saved
    remaining = range(len(saved), n)
    records = track(run_tasks(run, remaining, n_jobs), label, len(remaining))
    for number, record in enumerate(records, len(saved)):
        if checkpoint:
            checkpoint.add(number, record)
        yield record


def replicates(
    function: Callable[[np.random.Generator], _Record],
    n: int,
    seed: int = 0,
    n_jobs: int | None = None,
    *,
    checkpoint: Checkpoint | None = None,
    progress: bool | None = None,
) -> list[_Record]:
    """``function(rng)`` for `n` independent generators. Its errors and warnings pass through."""
    with showing(progress):
        return list(each_replicate(function, n, seed, n_jobs, checkpoint, "Replicates"))
