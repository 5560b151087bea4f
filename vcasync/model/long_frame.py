"""The cohort that a formula needs, from one long frame. The formula says which clock is whose."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from vcasync.data.container import LongitudinalData, from_tables
from vcasync.data.frames import as_pandas
from vcasync.data.ids import number_subjects
from vcasync.data.long import variables_in
from vcasync.data.one_frame import ColumnRoles, split_frame, subject_columns
from vcasync.errors import DataError, warn
from vcasync.formula.context import may_be_column
from vcasync.formula.parser import parse
from vcasync.formula.survival import has_surv
from vcasync.formula.terms import Factor
from vcasync.support.wording import listed


@dataclass(frozen=True, kw_only=True)
class FrameLayout:
    """The arguments of `vcasync.fit` that say how to read a frame. None means not given."""

    id: str | None
    time: str | None
    variable: str | None
    value: str | None
    baseline: Any
    origin: Any
    time_unit: str | None


def as_cohort(
    data: Any,
    formula: str,
    context: Mapping[str, Any],
    layout: FrameLayout,
    by_subject: list[str | None],
) -> LongitudinalData:
    """`data` as a cohort: itself if it is one, and otherwise split as the formula implies.

    Parameters
    ----------
    data : LongitudinalData or DataFrame
        What the user gave.
    formula, context
        The model, and the caller's names that it may use.
    layout : FrameLayout
        How to read a frame.
    by_subject : list of str or None
        The options, such as the weights, that name a column with one value for each subject.
    """
    if isinstance(data, LongitudinalData):
        given = [f"{name}=" for name, value in vars(layout).items() if value is not None]
        if given:
            raise DataError(
                f"`data` is a LongitudinalData, which has read its tables already. Leave out "
                f"{listed(given)}, or give a frame."
            )
        return data
    frame = as_pandas(data, "data")
    id = "id" if layout.id is None else str(layout.id)
    time = "time" if layout.time is None else str(layout.time)
    if has_surv(formula, context) and layout.variable is None and layout.value is None:
        cohort = _event_cohort(frame, _roles(formula, context, []), id, time, layout)
        if cohort is not None:
            return cohort
    roles = _roles(formula, context, [*by_subject, layout.origin])
    if layout.variable is not None or layout.value is not None:
        return _from_extract(frame, roles, id, time, layout, has_surv(formula, context))
    tables = split_frame(
        frame,
        roles,
        id=id,
        time=time,
        baseline=layout.baseline,
        origin=layout.origin,
        unit=layout.time_unit,
    )
    for message in tables.warnings:
        warn(message)
    return from_tables(tables)


def _roles(formula: str, context: Mapping[str, Any], by_subject: list[Any]) -> ColumnRoles:
    """The names that the formula reads as its response, at its visits, and inside async()."""

    def names(factor: Factor) -> list[str]:
        references = factor.expression.references.values()
        return [one.name for one in references if may_be_column(one, context)]

    parsed = parse(formula, context)
    synchronous = [factor for factor in parsed.factors if not factor.asynchronous]
    return ColumnRoles(
        response=names(parsed.response),
        synchronous=[name for factor in synchronous for name in names(factor)],
        asynchronous=[names(factor) for factor in parsed.factors if factor.asynchronous],
        by_subject=[name for name in by_subject if isinstance(name, str)],
    )


def _event_cohort(
    frame: pd.DataFrame, roles: ColumnRoles, id: str, time: str, layout: FrameLayout
) -> LongitudinalData | None:
    """The cohort of a frame that holds only subjects, or only readings; None for any other.

    A frame of subjects has no time but the one in Surv(), and needs no id.
    """
    options: dict[str, Any] = {"id": id, "origin": layout.origin, "time_unit": layout.time_unit}
    if layout.baseline is not None:
        return LongitudinalData(None, {"readings": frame}, layout.baseline, time=time, **options)
    if (layout.time is not None or time in frame) and time not in roles.response:
        return None
    if id not in frame and layout.id is None and frame.index.name != id:
        frame = frame.assign(**{id: frame.index if frame.index.is_unique else range(len(frame))})
    return LongitudinalData(None, None, frame, **options)


def _from_extract(
    frame: pd.DataFrame, roles: ColumnRoles, id: str, time: str, layout: FrameLayout, is_event: bool
) -> LongitudinalData:
    """The cohort in a frame with a row per measurement, as `LongitudinalData.from_long` reads it.

    The variables outside async() are the response's. Unless the layout has a baseline, the frame's
    other columns make one, if they never change within a subject. If the response `is_event`, every
    variable gets a clock of its own.
    """
    if layout.variable is None or layout.value is None:
        raise DataError(
            "variable= and value= go together: they name the column that says what was measured, "
            "and the column with the result. Give both, or neither."
        )
    keys = (id, time, layout.variable, layout.value)
    baseline = layout.baseline
    at_visits = list(roles.response)
    if all(key in frame for key in keys):  # otherwise `from_long` names the one that is missing
        named = baseline if isinstance(baseline, list | tuple | set) else [baseline]
        variables = set(variables_in(frame[layout.variable]))
        variables -= {name for name in named if isinstance(name, str)}
        if variables & set(roles.response):
            at_visits = [name for name in (*at_visits, *roles.synchronous) if name in variables]
        others = [name for name in frame.columns if name not in keys]
        if baseline is None and others:
            subjects = number_subjects({"frame": frame[id]})
            constants = subject_columns(frame, others, subjects.codes["frame"], len(subjects.ids))
            if constants:
                baseline = pd.DataFrame({id: subjects.ids} | constants)
                frame = frame.drop(columns=list(constants))
    return LongitudinalData.from_long(
        frame,
        id=id,
        time=time,
        variable=layout.variable,
        value=layout.value,
        sync=None if is_event else list(dict.fromkeys(at_visits)),
        baseline=baseline,
        origin=layout.origin,
        time_unit=layout.time_unit,
    )
