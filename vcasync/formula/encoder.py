"""Evaluating a fit's factors on new values, with the transforms and levels that it learnt."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.frames import no_such_column, plain_column
from vcasync.data.levels import score_advice
from vcasync.data.numbers import detection_limit_advice
from vcasync.errors import DataError, FormulaError, warn
from vcasync.formula.arguments import enclosing_parts
from vcasync.formula.arithmetic import as_python, as_zero_and_one
from vcasync.formula.bridge import Evaluated
from vcasync.formula.encoding import Categories, Encoding, StoredFactor, damaged, level_to_json
from vcasync.formula.evaluate import evaluate, needs_trust
from vcasync.formula.knots import has_disordered_knots
from vcasync.formula.values import (
    Column,
    as_levels,
    is_numeric,
    plain_values,
    refuse_numbers_as_text,
    without_objects,
)
from vcasync.formula.whole_column import compared_with_text, reads_codes
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.limits import require_memory
from vcasync.support.wording import listing


@dataclass(frozen=True)
class Encoder:
    """Evaluates an encoding's factors on new rows."""

    stored: Encoding
    context: Mapping[str, Any]
    trusted: bool
    as_fitted: bool  # the rows are those of the fit

    def products(
        self,
        factors: Mapping[int, StoredFactor],
        columns: Mapping[str, Column],
        usable: BoolArray,
        place: Callable[[int], str],
    ) -> tuple[list[int], FloatArray]:
        """Evaluate some factors, and multiply them as the design's columns do.

        Parameters
        ----------
        factors
            Factors of one table, by their position in the encoding.
        columns
            That table's data, by column name.
        usable
            Which of its rows to evaluate.
        place
            Says where a row is, for an error.

        Returns
        -------
        The design columns that use any of `factors`, and for each the product of those that it
        uses, as (such a column, usable row).
        """
        parts = self.stored.columns
        rows = np.flatnonzero(usable)
        using = [j for j, column in enumerate(parts) if any(i in factors for i, _ in column)]
        n_bytes = 8 * len(using) * len(usable)
        require_memory(n_bytes, "The prediction", "Predict fewer rows at once.")
        values = np.ones((len(using), len(rows)))
        if not len(rows):
            return using, values
        for i, factor in factors.items():
            coded = self.factor_columns(factor, columns, rows, place)
            for product, j in zip(values, using, strict=True):
                for k in (k for owner, k in parts[j] if owner == i):
                    if not 0 <= k < len(coded):
                        raise damaged()
                    with np.errstate(over="ignore", invalid="ignore"):
                        product *= coded[k]
        return using, values

    def factor_columns(
        self,
        factor: StoredFactor,
        columns: Mapping[str, Column],
        rows: IntArray,
        place: Callable[[int], str],
    ) -> FloatArray:
        """One factor's (column, row) at some `rows` of a table. The rest is as in `products`."""
        return self._code(factor, self._given(factor, columns, rows), lambda row: place(rows[row]))

    def argument(
        self, factor: StoredFactor, label: str, columns: Mapping[str, Column], rows: IntArray
    ) -> FloatArray | None:
        """The numerical part `label` of a factor, at some `rows` of a table with these `columns`.

        It is None if the factor is a function of no such part.
        """
        expression = factor.expression
        for part in enclosing_parts(expression, list(factor.columns)):
            if expression.label_of(part) != label:
                continue
            result = evaluate(
                expression,
                self._given(factor, columns, rows),
                callers=self._callers(factor),
                state=self._state(factor),
                trusted=self.trusted,
                part=part,
            )
            values = next(iter(result.columns.values()))
            if not is_numeric(values):
                raise DataError(
                    f"{label} was a number in the fit, but is {values[0]!r} in the new data. "
                    "Convert the column to numbers."
                )
            return np.asarray(values, dtype=float)
        return None

    def _given(
        self, factor: StoredFactor, columns: Mapping[str, Column], rows: IntArray
    ) -> dict[str, Column]:
        """What a factor reads at some `rows` of a table with these `columns`."""
        given = {name: without_objects(columns[name][rows]) for name in factor.columns}
        return given if self.as_fitted else _with_fitted_categories(factor, given)

    def _code(
        self, factor: StoredFactor, given: Mapping[str, Column], place: Callable[[int], str]
    ) -> FloatArray:
        """The factor's columns on the `given` data, as (column, row). `place` locates a row."""
        label = factor.expression.label
        callers = self._callers(factor)
        state = self._state(factor)
        rule = as_zero_and_one if self.stored.booleans_are_numbers else as_python
        run = partial(
            evaluate, factor.expression, callers=callers, state=state, trusted=self.trusted
        )
        try:
            result = run(given, rule=rule)
        except FormulaError as error:
            advice = score_advice(given) if error.__cause__ else ""
            if not advice:
                raise
            raise FormulaError(f"{str(error).rstrip('.')}.{advice}") from error.__cause__
        if rule is as_python:
            _warn_of_earlier_arithmetic(label, run, given, result)
        values = list(result.columns.values())
        for part in factor.expression.compared():
            with suppress(FormulaError):  # a side may be one number, not a column
                for column in run(given, part=part, rule=rule).columns.values():
                    _require_defined(pd.notna(column), label, place)
        if factor.levels is not None:
            codes, levels = as_levels(values[0])
            _require_defined(codes >= 0, label, place)
            unseen = [level for level in levels if level_to_json(level) not in factor.levels]
            if unseen:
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
                    f"{label} was a number in the fit, but is {column[0]!r} in {place(0)}. "
                    "Convert the column to numbers."
                    + score_advice(given)
                    + detection_limit_advice(pd.unique(column))
                )
        coded = np.array(values, dtype=float)
        # A spline's extrapolation="na" asks for NaN beyond its bounds.
        asks_for_nan = "extrapolation='na'" in label
        defined = ~np.isinf(coded) if asks_for_nan else np.isfinite(coded)
        _require_defined(np.asarray(defined.all(axis=0)), label, place)
        return coded

    def _callers(self, factor: StoredFactor) -> dict[str, Any]:
        """The caller's functions and values that the factor uses, by their alias in it."""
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
        """What the factor's transforms learnt in the fit."""
        label = factor.expression.label
        if not self.as_fitted and factor.state is None:
            raise FormulaError(
                f"{label} cannot be applied to new rows, because what it learnt could not be "
                "kept. Have the transform keep only numbers, text and short lists in its state."
            )
        if not self.as_fitted and not factor.row_by_row:
            raise FormulaError(
                f"{label} depends on the whole column, in a way that this fit could not keep, so "
                "it has no value for new rows. Make it a column of the table, or use center(), "
                "scale() or a fixed cut-off, and fit the model again."
            )
        if has_disordered_knots(factor.state or {}):
            warn(
                f"{label} was fitted by an earlier version of vcasync with its knots out of order, "
                "so its columns are not a spline's. Fit the model again."
            )
        return factor.state or {}


def _with_fitted_categories(factor: StoredFactor, given: Mapping[str, Column]) -> dict[str, Column]:
    """The new columns, with the levels and the order that each had in the fit."""
    label = factor.expression.label
    for name in compared_with_text(factor.expression, given):
        if name not in factor.categories:
            raise DataError(
                f"{label} depends on the order of the levels of {name!r}, which this result does "
                f"not hold. Give {name!r} as an ordered pandas Categorical, or fit the model again."
            )
    columns = dict(given)
    for name, fitted in factor.categories.items():
        values = given.get(name)
        if values is None:
            continue
        if isinstance(values, pd.Categorical) and Categories.of(values.dtype) == fitted:
            continue
        if fitted is None:
            columns[name] = np.asarray(values)
            continue
        codes, levels = as_levels(values)
        position = {level: i for i, level in enumerate(fitted.levels)}
        unseen = [level for level in levels if level_to_json(level) not in position]
        if not unseen:
            known = np.array([position[level_to_json(level)] for level in levels])
            columns[name] = pd.Categorical.from_codes(
                known[codes], pd.Index(fitted.levels), fitted.ordered
            )
        elif fitted.ordered or reads_codes(factor.expression):
            raise DataError(
                f"{name!r} has no level {listing(unseen)} in the fitted model, so {label} cannot "
                f"place it. Use one of {listing(fitted.levels, 20)}, or leave those rows out."
            )
    return columns


def _warn_of_earlier_arithmetic(
    label: str, run: Callable[..., Evaluated], given: Mapping[str, Column], result: Evaluated
) -> None:
    """Warn if `result`, which is by NumPy's arithmetic as the fit was, is not as on 0 and 1.

    Such a fit did not record which columns were booleans, so any that holds 0 and 1 may have been.
    """
    tolerance = 1e-3  # np.exp() of booleans is only as close as this
    try:
        agrees = result.equals(run(given), tolerance)
    except FormulaError:
        agrees = False
    binary = [k for k, v in given.items() if v.dtype.kind == "f" and np.isin(v, (0, 1)).all()]
    if agrees and binary:
        with suppress(FormulaError):  # then they cannot have been
            booleans = {**given, **{name: given[name] == 1 for name in binary}}
            agrees = result.equals(run(booleans, rule=as_python), tolerance)
    if not agrees:
        warn(
            f"{label} was fitted by an earlier version of vcasync, in which + on booleans meant "
            "'or', - meant 'not', ^ and ~ worked on the bits of integers, and a NumPy function "
            "ignored an extra argument. The prediction keeps "
            "those meanings, so give each column the type that it had in the fit. If the term "
            "has such arithmetic, fit the model again: its coefficient is not the one you meant."
        )


def _require_defined(defined: BoolArray, label: str, place: Callable[[int], str]) -> None:
    """Refuse the first row in which the factor `label` is not `defined`."""
    if not defined.all():
        raise DataError(
            f"{label} is infinite or undefined in {place(int(defined.argmin()))}. "
            "Correct the value, or set it to missing."
        )


def with_gaps(values: FloatArray, usable: BoolArray) -> FloatArray:
    """Values at the `usable` rows, with NaN put in at the others: (column, row)."""
    padded = np.full((len(values), len(usable)), np.nan)
    padded[:, usable] = values
    return padded


def complete_rows(columns: Iterable[Column], usable: BoolArray) -> BoolArray:
    """Which of the `usable` rows have a value in every column."""
    for values in columns:
        usable = usable & pd.notna(values)
    return usable


def column_of(frame: pd.DataFrame, name: str, where: str) -> Column:
    """A column that the model needs. `where` is what an error calls the frame."""
    if name not in frame.columns:
        raise no_such_column(name, where, frame.columns, "The model needs it to predict.")
    return plain_values(plain_column(frame[name].reset_index(drop=True)))
