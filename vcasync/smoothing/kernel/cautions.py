"""What a fit says about its own weak spots: notes for the summary, and warnings."""

from collections.abc import Sequence

import numpy as np

from vcasync.smoothing.grid import MIN_SUBJECTS
from vcasync.smoothing.kernel.profile import ProfileFit
from vcasync.smoothing.kernel.regression import Regression
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.wording import list_times


def clock_advice(regressions: Sequence[Regression]) -> str:
    """What helps when a window needs a visit on three clocks or more."""
    n_clocks = max(len(regression.design.clocks) for regression in regressions)
    return (n_clocks > 2) * (
        f" Few subjects are seen on all {n_clocks} clocks at once. A wider bandwidth helps, as do "
        'fewer asynchronous tables in one formula, or method="calibrated", which uses every visit.'
    )


def constant_cautions(
    fits: Sequence[ProfileFit], n_subjects: int, advice: str
) -> tuple[list[str], list[str]]:
    """Notes and warnings on the constants."""
    notes: list[str] = []
    warnings: list[str] = []
    for fit in fits:
        if fit.n_left_out:
            many = fit.n_left_out > 0.1 * fit.n_paired_rows
            (warnings if many else notes).append(
                f"{fit.n_left_out:,} of {fit.n_paired_rows:,} rows were left out of the "
                "constants, because the curves are not identified at their times."
                + " A wider bandwidth or fewer varying terms would keep them."
                * many
            )
        if fit.pairs and fit.n_paired_subjects < MIN_SUBJECTS <= n_subjects:
            warnings.append(
                f"The constants rest on only {fit.n_paired_subjects} subjects, who have "
                f"visits close enough to pair. Use a wider bandwidth.{advice}"
            )
    return notes, list(dict.fromkeys(warnings))


def curve_cautions(
    profiles: Sequence[ProfileFit], times: FloatArray, keep: BoolArray, advice: str, *, given: bool
) -> tuple[list[str], list[str]]:
    """Notes and warnings on the curves at the kept times, which the user may have `given`."""
    fits = [profile.on_grid for profile in profiles if profile.on_grid is not None]

    def where(*cases: tuple[BoolArray, str]) -> str:
        found = ((chosen & keep, reason) for chosen, reason in cases)
        return "; ".join(f"at {list_times(times, at)}, {why}" for at, why in found if at.any())

    notes, warnings = [], []
    missing = np.any([np.isnan(local.fit.curves[0, 0]) for local in fits], axis=0)
    failed = np.any([local.fit.failed for local in fits], axis=0)
    if places := where(
        (missing & ~failed, "where too few subjects have data or a covariate does not vary"),
        (failed, "where separation kept the fit from converging"),
    ):
        warnings.append(
            f"Curves are NaN {places}. Use a wider bandwidth, fewer varying terms or other grid "
            f"times.{advice}"
        )
    thin = np.any([local.support.is_thin for local in fits], axis=0)
    lopsided = np.any([local.support.is_lopsided(2) for local in fits], axis=0)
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
