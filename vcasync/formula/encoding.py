"""The encoding: what a fit learnt of its formula, as strict JSON and back.

It holds each factor's code, learnt state, levels and contrasts, which is all that prediction needs.
It plays the part of patsy's DesignInfo or formulaic's ModelSpec, but can be saved without pickling.
"""

import ast
import json
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.lag import NO_LAG, Lag
from vcasync.data.tables import Scaling, Table, Tables
from vcasync.errors import VcasyncError
from vcasync.formula.evaluate import STATISTICS
from vcasync.formula.expression import Expression, parse_expression
from vcasync.formula.factors import CodedFactor
from vcasync.formula.layout import DesignColumn, used_labels
from vcasync.formula.rows import Rows
from vcasync.formula.smooth import SmoothBasis
from vcasync.formula.whole_column import names_a_statistic
from vcasync.support.arrays import FloatArray
from vcasync.support.limits import MAX_DESIGN_COLUMNS, MAX_FORMULA_LENGTH
from vcasync.support.wording import number

_N_QUANTILES = 48
_MAX_ITEMS = 500  # more than any transform needs, and fewer than a table's rows would take
_MAX_STATE_LENGTH = 50_000  # characters of JSON; the widest basis needs about 12,000


@dataclass(frozen=True)
class Categories:
    """The levels that a categorical column had in the fit, in their order."""

    levels: list[Any]
    ordered: bool

    @classmethod
    def of(cls, dtype: pd.CategoricalDtype) -> "Categories":
        return cls(
            [level_to_json(level) for level in dtype.categories.tolist()], bool(dtype.ordered)
        )


@dataclass(frozen=True)
class StoredFactor:
    """One entry of ``encoding["factors"]``."""

    expression: Expression
    table: str
    columns: dict[str, str]  # name -> "own", "time" or "baseline"
    constants: dict[str, Any]  # the caller's numbers and short lists, such as a cut-off
    callers: list[str]  # the caller's other names, such as functions, which are not stored
    state: dict[str, Any] | None  # what its transforms learnt
    row_by_row: bool  # whether a row's value is free of the other rows, given the state
    levels: dict[Any, int] | None  # level -> its position in `contrasts`
    contrasts: FloatArray  # (column, level)
    lag: Lag
    labels: list[str]  # of a summary's columns, without the summary; empty for any other factor
    categories: dict[str, Categories | None]  # of its columns; None for one of plain text


@dataclass(frozen=True)
class SubjectRows:
    """Over which rows the fit took a subject's mean. Only a formula with a summary stores this."""

    id: str  # the column of the response's table that holds the subject
    needed: list[str]  # the columns in which a row needs a value to be counted
    times: list[float]  # evenly spaced quantiles of the times of the fitted rows


@dataclass(frozen=True)
class Encoding:
    """An encoding that was read and checked."""

    time: str
    offset: str | None
    factors: list[StoredFactor]
    columns: list[list[tuple[int, int]]]  # the (factor, column of that factor) that each multiplies
    standardized: dict[tuple[str, str], Scaling]  # by table and column
    booleans_are_numbers: bool  # false for a fit that left arithmetic on them to NumPy
    subject_rows: SubjectRows | None

    def on(self, table: str) -> dict[int, StoredFactor]:
        """The factors that are evaluated on `table`, by position."""
        return {i: factor for i, factor in enumerate(self.factors) if factor.table == table}


def write_encoding(
    coded: Sequence[CodedFactor],
    columns: Sequence[DesignColumn],
    tables: Tables,
    offset: str | None,
    read: Sequence[tuple[Table, Sequence[str]]],
) -> dict[str, Any]:
    """Describe a design as JSON, from which `encode_rows` can make its columns on new rows.

    Parameters
    ----------
    coded, columns
        The formula's factors, and the design's columns.
    tables
        The data, for the name of their time column.
    offset
        The offset's column, if there is one.
    read
        The columns that a prediction reads from each table.
    """
    return {
        "time": tables.sync.time_column,
        "offset": offset,
        "booleans": "numbers",
        "factors": [
            _write_factor(factor, used_labels(columns, i)) for i, factor in enumerate(coded)
        ],
        "columns": [[[part.factor, part.column] for part in column.parts] for column in columns],
        "standardized": [
            {"table": table.name, **asdict(scaling)}
            for table, names in read
            for scaling in table.standardized
            if scaling.column in names
        ],
    }


def write_subject_rows(visits: Rows) -> dict[str, Any]:
    """``encoding["subject_rows"]``, from the response's used rows."""
    shares = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
    times = np.quantile(visits.time, shares).tolist()
    return asdict(SubjectRows(visits.table.id_column, list(visits.columns), times))


def _write_factor(factor: CodedFactor, labels: Mapping[int, str]) -> dict[str, Any]:
    """One entry of ``encoding["factors"]``. A state that JSON cannot hold is left as None."""
    source = factor.source
    # The caller's numbers and short lists, such as a cut-off or knots, are part of the model.
    constants = {}
    callers = []
    for alias, value in source.callers.items():
        name = source.expression.references[alias].name
        try:
            constants[name] = _to_json(value)
        except TypeError:
            callers.append(name)
    state = None
    with suppress(TypeError):
        state = _to_json(factor.state)
    levels = factor.levels
    by_position = [labels.get(index, "") for index in range(len(factor.columns))]
    categories = {
        name: None if dtype is None else asdict(Categories.of(dtype))
        for name, dtype in factor.categories.items()
        if dtype is None or len(dtype.categories) <= _MAX_ITEMS
    }
    return {
        "code": source.expression.code,
        "table": source.table.name,
        "columns": dict(source.columns),
        "constants": constants,
        "callers": callers,
        "state": state,
        "row_by_row": factor.row_by_row,
        "levels": None if levels is None else [level_to_json(level) for level in levels],
        "contrasts": None if levels is None else [column.tolist() for column in factor.columns],
        **({} if source.lag == NO_LAG else {"lag": source.lag.to_json()}),
        **({"labels": by_position} if source.lag.is_summary else {}),
        **({"categories": categories} if categories else {}),
    }


def read_encoding(encoding: Mapping[str, Any]) -> Encoding:
    """The inverse of `write_encoding`, for JSON that anyone may have written."""
    try:
        factors = [_read_factor(entry) for entry in encoding["factors"]]
        columns = [[(int(i), int(p)) for i, p in column] for column in encoding["columns"]]
        time = str(encoding["time"])
        offset = encoding["offset"]
        standardized = {
            (str(entry["table"]), str(entry["column"])): Scaling(
                str(entry["column"]), entry["bandwidth"], float(entry["mean"]), float(entry["sd"])
            )
            for entry in encoding.get("standardized", ())
        }
        subject_rows = None
        if any(factor.lag.is_summary for factor in factors):
            subject_rows = _read_subject_rows(encoding["subject_rows"])
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        raise damaged() from None
    used = {i for column in columns for i, _ in column}
    if len(columns) > MAX_DESIGN_COLUMNS or used != set(range(len(factors))):
        raise damaged()
    for i, k in (part for column in columns for part in column):
        if factors[i].lag.is_summary and not 0 <= k < len(factors[i].labels):
            raise damaged()
    offset = None if offset is None else str(offset)
    return Encoding(
        time, offset, factors, columns, standardized, "booleans" in encoding, subject_rows
    )


def _read_subject_rows(entry: Mapping[str, Any]) -> SubjectRows:
    times = [float(time) for time in entry["times"]]
    if len(times) != _N_QUANTILES:
        raise ValueError("malformed times")
    return SubjectRows(str(entry["id"]), [str(name) for name in entry["needed"]], times)


def _read_factor(entry: Mapping[str, Any]) -> StoredFactor:
    """The inverse of `_write_factor`. What no fit could have written is a `ValueError`."""
    levels = entry["levels"]
    columns = dict(entry["columns"])
    contrasts = np.array(entry["contrasts"] or [[]], dtype=float)
    lag = Lag.from_json(entry.get("lag", ()))
    if (
        len(entry["code"]) > 2 * MAX_FORMULA_LENGTH  # normalizing adds spaces
        or len(json.dumps(entry["state"])) > _MAX_STATE_LENGTH
        or not columns
        or not -math.inf < lag.near <= lag.far < math.inf
        or not set(columns.values()) <= {"own", "time", "baseline"}
        or contrasts.shape[1:] != (len(levels or ()),)
        or len(contrasts) > 2 * MAX_DESIGN_COLUMNS
    ):
        raise ValueError("malformed factor")
    expression = parse_expression(entry["code"])
    state = None if entry["state"] is None else dict(_from_json(entry["state"]))
    # Earlier releases kept no statistics, and could take a split at the median for a fixed one.
    lacks_statistics = STATISTICS not in (state or ()) and names_a_statistic(expression, columns)
    categories = entry.get("categories", {})
    return StoredFactor(
        expression=expression,
        table=str(entry["table"]),
        columns=columns,
        constants={name: _from_json(value) for name, value in entry["constants"].items()},
        callers=[str(name) for name in entry["callers"]],
        state=state,
        row_by_row=bool(entry["row_by_row"]) and not lacks_statistics,
        levels=None if levels is None else {level: i for i, level in enumerate(levels)},
        contrasts=contrasts,
        lag=lag,
        labels=[str(label) for label in entry.get("labels", ())],
        categories={name: _read_categories(stored) for name, stored in categories.items()},
    )


def _read_categories(entry: Mapping[str, Any] | None) -> Categories | None:
    if entry is None:
        return None
    return Categories(list(dict.fromkeys(entry["levels"])), bool(entry["ordered"]))


def encoding_of_columns(encoding: Mapping[str, Any], wanted: Sequence[int]) -> dict[str, Any]:
    """The encoding of only some design columns, which needs only the data that they read."""
    columns = [encoding["columns"][j] for j in wanted]
    factors = sorted({i for column in columns for i, _ in column})
    return {
        **encoding,
        "offset": None,
        "layout": None,
        "factors": [encoding["factors"][i] for i in factors],
        "columns": [[[factors.index(i), k] for i, k in column] for column in columns],
    }


def encoding_with_factors(encoding: Mapping[str, Any], positions: set[int]) -> dict[str, Any]:
    """The encoding in which every factor but those at `positions` counts as 1 in each column."""
    kept = sorted(positions)
    columns = []
    for column in encoding["columns"]:
        columns.append([[kept.index(i), k] for i, k in column if i in positions])
    return {**encoding, "factors": [encoding["factors"][i] for i in kept], "columns": columns}


def smooth_basis_of(encoding: Mapping[str, Any], position: int) -> SmoothBasis:
    """The basis that the factor at `position`, which is a call of s(), learnt in the fit."""
    factor = read_encoding(encoding).factors[position]
    try:
        basis = SmoothBasis(**(factor.state or {})[ast.unparse(factor.expression.tree)])
        basis(np.array([basis.median, *basis.bulk]))
    except (LookupError, TypeError, ValueError):
        raise damaged() from None
    return basis


def damaged() -> VcasyncError:
    """The error for an encoding that no fit wrote."""
    return VcasyncError(
        "The result's description of its formula is damaged, so it cannot predict. "
        "Fit the model and save it again."
    )


def _to_json(value: Any) -> Any:
    """Numbers, text and small containers of them. Anything else is a `TypeError`."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": _to_json(value.tolist())}
    if type(value) in (list, tuple, dict) and len(value) <= _MAX_ITEMS:
        if isinstance(value, dict):
            return {"dict": [[_to_json(key), _to_json(item)] for key, item in value.items()]}
        items = [_to_json(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    raise TypeError(f"{type(value).__name__} cannot be stored")


def _from_json(value: Any) -> Any:
    """The inverse of `_to_json`."""
    match value:
        case None | bool() | int() | float() | str():
            return value
        case list() if len(value) <= _MAX_ITEMS:
            return [_from_json(item) for item in value]
        case {"float": str(text)}:
            return float(text)
        case {"array": items}:
            array = np.array(_from_json(items))
            if array.dtype.kind in "biuf":
                return array
        case {"tuple": list(items)}:
            return tuple(_from_json(items))
        case {"dict": list(pairs)}:
            return dict(_from_json(pairs))
    raise ValueError("not a stored value")


def level_to_json(level: Any) -> bool | int | float | str:
    """A level as JSON holds it. Intervals, dates and the like are matched by their text."""
    if isinstance(level, bool | int | str) or (isinstance(level, float) and math.isfinite(level)):
        return level
    return str(level)


def summary_definitions(
    encoding: Mapping[str, Any], words: Callable[[str], str] = str
) -> list[str]:
    """A sentence that defines each between(), within() and slope() of a fit.

    `words` gives what to call a term or a covariate.
    """
    sentences = []
    for entry in encoding["factors"]:
        lag = Lag.from_json(entry.get("lag", ()))
        if not lag.is_summary:
            continue
        label = parse_expression(entry["code"]).label
        covariate = words(label)
        if lag.near:
            covariate += f" at lag {number(lag.near, 6)}"
        meaning = {
            "between": f"each subject's mean of {covariate} over their own response visits",
            "within": f"{covariate} less its mean over the subject's own response visits",
            "slope": (
                f"the change in {covariate} per unit of time, over the preceding span of "
                f"{lag.written_span}"
            ),
        }[lag.kind]
        sentences.append(f"The term {words(lag.name(label))} is {meaning}.")
    return sentences
