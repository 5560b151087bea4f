"""Single subjects' predicted courses, each in a panel of its own with their measurements."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from vcasync.plotting.style import (
    BLACK,
    BLUE,
    GREY,
    RED,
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


def _draw_course(
    ax: Axes, course: Course, words: CourseWords, colour: str = BLUE
) -> dict[str, Artist]:
    """Draw one course, and return the entries of its legend."""
    entries: dict[str, Artist] = {}
    if len(course.measured):
        (entries[words.measured],) = ax.plot(
            course.measured_time, course.measured, "o", color=BLACK, markersize=4, zorder=4
        )
    if len(course.time) == 1:
        (entries[words.curve],) = ax.plot(course.time, course.estimate, "D", color=colour)
        entries[words.interval] = ax.vlines(course.time, course.lower, course.upper, color=colour)
    else:
        (entries[words.curve],) = ax.plot(course.time, course.estimate, color=colour, zorder=3)
        entries[words.interval] = ax.fill_between(
            course.time, course.lower, course.upper, color=colour, alpha=0.18, linewidth=0
        )
    if course.unmeasured is not None:
        (entries[words.unmeasured],) = ax.plot(
            course.time, course.unmeasured, color=GREY, linestyle="--", linewidth=1.2
        )
    ax.set_title(plain(course.title, 36), fontsize="medium")
    ax.set(xlabel=plain(words.time, 40), ylabel=plain(words.value, 28))
    return entries


def _share_limits(made: Sequence[Axes]) -> None:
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
        entries |= _draw_course(ax, course, words)
    _share_limits(made)
    add_legend(figure, None if axes is None else made[-1], entries)
    if axes is None:
        for ax in made:
            if not ax.get_subplotspec().is_first_col():  # type: ignore[union-attr]
                ax.set_ylabel("")
        add_caption(figure, caption)
    return figure


def draw_risks(
    curves: Sequence[Course],
    words: CourseWords,
    markers: tuple[Sequence[Course], CourseWords] | None,
    caption: str,
    axes: AxesLike,
) -> Figure:
    """Draw survival curves, each to the right of the subject's marker if there are `markers`."""
    per_subject = 1 if markers is None else 2
    columns = None if markers is None else 2
    figure, made = panels(per_subject * len(curves), axes, columns=columns, size=(3.9, 2.4))
    entries: dict[str, Artist] = {}
    if markers is not None:
        for ax, marker in zip(made[::2], markers[0], strict=True):
            entries |= _draw_course(ax, marker, markers[1])
            landmark = ax.axvline(curves[0].time[0], color=BLACK, linestyle=":", linewidth=1)
            entries["time of the prediction"] = landmark
        _share_limits(made[::2])
    for ax, curve in zip(made[per_subject - 1 :: per_subject], curves, strict=True):
        entries = _draw_course(ax, curve, words, RED) | entries
        ax.set_ylim(0, 1.02)
    add_legend(figure, None if axes is None else made[-1], entries)
    if axes is None:
        add_caption(figure, caption)
    return figure
