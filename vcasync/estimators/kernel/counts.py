"""The rows and subjects that a kernel fit gave any weight."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from vcasync.core.design import Design
from vcasync.core.groups import rows_behind
from vcasync.estimators.kernel.kernels import Smoother
from vcasync.estimators.kernel.profile import ProfileFit
from vcasync.estimators.kernel.regression import Selection
from vcasync.estimators.kernel.windows import Windows, windows
from vcasync.support.arrays import BoolArray, FloatArray, IntArray, sum_runs


def _windows(design: Design, smoother: Smoother, times: FloatArray) -> Iterator[Windows]:
    """The design's windows at `times`, without its sampling weights."""
    timelines = [clock.timeline for clock in design.clocks]
    return windows(timelines, design.n_subjects, None, smoother, times)


def _in_curves(fit: ProfileFit, keep: BoolArray) -> list[BoolArray]:
    """By clock, the rows in the window of a kept grid time that has an estimate."""
    if fit.on_grid and keep.all():
        return [rows.copy() for rows in fit.on_grid.fit.entered]
    found = [np.zeros(len(clock.time), bool) for clock in fit.design.clocks]
    if fit.on_grid:
        times = fit.times[keep & np.isfinite(fit.on_grid.fit.curves[0, 0])]
        for batch in _windows(fit.design, fit.local.smoother, times):
            for rows, entries in zip(found, batch.entries, strict=True):
                rows[entries.row] = True
    return found


def entered(chosen: Selection, fit: ProfileFit, keep: BoolArray) -> dict[str, Any]:
    """How many subjects, and rows of each table, are behind the constants or the kept times."""
    regression = chosen.regression
    found = _in_curves(fit, keep)
    if fit.pairs:
        for rows, paired in zip(found, fit.pairs.entered(), strict=True):
            rows |= paired
    subjects = np.count_nonzero(np.bincount(fit.design.clocks[0].subject[found[0]]))
    if regression.origin:  # the fit's rows are pairs, so go back to the rows behind them
        origins = zip(regression.design.clocks, regression.origin(chosen.pilot), strict=True)
        found = [np.bincount(rows[found[0]], minlength=len(c.time)) > 0 for c, rows in origins]
    tables: dict[str, int] = {}
    names = [clock.name for clock in regression.design.clocks]
    for table in names:  # one that is read at several lags has a clock for each
        own = [rows for name, rows in zip(names, found, strict=True) if name == table]
        tables[table] = int(np.count_nonzero(np.any(own, axis=0)))
    return {"subjects": int(subjects), "responses": int(found[0].sum()), "tables": tables}


def group_subjects(design: Design, smoother: Smoother, times: FloatArray) -> dict[str, IntArray]:
    """The subjects in each window, for the curves that belong to some groups only."""
    behind = rows_behind(design)
    counts = {name: np.zeros(len(times), np.intp) for name in behind}
    if not behind:
        return counts
    for batch in _windows(design, smoother, times):
        for name, by_clock in behind.items():
            in_group = np.ones(len(batch.subject))
            for clock, rows in by_clock.items():
                in_group *= batch.total(clock, rows[batch.entries[clock].row]) > 0
            counts[name][batch.times] = sum_runs(in_group, batch.bounds)
    return counts
