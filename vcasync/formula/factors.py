"""Evaluating one factor on the rows that the model uses, and coding it as columns of numbers.

A numerical factor gives its own columns, and a categorical one gives contrasts. Stateful
transforms, such as center() and bs(), learn their means and knots here, and keep them for
prediction. A factor that cannot be right is refused, with the row at fault where there is one.
"""

import ast
import copy
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.design import Argument
from vcasync.data.levels import score_advice
from vcasync.errors import DataError, FormulaError, VcasyncError
from vcasync.formula import bridge, r_habits, whole_column
from vcasync.formula.arguments import arguments_of
from vcasync.formula.arithmetic import Rule, as_floats, as_zero_and_one
from vcasync.formula.evaluate import STATISTICS, evaluate, value_of_part
from vcasync.formula.expression import Reference, parse_expression
from vcasync.formula.rows import Rows
from vcasync.formula.sources import Source
from vcasync.formula.terms import too_many_columns
from vcasync.formula.values import (
    Column,
    as_levels,
    is_numeric,
    refuse_numbers_as_text,
    same_values,
    without_objects,
)
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.limits import MAX_DESIGN_COLUMNS

_N_TRIED_ALONE = 12  # rows, for each column that goes into or comes out of an unknown function
_MISSING_VALUE_METHODS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}


@dataclass(frozen=True)
class CodedFactor:
    """A factor's distinct columns, and its full and reduced codings in terms of them."""

    source: Source
    columns: list[FloatArray]  # over rows, or over levels if there are any
    full: dict[str, int]  # name -> position in `columns`
    reduced: dict[str, int]  # beside a term that spans the intercept
    spans_intercept: bool
    state: dict[str, Any]  # what its transforms learnt, such as means and knots
    row_by_row: bool  # whether a row's value is free of the other rows, given the state
    levels: list[Any] | None = None
    codes: IntArray = field(default_factory=lambda: np.empty(0, np.intp))
    # For each column that it reads, the categories that it had, or None if it was plain text.
    categories: dict[str, pd.CategoricalDtype | None] = field(default_factory=dict)
    arguments: tuple[Argument, ...] = ()  # what it is a function of, if it is asynchronous

    @property
    def roughness(self) -> list[float]:
        """The roughness of each column if the factor is a call of s(), and otherwise nothing."""
        tree = self.source.expression.tree
        if tree not in _smooth_calls(self.source):
            return []
        return [float(value) for value in self.state[ast.unparse(tree)]["roughness"]]

    def column(self, index: int) -> FloatArray:
        """One column, on the rows of the factor's table."""
        return self.columns[index] if self.levels is None else self.columns[index][self.codes]


def _smooth_calls(source: Source) -> list[ast.Call]:
    """The factor's calls of s(), unless that is the caller's own function."""
    references = source.expression.references
    calls = []
    for node in ast.walk(source.expression.tree):
        match node:
            case ast.Call(func=ast.Name(id=alias)) if alias not in source.callers:
                if references.get(alias) == Reference("s", "function"):
                    calls.append(node)
    return calls


class _FactorEvaluator:
    """Evaluates one factor on the rows that the model uses, and checks the result.

    `tables` holds each table's used rows. What the user should be told is added to `warnings`.
    """

    def __init__(self, source: Source, tables: dict[str, Rows], warnings: dict[str, str]) -> None:
        self.warnings = warnings
        self.source = source
        self.label = source.expression.label
        self.rows = tables[source.table.name]
        self.baseline = tables.get("baseline")
        self.state: dict[str, Any] = {}
        self.columns: dict[str, Column] = {}
        for name, home in source.columns.items():
            holder = self.baseline if home == "baseline" and self.baseline else self.rows
            values = holder.time if home == "time" else without_objects(holder.columns[name])
            holder.require_finite(values, name)
            self.columns[name] = values if holder is self.rows else values[self.rows.subject]

    @property
    def categories(self) -> dict[str, pd.CategoricalDtype | None]:
        """`CodedFactor.categories`. A bare column needs none: its levels are matched by name."""
        found: dict[str, pd.CategoricalDtype | None] = {}
        for name, values in () if self.source.expression.is_column else self.columns.items():
            if isinstance(values, pd.Categorical):
                found[name] = values.dtype
            elif whole_column.is_text(values):
                found[name] = None
        return found

    def run(
        self, columns: dict[str, Column], part: ast.expr | None = None, rule: Rule = as_zero_and_one
    ) -> bridge.Evaluated:
        """Evaluate the expression, or a `part` of it, with `rule` for arithmetic on booleans."""
        source = self.source
        return evaluate(
            source.expression, columns, source.callers, self.state, part=part, rule=rule
        )

    def learn(self) -> tuple[bridge.Evaluated, bool]:
        """The factor's values, and whether each depends on its own row alone."""
        expression = self.source.expression
        self._refuse_missing_value_methods()
        if any(call is not expression.tree for call in _smooth_calls(self.source)):
            raise FormulaError(
                f"s() is a whole term, so it cannot stand inside {self.label}. Put the arithmetic "
                "inside it instead, as in s(np.log(x))."
            )
        try:
            self._learn_on_baseline()
            result = self.run(self.columns)
        except FormulaError as error:
            self._refuse_text_and_dates()
            self._require_defined_parts(expression.parts())
            raise self._with_advice(error) from error.__cause__
        self._refuse_ambiguous_logic(result)
        if not result.declared_categorical and not all(map(is_numeric, result.columns.values())):
            self._refuse_text_and_dates(result)
        row_by_row = self._keep_statistics(result)
        row = _first_undefined(result)
        if row is not None:
            self._require_defined_parts(expression.parts())
            raise self._undefined_error(row)
        self._require_defined_parts(expression.compared())
        self._warn_of_boolean_arguments(result)
        for name in whole_column.compared_with_text(expression, self.columns):
            self.warnings[f"{self.label} {name}"] = (
                f"{self.label} compares the text in {name!r} alphabetically, which may not be the "
                "order of its levels. Make it an ordered pandas Categorical, or name the levels "
                f"that you mean, as in I(({name} == 'b') | ({name} == 'c'))."
            )
        return result, row_by_row

    def arguments(self) -> tuple[Argument, ...]:
        """What an asynchronous factor is a function of. Call it after `learn`."""
        if not self.source.is_asynchronous:
            return ()
        learnt = self.state
        self.state = copy.deepcopy(learnt)
        found = arguments_of(
            self.source.expression, list(self.columns), lambda part: self._try(self.columns, part)
        )
        self.state = learnt
        return found

    def _with_advice(self, error: FormulaError) -> FormulaError:
        """The error of an evaluation, and the fix if the cause is a habit from R or labels."""
        references = self.source.expression.references
        defined = {*self.columns, *(references[alias].name for alias in self.source.callers)}
        advice = r_habits.advice(self.source.written, defined)
        ending = f" {advice}" if advice else score_advice(self.columns)
        cause = str(error).replace(self.label, self.source.written, 1)
        return FormulaError(f"{cause.rstrip('.')}.{ending}" if ending else str(error))

    def _refuse_ambiguous_logic(self, result: bridge.Evaluated) -> None:
        """Refuse a & n == 1 where Python's (a & n) == 1 is not R's a & (n == 1)."""
        source = self.source
        if not source.expression.compares_logic:
            return
        other = parse_expression(r_habits.regrouped(source.written) or source.expression.code)
        tests = [node for node in ast.walk(other.tree) if isinstance(node, ast.Compare)]
        if not all(self.columns.keys() & other.names_in(test) for test in tests):
            return  # nobody means flags & (4 > 0)
        with suppress(FormulaError):
            state = copy.deepcopy(self.state)
            if evaluate(other, self.columns, source.callers, state).equals(result):
                return
        if other.code != source.expression.code:
            raise FormulaError(
                f"In {source.written}, Python takes & and | before the comparison, and R after it. "
                f"Put in the brackets that you mean, as in {other.code}."
            )

    def _warn_of_boolean_arguments(self, result: bridge.Evaluated) -> None:
        """The caller's functions get booleans, which they may need, and may add them up."""
        if not self.source.callers or not all(map(is_numeric, result.columns.values())):
            return
        learnt = self.state
        self.state = copy.deepcopy(learnt)
        other = self._try(self.columns, rule=as_floats)
        self.state = learnt
        if other and other.columns.keys() == result.columns.keys() and not other.equals(result):
            self.warnings[self.label] = (
                f"{self.label} passes booleans to a function that gives other values for 0 and 1. "
                "Inside your own functions, True + True is True: to count, pass 1 * each boolean."
            )

    def _refuse_missing_value_methods(self) -> None:
        """Refuse fillna() and the like, which would silently do nothing."""
        for node in ast.walk(self.source.expression.tree):
            if isinstance(node, ast.Attribute) and node.attr in _MISSING_VALUE_METHODS:
                raise FormulaError(
                    f"{self.label} would never see a missing value, because such rows are left "
                    "out first. Make that column in the table, and name it in the formula."
                )

    def _learn_on_baseline(self) -> None:
        """Let center(age) in I(x * center(age)) count each subject once, as it does alone."""
        if self.baseline is None or self.baseline is self.rows:
            return
        expression = self.source.expression
        homes = self.source.columns
        for part in expression.parts():
            names = [name for name in expression.names_in(part) if name in homes]
            if names and all(homes[name] == "baseline" for name in names):
                self._try({n: without_objects(self.baseline.columns[n]) for n in names}, part)

    def _try(
        self, columns: dict[str, Column], part: ast.expr | None = None, rule: Rule = as_zero_and_one
    ) -> bridge.Evaluated | None:
        """As `run`, but None if the evaluation fails."""
        try:
            return self.run(columns, part, rule)
        except FormulaError:
            return None

    def _refuse_text_and_dates(self, result: bridge.Evaluated | None = None) -> None:
        """Refuse numbers stored as text, and dates, which would otherwise become levels."""
        for name, values in self.columns.items():
            if result is None or values.dtype == object:
                refuse_numbers_as_text(values, name)
        for values in result.columns.values() if result else ():
            if values.dtype.kind in "mM":
                refuse_numbers_as_text(values, self.label)

    def _agrees(self, result: bridge.Evaluated, rows: IntArray) -> bool:
        """Whether the factor gives the same values when it is shown only `rows`."""
        again = self._try({name: values[rows] for name, values in self.columns.items()})
        if again is None or again.columns.keys() != result.columns.keys():
            return False
        return all(same_values(v[rows], again.columns[k]) for k, v in result.columns.items())

    def _keep_statistics(self, result: bridge.Evaluated) -> bool:
        """Keep the statistics that the factor takes of its columns, and say if those suffice.

        If so, each row's value is from now on free of the other rows. A factor that depends on the
        order of the rows is refused.
        """
        expression = self.source.expression
        callers = self.source.callers
        if whole_column.is_elementwise(expression, callers):
            return True
        n_rows = len(self.rows.index)
        learnt = self.state
        self.state = copy.deepcopy(learnt)
        if not self._agrees(result, np.random.default_rng(0).permutation(n_rows)):
            raise FormulaError(
                f"{self.label} depends on the order of the rows, so it would mix up subjects. "
                "Make it a column of the table, and name that column in the formula."
            )
        run = partial(value_of_part, expression, self.columns, callers, self.state)
        statistics = whole_column.find_statistics(expression, self.columns, n_rows, run)
        self.state[STATISTICS] = statistics
        # A table of counts, for one, is more than its numbers, and cannot be kept as those.
        if not self._agrees(result, np.arange(n_rows)):
            statistics.clear()
        row_by_row = whole_column.is_elementwise(expression, callers, statistics) or all(
            self._agrees(result, rows) for rows in self._telling_rows(result)
        )
        self.state = learnt | {STATISTICS: statistics}
        return row_by_row

    def _telling_rows(self, result: bridge.Evaluated) -> Iterator[IntArray]:
        """Sets of rows on which to try a function whose code cannot be read, such as the user's.

        A row alone is its own mean, median and extreme, so a function that uses those treats it
        otherwise. The rows run from the least to the greatest of the distinct values of each input
        and output, which takes in both sides of any split and whatever is trimmed.
        """
        n_rows = len(self.rows.index)
        yield np.random.default_rng(0).choice(n_rows, min(max(n_rows // 2, 1), 200), replace=False)
        alone: set[int] = set()
        for values in (*self.columns.values(), *result.columns.values()):
            codes = values if is_numeric(values) else pd.factorize(values)[0]
            first_rows = np.unique(codes, return_index=True)[1]
            places = np.linspace(0, len(first_rows) - 1, _N_TRIED_ALONE).round().astype(int)
            alone.update(first_rows[places].tolist())
        for row in sorted(alone):
            yield np.array([row])

    def _require_defined_parts(self, parts: list[ast.expr]) -> None:
        """Find the row at fault in center(np.log(x)), where one zero spoils every row."""
        for part in parts:
            result = self._try(self.columns, part)
            row = None if result is None else _first_undefined(result)
            if row is not None:
                raise self._undefined_error(row) from None

    def _undefined_error(self, row: int) -> DataError:
        """The error for an infinite or undefined value, with the inputs in that row."""
        if all((values == values[0]).all() for values in self.columns.values()):
            return DataError(
                f"{self.label} is undefined, because {' and '.join(map(repr, self.columns))} is "
                "constant in the rows that are used. Leave it out of the formula."
            )
        given = " and ".join(
            f"{name!r} is {values[row]:g}" if is_numeric(values) else f"{name!r} is {values[row]!r}"
            for name, values in self.columns.items()
        )
        return DataError(
            f"{self.label} is infinite or undefined where {given}, in "
            f"{self.rows.locate(row)}. Change the transform, or "
            "correct the value or set it to missing."
        )


def _first_undefined(result: bridge.Evaluated) -> int | None:
    """The first row in which some column is infinite or missing, if there is one."""
    for values in result.columns.values():
        defined = np.isfinite(values) if is_numeric(values) else pd.notna(values)
        if not defined.all():
            return int(defined.argmin())
    return None


def response_values(
    source: Source, tables: dict[str, Rows], warnings: dict[str, str]
) -> FloatArray:
    """The response, as one column of numbers. What the user should know is added to `warnings`."""
    evaluator = _FactorEvaluator(source, tables, warnings)
    result, _ = evaluator.learn()
    label = source.expression.label
    if len(result.columns) != 1:
        raise FormulaError(
            f"The response {label} has {len(result.columns)} columns, and must have one. "
            "Fit a model for each."
        )
    (values,) = result.columns.values()
    if result.declared_categorical or not is_numeric(values):
        example = as_levels(values)[1][-1]
        inner = source.expression.code if source.expression.is_column else "y"
        raise FormulaError(
            f"The response {label} is categorical, and must be numbers or booleans. For a binary "
            f"outcome write I({inner} == {example!r}) ~ ..., with family='binomial'."
            + score_advice(evaluator.columns)
        )
    return np.asarray(values, dtype=float)


def code_factor(
    source: Source,
    tables: dict[str, Rows],
    warnings: dict[str, str],
    learnt: dict[str, Any] | None = None,
) -> CodedFactor:
    """Evaluate a covariate on the used rows of its table, and code it as numbers.

    Parameters
    ----------
    source
        The factor's expression, and where its names are found.
    tables
        The used rows of each table, by the table's name.
    warnings
        What the user should know is added to this, under the factor's label.
    learnt
        What its transforms have learnt elsewhere, and are not to learn from these rows.
    """
    evaluator = _FactorEvaluator(source, tables, warnings)
    evaluator.state = copy.deepcopy(learnt or {})
    result, row_by_row = evaluator.learn()
    label = source.expression.label
    state = evaluator.state
    arguments = evaluator.arguments()
    if not result.declared_categorical and all(map(is_numeric, result.columns.values())):
        columns = [np.asarray(values, dtype=float) for values in result.columns.values()]
        full = {label + suffix: i for i, suffix in enumerate(result.columns)}
        reduced = {name: i for name, i in full.items() if name != f"{label}{result.redundant}"}
        if not columns:
            raise FormulaError(f"{label} gives no column. Raise its degree, or leave it out.")
        spans = result.spans_intercept
        coded = CodedFactor(source, columns, full, reduced, spans, state, row_by_row)
        return _summarizable(replace(coded, categories=evaluator.categories, arguments=arguments))
    if len(result.columns) != 1 or next(iter(result.columns.values())).dtype.kind == "c":
        raise FormulaError(f"{label} must give real numbers, or one column of categories.")
    codes, levels = as_levels(*result.columns.values())
    columns, full, reduced = _contrasts(label, result, levels)
    spans = result.spans_intercept or not result.declared_categorical
    if source.is_asynchronous and not arguments:
        arguments = (Argument(label, codes.astype(float), is_number=False),)
    coded = CodedFactor(source, columns, full, reduced, spans, state, row_by_row, levels, codes)
    return _summarizable(replace(coded, categories=evaluator.categories, arguments=arguments))


def _summarizable(factor: CodedFactor) -> CodedFactor:
    """Keep to the reduced coding inside within() or slope(), where the full one adds up to 0."""
    if factor.spans_intercept and factor.source.lag.kind in ("within", "slope"):
        return replace(factor, full=factor.reduced, spans_intercept=False)
    return factor


def _contrasts(
    label: str, result: bridge.Evaluated, levels: list[Any]
) -> tuple[list[FloatArray], dict[str, int], dict[str, int]]:
    """Code a categorical factor both in full, and reduced to contrasts beside an intercept.

    Returns
    -------
    The distinct columns, each with a value for every level. Then, for the full and for the reduced
    coding, the position of each named column among them.
    """
    if len(levels) > MAX_DESIGN_COLUMNS:
        raise too_many_columns(
            f"{label} has {len(levels):,} levels", "Merge levels, or use it as a number."
        )
    if len(levels) == 1:
        raise DataError(
            f"{label} is constant: it is {levels[0]!r} in every row that is used. "
            "Leave it out of the formula."
        )
    if len(set(map(str, levels))) < len(levels):
        raise DataError(
            f"Two levels of {label} would get one name, as the number 1 and the text '1' do. "
            "Give the column one type."
        )
    distinct: dict[bytes, int] = {}
    codings = []
    for reduced in (False, True):
        try:
            columns = bridge.contrast_columns(result, levels, reduced)
        except VcasyncError:
            raise
        except Exception as error:
            raise FormulaError(
                f"The contrasts of {label} do not fit the levels that have rows, {levels}: {error}"
            ) from error
        coding = {}
        for suffix, column in columns.items():  # treatment contrasts share their indicators
            coding[label + suffix] = distinct.setdefault(column.tobytes(), len(distinct))
        codings.append(coding)
    full_coding, reduced_coding = codings
    return [np.frombuffer(column) for column in distinct], full_coding, reduced_coding
