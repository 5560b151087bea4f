"""Choose the subjects and the words for the figures of trajectories, forecasts and risks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from string import ascii_uppercase
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, from_tables
from vcasync.data.lookup import find_subjects
from vcasync.data.tables import Tables
from vcasync.errors import DataError, VcasyncError
from vcasync.estimates.labels import Labels
from vcasync.estimates.times import as_times
from vcasync.formula.records import only_rows
from vcasync.plotting.style import SYNTHETIC, AxesLike
from vcasync.plotting.subjects import Course, CourseWords, draw_courses, draw_risks
from vcasync.results.forecast import CARRIED, Forecaster
from vcasync.results.risk import N_CELLS, RiskQuestion
from vcasync.results.trajectories import CovariatePaths
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.distributions import t_quantile
from vcasync.support.warning_filters import collecting_warnings
from vcasync.support.wording import listed, number, percent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EXAMPLES = 6
_EXAMPLES_OF_RISK = 3
_MOST_SUBJECTS = 24
_N_TIMES = 120


def choose_subjects(
    tables: Tables, subjects: Any, measured: IntArray, count: int = _EXAMPLES
) -> dict[int, str]:
    """The positions of the subjects to draw, each with a panel's title.

    Those whom the user names, or all of a small cohort, go by their ids. Otherwise `count` of them
    with few to many rows in `measured` go by letter, so that the figure identifies no one.
    """
    if subjects is None and len(tables.ids) > count:
        n_rows = np.bincount(measured, minlength=len(tables.ids))
        pool = np.argsort(n_rows, kind="stable")
        pool = pool[-max(int(np.count_nonzero(n_rows)), count) :]
        examples = pool[np.linspace(0.1 * len(pool), 0.95 * len(pool), count).astype(int)]
        letters = zip(examples.tolist(), ascii_uppercase, strict=False)
        return {subject: f"subject {letter}" for subject, letter in letters}
    chosen = np.arange(len(tables.ids)) if subjects is None else find_subjects(tables, subjects)
    if len(chosen) > _MOST_SUBJECTS:
        raise DataError(
            f"A figure holds at most {_MOST_SUBJECTS} subjects, and {len(chosen):,} were named. "
            "Draw them in several figures."
        )
    return {subject: f"subject {tables.ids[subject]}" for subject in chosen.tolist()}


def caption_of(tables: Tables, sources: dict[str, str], labels: Labels) -> str:
    """Say if the data are synthetic, and which covariates were carried forward."""
    sentences = [SYNTHETIC] if tables.synthetic else []
    carried = [labels(name) for name, source in sources.items() if source == CARRIED]
    if carried:
        sentences.append(f"Carried forward: {listed(carried)}.")
    return " ".join(sentences)


def _times_to_draw(times: Any) -> FloatArray:
    drawn = np.unique(as_times(times))
    if not len(drawn):
        raise VcasyncError(
            "times is empty, so there is nothing to draw. Give some, or leave it out."
        )
    return drawn


def _rows_for(tables: Tables, times: dict[int, FloatArray]) -> pd.DataFrame:
    """The frame that asks for each subject at their own `times`."""
    subject = np.repeat(list(times), [len(own) for own in times.values()])
    ids = tables.ids.take(subject)
    return pd.DataFrame({tables.sync.id_column: ids, "time": np.concatenate(list(times.values()))})


def _path_courses(
    paths: CovariatePaths, chosen: dict[int, str], times: FloatArray, alpha: float, labels: Labels
) -> tuple[list[Course], CourseWords]:
    """The paths of the `chosen` subjects at some sorted `times`, and the words for them."""
    tables = paths.tables
    readings = paths.readings
    frame = paths.frame(_rows_for(tables, dict.fromkeys(chosen, times)))
    by_subject = (frame[name].to_numpy().reshape(len(chosen), -1) for name in ("estimate", "se"))
    quantile = t_quantile(alpha / 2, np.array([np.inf]))

    courses = []
    for (subject, title), estimate, se in zip(chosen.items(), *by_subject, strict=True):
        is_own = readings.subject == subject
        limits = estimate - quantile * se, estimate + quantile * se
        measured = readings.time[is_own], paths.values[is_own]
        unmeasured = np.where(np.isnan(estimate), np.nan, paths.without_readings(subject, times))
        courses.append(Course(title, times, estimate, *limits, *measured, unmeasured))
    words = CourseWords(
        time=labels.time,
        value=labels(paths.label),
        curve="predicted true value",
        interval=f"{percent(1 - alpha)} interval",
        measured="reading",
        unmeasured="expected without readings",
    )
    return courses, words


def _through_readings(paths: CovariatePaths, chosen: dict[int, str], end: float) -> FloatArray:
    """Even times up to `end`, and those of the readings, at which a path has its cusps."""
    readings = paths.readings.time[np.isin(paths.readings.subject, list(chosen))]
    times = np.append(np.linspace(paths.span[0], end, _N_TIMES), readings)
    return np.unique(times.clip(*paths.span))


def plot_paths(
    paths: CovariatePaths, subjects: Any, times: Any, alpha: float, labels: Labels, axes: AxesLike
) -> Figure:
    """Draw some subjects' predicted paths of a covariate, with their readings."""
    chosen = choose_subjects(paths.tables, subjects, paths.readings.subject)
    if times is None:
        times = _through_readings(paths, chosen, paths.span[1])
    courses, words = _path_courses(paths, chosen, _times_to_draw(times), alpha, labels)
    return draw_courses(courses, words, caption_of(paths.tables, {}, labels), axes)


def plot_forecast(
    forecaster: Forecaster, subjects: Any, times: Any, alpha: float, labels: Labels, axes: AxesLike
) -> Figure:
    """Draw some subjects' responses, and the forecast that follows from them."""
    cohort = forecaster.tables
    chosen = choose_subjects(
        cohort, subjects, cohort.sync.subject[~np.isnan(forecaster.observed())]
    )
    is_chosen = np.isin(np.arange(len(cohort.ids)), list(chosen))
    position = np.cumsum(is_chosen) - 1
    forecaster = replace(forecaster, tables=cohort.of_subjects(is_chosen))
    sync = forecaster.tables.sync
    observed = forecaster.observed()

    start, end = forecaster.model.span
    own_rows = {}
    own_times = {}
    for subject in position[list(chosen)].tolist():
        own_rows[subject] = (sync.subject == subject) & ~np.isnan(observed)
        if times is None:
            # At the last visit itself the covariates are known, and just after it they are not.
            last = min(sync.time[own_rows[subject]].max(initial=start), end)
            own_times[subject] = np.unique(np.linspace(last, end, _N_TIMES)[1:])
        else:
            own_times[subject] = _times_to_draw(times)
    frame = forecaster.frame(_rows_for(forecaster.tables, own_times), alpha)

    courses = []
    for title, (subject, rows) in zip(chosen.values(), own_rows.items(), strict=True):
        own = frame[frame["id"] == forecaster.tables.ids[subject]]
        time, estimate, lower, upper = own[["time", "estimate", "lower", "upper"]].to_numpy().T
        courses.append(Course(title, time, estimate, lower, upper, sync.time[rows], observed[rows]))
    words = CourseWords(
        time=labels.time,
        value=labels.response,
        curve="forecast",
        interval=f"{percent(1 - alpha)} interval for a new observation",
        measured="observed",
    )
    return draw_courses(courses, words, caption_of(cohort, frame.attrs["covariates"], labels), axes)


def plot_risk(
    question: RiskQuestion,
    paths_of: Callable[[str, LongitudinalData], CovariatePaths],
    column: str | None,
    subjects: Any,
    alpha: float,
    labels: Labels,
    axes: AxesLike,
) -> Figure:
    """Draw some subjects' readings up to the landmark, beside their survival curves after it.

    `paths_of` gives the paths of a `column` for a cohort. The other arguments are `plot_risk`'s.
    """
    at = question.at
    cohort = question.tables.mapped(
        lambda table: only_rows(table, table.time <= at) if table.time_column else table
    )
    recorded = np.concatenate([np.empty(0, np.intp), *(table.subject for table in cohort.timed)])
    titles = choose_subjects(cohort, subjects, recorded, _EXAMPLES_OF_RISK)
    is_chosen = np.isin(np.arange(len(cohort.ids)), list(titles))
    position = np.cumsum(is_chosen) - 1
    chosen = {int(position[subject]): title for subject, title in titles.items()}
    tables = cohort.of_subjects(is_chosen)

    risks = replace(question, tables=tables).risks(np.arange(1, N_CELLS + 1), alpha)
    if np.isnan(risks.estimate).all():
        raise VcasyncError("None of these subjects has a risk to draw. The warning says why.")
    estimate, upper, lower = 1 - np.pad(risks, ((0, 0), (0, 0), (1, 0)))
    edges = question.edges
    curves = []
    for subject in chosen:
        title = "no risk can be given"
        if not np.isnan(estimate[subject, -1]):
            risk, low, high = (f"{100 * values[subject, -1]:.1f}" for values in risks)
            title = f"risk by {number(edges[-1])}: {risk}% ({low} to {high})"
        limits = lower[subject], upper[subject]
        curves.append(Course(title, edges, estimate[subject], *limits, edges[:0], edges[:0]))
    interval = f"{percent(1 - alpha)} interval"
    words = CourseWords(labels.time, "chance of no event", "chance of no event", interval, "")

    if column is None and question.predictor.fit.record.is_asynchronous:
        variables = (one.variable for one in question.predictor.calibration_model().variables)
        column = next((one.label for one in variables if not one.is_contrast), None)
    markers = None
    if column is None:
        titled = zip(chosen.values(), curves, strict=True)
        curves = [replace(curve, title=f"{title}, {curve.title}") for title, curve in titled]
    else:
        with collecting_warnings():  # the risks have given the same ones
            paths = paths_of(column, from_tables(tables))
            times = _through_readings(paths, chosen, edges[-1])
            markers = _path_courses(paths, chosen, times, alpha, labels)
    return draw_risks(curves, words, markers, caption_of(cohort, question.sources, labels), axes)
