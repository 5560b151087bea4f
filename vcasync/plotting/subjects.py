"""Single subjects' predicted courses, each in a panel of its own with their measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from vcasync.plotting.style import (
    BLACK,
    BLUE,
    GREY,
    AxesLike,
    add_caption,
    add_legend,
    panels,
    plain,
)
from vcasync.support.arrays import FloatArray

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Course:
    """One subject's curve with its interval, and what was measured."""

    title: str
    time: FloatArray
    estimate: FloatArray
    lower: FloatArray
    upper: FloatArray
    measured_time: FloatArray
    measured: FloatArray
    unmeasured: FloatArray | None = None  # the curve that they would have without measurements


@dataclass(frozen=True)
class CourseWords:
    """What a figure of courses calls its axes and its parts."""

    time: str
    value: str
    curve: str
    interval: str
    measured: str
    unmeasured: str = ""


def draw_course(ax: Axes, course: Course, words: CourseWords) -> dict[str, Artist]:
    """Draw one course, and return the entries of its legend."""
    entries: dict[str, Artist] = {}
    if len(course.measured):
        (entries[words.measured],) = ax.plot(
            course.measured_time, course.measured, "o", color=BLACK, markersize=4, zorder=4
        )
    if len(course.time) == 1:
        (entries[words.curve],) = ax.plot(course.time, course.estimate, "D", color=BLUE)
        entries[words.interval] = ax.vlines(course.time, course.lower, course.upper, color=BLUE)
    else:
        (entries[words.curve],) = ax.plot(course.time, course.estimate, color=BLUE, zorder=3)
        entries[words.interval] = ax.fill_between(
            course.time, course.lower, course.upper, color=BLUE, alpha=0.18, linewidth=0
        )
    if course.unmeasured is not None:
        (entries[words.unmeasured],) = ax.plot(
            course.time, course.unmeasured, color=GREY, linestyle="--", linewidth=1.2
        )
    ax.set_title(plain(course.title, 36), fontsize="medium")
    return entries


def share_limits(made: Sequence[Axes]) -> None:
    """Give some panels the same limits, so that subjects can be compared."""
    x_limits = [limit for ax in made for limit in ax.get_xlim()]
    y_limits = [limit for ax in made for limit in ax.get_ylim()]
    for ax in made:
        ax.set(xlim=(min(x_limits), max(x_limits)), ylim=(min(y_limits), max(y_limits)))


def draw_courses(
    courses: Sequence[Course], words: CourseWords, caption: str, axes: AxesLike
) -> Figure:
    """Draw each course in a panel of its own, all on the same scales."""
    figure, made = panels(len(courses), axes, size=(3.3, 2.6))
    entries: dict[str, Artist] = {}
    for ax, course in zip(made, courses, strict=True):
        entries |= draw_course(ax, course, words)
        ax.set(xlabel=plain(words.time, 40), ylabel=plain(words.value, 28))
    share_limits(made)
    add_legend(figure, None if axes is None else made[-1], entries)
    if axes is None:
        for ax in made:
            if not ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
                ax.set_ylabel("")
        add_caption(figure, caption)
    return figure
