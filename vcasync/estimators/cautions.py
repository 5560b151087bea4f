"""What a fit says about its own weak spots: notes for the summary, and warnings."""

from collections.abc import Sequence

import numpy as np

from vcasync.estimators.grid import MIN_SUBJECTS
from vcasync.estimators.stage import Outcome
from vcasync.estimators.step import Step
from vcasync.support.arrays import BoolArray, FloatArray

FEW_DEGREES_OF_FREEDOM = 4
_LISTED = 8  # times or runs of times in one message


def clock_advice(steps: Sequence[Step]) -> str:
    """What helps when a window needs a visit on three clocks or more."""
    n_clocks = max(len(step.design.clocks) for step in steps)
    return (n_clocks > 2) * (
        f" Few subjects are seen on all {n_clocks} clocks at once. A wider bandwidth helps, as do "
        'fewer asynchronous tables in one formula, or method="calibrated", which uses every visit.'
    )


def list_times(times: FloatArray, chosen: BoolArray) -> str:
    """The chosen times for a message, with long runs shortened."""
    index, digits = np.flatnonzero(chosen), 4
    if len(times) > 1:
        digits = np.clip(int(np.log10(np.abs(times).max() / np.median(np.diff(times)))) + 2, 4, 12)
    parts: list[str] = []
    for run in np.split(index, np.flatnonzero(np.diff(index) > 1) + 1):
        shown = [f"{time:.{digits}g}" for time in times[run]]
        parts += shown if len(run) <= 3 else [f"{shown[0]} to {shown[-1]}"]
    more = " and others" if len(parts) > _LISTED else ""
    return f"time{'s' * (len(index) > 1)} {', '.join(parts[:_LISTED])}{more}"


def stage_cautions(
    outcomes: Sequence[Outcome], n_subjects: int, advice: str
) -> tuple[list[str], list[str]]:
    """Notes and warnings on the bandwidth search and the constants."""
    notes: list[str] = []
    warnings: list[str] = []
    for outcome in outcomes:
        stage = outcome.stage
        warnings += outcome.choice.warnings
        if stage.n_left_out:
            many = stage.n_left_out > 0.1 * stage.n_paired_rows
            (warnings if many else notes).append(
                f"{stage.n_left_out:,} of {stage.n_paired_rows:,} rows were left out of the "
                "constants, because the curves are not identified at their times."
                + " A wider bandwidth or fewer varying terms would keep them."
                * many
            )
        if stage.pairs and stage.n_paired_subjects < MIN_SUBJECTS <= n_subjects:
            warnings.append(
                f"The constants rest on only {stage.n_paired_subjects} subjects, who have "
                f"visits close enough to pair. Use a wider bandwidth.{advice}"
            )
    return notes, list(dict.fromkeys(warnings))


def curve_cautions(
    outcomes: Sequence[Outcome], times: FloatArray, keep: BoolArray, advice: str, *, given: bool
) -> tuple[list[str], list[str]]:
    """Notes and warnings on the curves at the kept times, which the user may have `given`."""
    fits = [outcome.local for outcome in outcomes if outcome.local is not None]

    def where(*cases: tuple[BoolArray, str]) -> str:
        found = ((chosen & keep, reason) for chosen, reason in cases)
        return "; ".join(f"at {list_times(times, at)}, {why}" for at, why in found if at.any())

    notes, warnings = [], []
    missing = np.any([np.isnan(local.fit.levels[0, 0]) for local in fits], axis=0)
    failed = np.any([local.fit.failed for local in fits], axis=0)
    if places := where(
        (missing & ~failed, "where too few subjects have data or a covariate does not vary"),
        (failed, "where separation kept the fit from converging"),
    ):
        warnings.append(
            f"Curves are NaN {places}. Use a wider bandwidth, fewer varying terms or other grid "
            f"times.{advice}"
        )
    thin = np.min([local.support[0] for local in fits], axis=0) < MIN_SUBJECTS * (1 - 1e-9)
    lopsided = np.max([local.support[1] for local in fits], axis=0) > 2
    places = where(
        (~missing & thin, f"fewer than {MIN_SUBJECTS} subjects effectively have data"),
        (~missing & lopsided, "the visits lie to one side, so the fit extrapolates"),
    )
    if places and given:
        warnings.append(
            f"Some grid times are poorly supported: {places}. Intervals there may not cover. "
            f"Use a wider bandwidth, or the default grid.{advice}"
        )
    if flat := (keep & np.any([local.fit.without_slopes for local in fits], axis=0)).sum():
        notes.append(
            f"At {flat} of {keep.sum()} times the window cannot identify the slopes, so the "
            "local polynomial there has a lower degree."
        )
    return notes, warnings
