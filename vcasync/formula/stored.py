"""A factor read back from an encoding, and its values on new rows."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.errors import DataError, FormulaError, warn
from vcasync.formula.columns import is_numeric, refuse_numbers_as_text, without_objects
from vcasync.formula.evaluate import as_levels, evaluate, run_python
from vcasync.formula.expression import Expression, parse_expression
from vcasync.formula.ordering import Column
from vcasync.formula.state import from_json, level_to_json
from vcasync.formula.untrusted import needs_trust, run_untrusted
from vcasync.support.arrays import BoolArray, FloatArray
from vcasync.support.limits import MAX_DESIGN_COLUMNS, MAX_FORMULA_LENGTH
from vcasync.support.wording import listing

_MAX_STATE_LENGTH = 50_000  # characters of JSON; the widest basis needs about 12,000


@dataclass(frozen=True)
class StoredFactor:
    """One entry of ``encoding["factors"]``."""

    expression: Expression
    table: str
    columns: dict[str, str]  # name -> "own", "time" or "baseline"
    constants: dict[str, Any]
    callers: list[str]
    state: dict[str, Any] | None
    row_by_row: bool
    levels: dict[Any, int] | None
    contrasts: FloatArray  # (piece, level)

    @classmethod
    def from_json(cls, entry: Mapping[str, Any]) -> "StoredFactor":
        """Read an entry. One that is malformed raises whatever Python raises."""
        levels, columns = entry["levels"], dict(entry["columns"])
        contrasts = np.array(entry["contrasts"] or [[]], dtype=float)
        if (
            len(entry["code"]) > 2 * MAX_FORMULA_LENGTH  # normalizing adds spaces
            or len(json.dumps(entry["state"])) > _MAX_STATE_LENGTH
            or not columns
            or not set(columns.values()) <= {"own", "time", "baseline"}
            or contrasts.shape[1:] != (len(levels or ()),)
            or len(contrasts) > 2 * MAX_DESIGN_COLUMNS
        ):
            raise ValueError("malformed factor")
        return cls(
            expression=parse_expression(entry["code"]),
            table=str(entry["table"]),
            columns=columns,
            constants={name: from_json(value) for name, value in entry["constants"].items()},
            callers=[str(name) for name in entry["callers"]],
            state=None if entry["state"] is None else dict(from_json(entry["state"])),
            row_by_row=bool(entry["row_by_row"]),
            levels=None if levels is None else {level: i for i, level in enumerate(levels)},
            contrasts=contrasts,
        )


@dataclass(frozen=True)
class Encoder:
    """Evaluates stored factors on new rows."""

    context: Mapping[str, Any]
    trusted: bool
    as_fitted: bool  # the rows are those of the fit

    def pieces(
        self,
        factor: StoredFactor,
        columns: Mapping[str, Column],
        usable: BoolArray,
        place: Callable[[int], str],
    ) -> FloatArray:
        """The factor's columns on the `usable` rows: (piece, usable row)."""
        label, rows = factor.expression.label, np.flatnonzero(usable)
        given = {name: without_objects(columns[name][rows]) for name in factor.columns}
        run = run_python if self.trusted else partial(run_untrusted, label)
        callers, state = self._callers(factor), self._state(factor)
        result = evaluate(factor.expression, given, callers, state, run=run)
        for part in factor.expression.compared():
            with suppress(FormulaError):  # a side may be one number, not a column
                side = evaluate(factor.expression, given, callers, state, part=part, run=run)
                for column in side.columns.values():
                    _require_defined(pd.notna(column), label, lambda i: place(rows[i]))
        values = list(result.columns.values())
        if factor.levels is not None:
            codes, levels = as_levels(values[0])
            _require_defined(codes >= 0, label, lambda i: place(rows[i]))
            if unseen := [v for v in levels if level_to_json(v) not in factor.levels]:
                raise DataError(
                    f"{label} has no level {listing(unseen)} in the fitted model. Use one of "
                    f"{listing(factor.levels, 20)}, or leave those rows out."
                )
            known = np.array([factor.levels[level_to_json(level)] for level in levels])
            return factor.contrasts[:, known[codes]]
        for column in values:
            if not is_numeric(column):
                refuse_numbers_as_text(column, label)
                raise DataError(
                    f"{label} was a number in the fit, but is {column[0]!r} in {place(rows[0])}. "
                    "Convert the column to numbers."
                )
        pieces = np.array(values, dtype=float)
        # A spline's extrapolation="na" asks for NaN beyond its bounds.
        asks_for_nan = "extrapolation='na'" in label
        defined = ~np.isinf(pieces) if asks_for_nan else np.isfinite(pieces)
        _require_defined(np.asarray(defined.all(axis=0)), label, lambda i: place(rows[i]))
        return pieces

    def _callers(self, factor: StoredFactor) -> dict[str, Any]:
        label = factor.expression.label
        for name in factor.callers:
            if not self.trusted:
                raise needs_trust(label, f"uses {name!r} from the code that fitted it")
            if name not in self.context:
                raise FormulaError(
                    f"{label} uses {name!r} from the code that fitted the model. "
                    "Define or import it before you load the result."
                )
        known = factor.constants | {name: self.context[name] for name in factor.callers}
        return {
            alias: known[reference.name]
            for alias, reference in factor.expression.references.items()
            if reference.name in known
            # A column and a function of one name stay apart, as they did in the fit.
            and (reference.role != "function" or callable(known[reference.name]))
            and (reference.name not in factor.columns or reference.role in ("function", "owner"))
        }

    def _state(self, factor: StoredFactor) -> dict[str, Any]:
        label = factor.expression.label
        if not self.as_fitted and factor.state is None:
            raise FormulaError(
                f"{label} cannot be applied to new rows, because what it learnt could not be "
                "kept. Have the transform keep only numbers, text and short lists in its state."
            )
        if not self.as_fitted and not factor.row_by_row:
            warn(
                f"{label} depends on the whole column, and was computed afresh from the new rows, "
                "so it may not mean what it did in the fit. center(), scale(), bs() and fixed "
                "cut-offs keep their meaning."
            )
        return factor.state or {}


def _require_defined(defined: BoolArray, label: str, place: Callable[[int], str]) -> None:
    if not defined.all():
        raise DataError(
            f"{label} is infinite or undefined in {place(int(defined.argmin()))}. "
            "Correct the value, or set it to missing."
        )
