"""The paper's simulation study with 1,000 replicates, for docs/evidence.md.

An interrupted run resumes from benchmarks/.checkpoints/paper. Delete that folder to start afresh,
which is also the only way to measure the running time.
"""

import time
from pathlib import Path

import numpy as np

import vcasync as vc
from benchmarks.record import DOCS, record
from vcasync.plotting import style
from vcasync.studies.paper import figure, tables
from vcasync.studies.paper.study import FORMULA, GRID, paper_options, run_study
from vcasync.studies.replicates import replicates
from vcasync.support.atomic import replacing

REPLICATES = 1000
CHECKPOINTS = Path(__file__).parent / ".checkpoints" / "paper"


def rows_of(table):
    return [dict(zip(table.header, row, strict=True)) for row in table.rows]


def apart(row):
    """A row of cells such as ``*ours/theirs``, with a column for each and one for the marks."""
    columns = {}
    for name, cell in row.items():
        columns[name], slash, theirs = cell.removeprefix("*").partition("/")
        if slash:
            columns[f"paper's {name}"] = theirs
    marked = [name for name, cell in row.items() if cell.startswith("*")]
    return columns | {"disagrees in": "; ".join(marked)}


def band_covers(rng):
    """Whether the flat band holds each curve: (multipliers shared or new at each time, term)."""
    model = vc.VaryingCoefficientModel(FORMULA, vc.simulate(400, seed=rng))
    options = paper_options(400, "one-step", "", "-0.45", bands=True)
    fit = model.fit(**options, seed=int(rng.integers(2**31))).to_xarray()
    truth = np.array([curve(GRID) for curve in vc.simulation.true_curves().values()])
    error = np.abs(fit["estimate"].values - truth).max(axis=1)
    shared = fit["draws"].values
    # Shuffling the draws at each time on its own makes the times independent.
    draws = np.abs([shared, rng.permuted(shared, axis=0)])
    return error <= np.quantile(draws.max(axis=3), 0.95, axis=1)


def main():
    fresh = not CHECKPOINTS.exists()
    CHECKPOINTS.mkdir(parents=True, exist_ok=True)
    start = time.process_time()
    study = run_study(REPLICATES, n_jobs=1, checkpoints=CHECKPOINTS, announce=print)
    if fresh:
        minutes = (time.process_time() - start) / 60
        record("paper-time", f"The full study takes {minutes:.0f} minutes of CPU time.")
    record("paper-agreement", "\n\n".join(tables.verdict(study).items))
    record("paper-disagreements", rows_of(tables.disagreements(study)))
    record("paper-defaults", rows_of(tables.defaults_table(study)))
    for name, table in tables.paper_tables(study).items():
        record(f"paper-table-{name.replace('S.', 's')}", [apart(row) for row in rows_of(table)])
    with style.offscreen(), replacing(DOCS / "images" / "paper-figure-2.png") as scratch:
        figure.figure_2().savefig(scratch, dpi=110)

    coverage = 100 * np.mean(replicates(band_covers, REPLICATES), axis=0)
    labels = ["one per subject, for all times", "new at each time"]
    rows = [
        {"multipliers": label, "β": f"{beta:.1f}", "γ": f"{gamma:.1f}"}
        for label, (beta, gamma) in zip(labels, coverage, strict=True)
    ]
    record("paper-multipliers", rows)


if __name__ == "__main__":
    main()
