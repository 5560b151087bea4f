"""From a formula and the data's tables to the design, which is what every estimator takes.

`build_design` is the route through this folder. It parses the formula (`parser`), finds each
name's table (`sources`), chooses the complete cases (`rows`), evaluates each factor (`factors`),
expands terms into columns (`layout`), and keeps what prediction will need (`encoding`).

As in formulaic and patsy, a "factor" is any expression that a term multiplies, such as ``x`` or
``bs(z, df=4)``. It need not be categorical. A "clock" is one table's visit times.
"""

import ast
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from vcasync.core.collinearity import refuse_degenerate_columns
from vcasync.core.copies import check_copies_across_clocks
from vcasync.core.design import ABSENT, Argument, Clock, Design
from vcasync.core.lag import NO_LAG, Lag, subject_means
from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError, FormulaError, one_of
from vcasync.formula import summaries
from vcasync.formula.arguments import shared_arguments
from vcasync.formula.at_risk import AtRisk
from vcasync.formula.clock_layout import write_layout
from vcasync.formula.context import variable_names
from vcasync.formula.encoding import write_encoding, write_subject_rows
from vcasync.formula.expression import parse_expression
from vcasync.formula.factors import CodedFactor, code_factor, response_values
from vcasync.formula.lag_argument import refuse_unreachable_lags
from vcasync.formula.layout import DesignColumn, FactorColumn, lay_out, used_labels
from vcasync.formula.learnt import States
from vcasync.formula.parser import parse
from vcasync.formula.rows import Rows, select_rows
from vcasync.formula.sources import Locator, Source, refuse_summaries_of_response
from vcasync.formula.survival import Surv
from vcasync.formula.terms import Factor, Formula
from vcasync.formula.trials import as_proportions, trials_by_row
from vcasync.formula.typical import summarize
from vcasync.formula.values import numbers
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.limits import require_memory


@dataclass(frozen=True)
class ModelFrame:
    """A design, and what results need to know of how it was made."""

    design: Design
    response: str  # as written
    terms: list[dict[str, Any]]  # JSON; the intercept first, if there is one
    usage: dict[str, Any]  # JSON: subjects and rows given, used and dropped
    encoding: dict[str, Any]  # JSON, for `encode_rows`
    response_rows: IntArray  # each response row's position in the response's table
    n_incomplete: int  # subjects with a response who have no usable row on some other clock
    warnings: tuple[str, ...]
    copied: str = ""  # why only a method that reads strictly earlier values can fit it
    lags: Sequence[dict[str, Any]] = ()  # JSON: the coefficients of whatever has some lag
    # Both are (response row,), and None without trials. The design's response is their ratio.
    scores: FloatArray | None = None
    trials: FloatArray | None = None
    # For Surv(), as JSON: how it was read. Its `response_rows` are then positions among the ids.
    event: dict[str, Any] | None = None
    notes: tuple[str, ...] = ()

    @property
    def observed(self) -> FloatArray:
        """The response on its own scale: (response row,)."""
        return self.design.response if self.scores is None else self.scores

    def subjects_in(self, tables: Tables) -> IntArray:
        """Each response row's subject, as a position among the ids of `tables`."""
        return self.response_rows if self.event else tables.sync.subject[self.response_rows]


def build_design(
    formula: str,
    data: LongitudinalData,
    *,
    weights: str | None,
    offset: str | None,
    missing: str,
    context: Mapping[str, Any],
    every_clock: bool,
    trials: float | str | None = None,
    learnt: States | None = None,
) -> ModelFrame:
    """Evaluate a formula on each table's own rows.

    Transforms and levels are learnt on the rows that the model uses, and on no others.

    Parameters
    ----------
    formula
        The model, such as ``"y ~ tv(x) + async(z)"``.
    data
        The tables.
    weights
        The baseline table's column of sampling weights, if any.
    offset
        The response table's column that holds an offset, if any.
    missing
        "drop" leaves out rows with a missing value, and "raise" refuses them.
    context
        The caller's own functions and values that the formula names.
    every_clock
        Whether to leave out a subject who has no usable row in some table that the formula reads.
        Otherwise that subject's response rows stay.
    trials
        What the response is out of, if anything: a number, or a column of the response's table.
    learnt
        The means and knots that some factors are to use, as imputations of one cohort share them.
    """
    one_of("missing", missing, ("drop", "raise"), DataError)
    parsed = parse(formula, context)
    options = {name for name in (weights, offset, trials) if isinstance(name, str)}
    tables = tables_of(data, variable_names(formula, context) | options)
    locator = Locator(tables, context)
    surv = Surv.of(parsed, context)
    at_risk = None
    if surv is None:
        response = locator.response(parsed.response)
    else:
        at_risk = AtRisk.of(surv, parsed, locator, missing)
        tables = at_risk.tables
        locator = Locator(tables, context)
        response = at_risk.response(parsed.response)
        every_clock = False  # Who has a reading is known only at the end, and must not select.
    sources = locator.covariates(parsed.factors)
    refuse_summaries_of_response(response, sources)
    if weights is not None:
        locator.option("weights", weights, tables.baseline, "the baseline table")
    if offset is not None:
        locator.option("offset", offset, tables.sync, "the response's table")
    needs = _needs(tables, [response, *sources], weights, offset)
    if isinstance(trials, str):
        locator.option("trials", trials, tables.sync, "the response's table")
        needs[0] = (tables.sync, list(dict.fromkeys([*needs[0][1], trials])))
    selection = select_rows(
        tables, needs, weights=weights, missing=missing, every_clock=every_clock
    )
    if at_risk is None:
        values = response_values(response, selection.rows, locator.warnings)
    else:
        selection, pieces, values = at_risk.cut(selection)
    rows = selection.rows
    visits = rows[tables.sync.name]

    states = learnt or {}
    coded = [
        code_factor(source, rows, locator.warnings, states.get(i))
        for i, source in enumerate(sources)
    ]
    columns = lay_out(parsed, coded)
    clocks, factors, members = _clocks(tables, rows, columns, coded)
    design = Design(
        n_subjects=selection.n_subjects,
        clocks=clocks,
        response=values,
        names=tuple(column.name for column in columns),
        varying=np.array([column.term.varying for column in columns]),
        factors=factors,
        weights=None if weights is None else _option(rows["baseline"], weights)[visits.subject],
        offset=None if offset is None else _option(visits, offset),
    )
    if at_risk is not None:
        pieces = replace(pieces, copies=_also_asynchronous(columns, coded, factors[0]))
        design = replace(design, offset=np.log(pieces.exposure), pieces=pieces)
    refuse_unreachable_lags(design, tables.time_scale)
    refuse_degenerate_columns(design, parsed.response.label)
    refusal, copies = check_copies_across_clocks(design, parsed.response.label)
    totals = None
    if trials is not None:
        totals = trials_by_row(trials, values, parsed.response.written, visits, locator.warnings)
        design = as_proportions(design, totals)

    read = _needs(tables, sources, None, offset)
    covariates = {name: rows[table.name].columns[name] for table, names in read for name in names}
    covariates[str(tables.sync.time_column)] = visits.time
    encoding = write_encoding(coded, columns, tables_of(data), offset, read)
    if any(source.lag.is_summary for source in sources):
        covariates |= _summary_values(columns, coded, rows, visits)
        encoding["subject_rows"] = write_subject_rows(visits)
    if len(clocks) > 1:
        encoding["layout"] = write_layout(design, members, visits)
    encoding["typical"] = {name: summarize(column) for name, column in covariates.items()}
    frame = ModelFrame(
        design=design,
        response=parsed.response.written,
        terms=_describe_terms(parsed, columns, coded),
        usage=selection.usage,
        copied=refusal,
        encoding=encoding,
        response_rows=visits.index,
        n_incomplete=selection.n_incomplete,
        warnings=(*locator.warnings.values(), *copies),
        lags=_describe_lags(columns, coded),
        scores=None if totals is None else values,
        trials=totals,
    )
    if at_risk is None:
        return frame
    return replace(
        frame,
        response_rows=tables.sync.subject[visits.index],
        warnings=(*at_risk.warnings(selection), *frame.warnings),
        notes=tuple(at_risk.notes),
        event=at_risk.describe(selection, pieces, values),
    )


def _also_asynchronous(
    columns: Sequence[DesignColumn], coded: Sequence[CodedFactor], first_clock: IntArray
) -> tuple[int, ...]:
    """The factors of the first clock that read a column which is inside async() too.

    `first_clock` is each design column's factor on that clock.
    """

    def own_columns(factor: CodedFactor) -> set[str]:
        return {name for name, home in factor.source.columns.items() if home == "own"}

    inside = {name for one in coded if one.source.is_asynchronous for name in own_columns(one)}
    found = set()
    for column, on_first_clock in zip(columns, first_clock.tolist(), strict=True):
        for factor in (coded[part.factor] for part in column.parts):
            if not factor.source.is_asynchronous and own_columns(factor) & inside:
                found.add(on_first_clock)
    return tuple(sorted(found))


def _needs(
    tables: Tables, sources: Sequence[Source], weights: str | None, offset: str | None
) -> list[tuple[Table, list[str]]]:
    """The tables that are used, each with the columns to read from it.

    They are the columns of `sources`, and those named by `weights` and `offset`.
    """
    names: dict[str, list[str]] = {}
    for source in sources:
        names.setdefault(source.table.name, [])
        for name, home in source.columns.items():
            if home != "time":
                names.setdefault(source.table.name if home == "own" else home, []).append(name)
    for table_name, option in ((tables.sync.name, offset), ("baseline", weights)):
        if option is not None:
            names.setdefault(table_name, []).append(option)
    return [
        (table, list(dict.fromkeys(names[table.name])))
        for table in tables.every
        if table.name in names
    ]


def _option(rows: Rows, name: str) -> FloatArray:
    """The values of the column of weights or offsets, which must be finite numbers."""
    values = numbers(rows.columns[name], name, "Weights and offsets")
    rows.require_finite(values, name)
    return values


def _clocks(
    tables: Tables,
    rows: Mapping[str, Rows],
    columns: Sequence[DesignColumn],
    coded: Sequence[CodedFactor],
) -> tuple[tuple[Clock, ...], IntArray, list[set[int]]]:
    """Share the coded factors out among clocks: `Design.clocks` and `Design.factors`.

    The response's clock comes first, and takes the baseline covariates too. Each other table
    has a clock for every lag at which it is read. A summary has a clock to itself, because a
    product of two summaries is not the summary of the product. The third result gives the
    positions in `coded` of each clock's factors.
    """
    synchronous = {i for i, factor in enumerate(coded) if not factor.source.is_asynchronous}
    made = [_clock(rows[tables.sync.name], NO_LAG, synchronous, columns, coded)]
    by_clock = [synchronous]
    for name, table_rows in rows.items():
        by_lag: dict[tuple[Lag, int | None], set[int]] = {}
        for i, source in enumerate(factor.source for factor in coded):
            if source.is_asynchronous and source.table.name == name:
                apart = i if source.lag.is_summary else None
                by_lag.setdefault((source.lag, apart), set()).add(i)
        for (lag, _), members in by_lag.items():
            made.append(_clock(table_rows, lag, members, columns, coded))
            by_clock.append(members)
    clocks, factors = zip(*made, strict=True)
    return clocks, np.array(factors, dtype=np.intp), by_clock


def _clock(
    rows: Rows,
    lag: Lag,
    members: set[int],
    columns: Sequence[DesignColumn],
    coded: Sequence[CodedFactor],
) -> tuple[Clock, list[int]]:
    """One clock, which holds each distinct product of its factors' columns once.

    Parameters
    ----------
    rows, lag
        The used rows of the clock's table, and the lag at which they are read.
    members
        The positions in `coded` of the factors that belong on this clock.
    columns, coded
        All the design's columns, and all the formula's factors.

    Returns
    -------
    The clock, and for each design column the product that it takes from it, or `ABSENT`.
    """
    positions: dict[frozenset[tuple[int, int]], int] = {}
    products: list[list[FactorColumn]] = []
    taken = []
    for column in columns:
        parts = [part for part in column.parts if part.factor in members]
        key = frozenset((part.factor, part.column) for part in parts)
        if parts and key not in positions:
            positions[key] = len(products)
            products.append(parts)
        taken.append(positions[key] if parts else ABSENT)

    require_memory(8 * len(products) * len(rows.index), "The design", "Use fewer columns.")
    # A summary of a synchronous covariate is computed here, and is then a column like any other.
    labels = tuple(
        ":".join(part.label if part.lag == lag else part.name for part in parts)
        for parts in products
    )
    if len(products) == 1:  # which mostly needs no copy
        only = _product(products[0], labels[0], rows, coded)
        values = np.require(only, requirements=["C", "W"])[None]
    else:
        values = np.empty((len(products), len(rows.index)))
        for i, parts in enumerate(products):
            values[i] = _product(parts, labels[i], rows, coded)
    arguments = tuple(_arguments(parts, coded) for parts in products)
    table = rows.table
    return Clock(table.name, rows.timeline, values, labels, lag, arguments, table.time_error), taken


def _arguments(parts: list[FactorColumn], coded: Sequence[CodedFactor]) -> tuple[Argument, ...]:
    """What a product of some factors' columns is a function of."""
    if len(parts) == 1 or not coded[parts[0].factor].source.is_asynchronous:
        return coded[parts[0].factor].arguments
    of_factors = []
    for part in parts:
        factor = coded[part.factor]
        of_factors.append((Argument(part.label, factor.column(part.column)), *factor.arguments))
    return shared_arguments(of_factors)


def _product(
    parts: list[FactorColumn], label: str, rows: Rows, coded: Sequence[CodedFactor]
) -> FloatArray:
    """The product of some factors' columns on `rows`. An overflow is reported under `label`.

    A baseline factor has one value for each subject, which is repeated at the subject's rows.
    """

    def on_rows(part: FactorColumn) -> FloatArray:
        factor = coded[part.factor]
        column = factor.column(part.column)
        if factor.source.table is not rows.table:
            return column[rows.subject]
        if part.lag.is_summary and not factor.source.is_asynchronous:
            return _about_subject_mean(column, rows.subject, part.lag)
        return column

    with np.errstate(over="ignore", invalid="ignore"):
        product: FloatArray = reduce(np.multiply, map(on_rows, parts))
    if len(parts) > 1:
        rows.require_finite(product, label)
    return product


def _about_subject_mean(values: FloatArray, subject: IntArray, lag: Lag) -> FloatArray:
    """between() or within() of values at the response's rows, as `lag` says."""
    means = subject_means(values, subject)
    return means if lag.kind == "between" else values - means


def _summary_values(
    columns: Sequence[DesignColumn],
    coded: Sequence[CodedFactor],
    rows: Mapping[str, Rows],
    visits: Rows,
) -> dict[str, FloatArray]:
    """Each summary's values at the response's `visits`, by name, from which to take its range.

    One on another clock is interpolated, and is refused if no subject's readings change.
    """
    found = {}
    for i, factor in enumerate(coded):
        lag = factor.source.lag
        if not lag.is_summary:
            continue
        names = {index: lag.name(label) for index, label in used_labels(columns, i).items()}
        values = np.array([factor.column(index) for index in names])
        if factor.source.is_asynchronous:
            readings = rows[factor.source.table.name].timeline
            label = lag.name(factor.source.expression.label)
            summaries.require_change(label, values, readings, visits.timeline, lag)
            values = summaries.interpolated(values, readings, visits.timeline, lag)
        else:
            values = _about_subject_mean(values, visits.subject, lag)
        for name, column in zip(names.values(), values, strict=True):
            found[name] = column[~np.isnan(column)]
    return found


def _describe_terms(
    formula: Formula, columns: Sequence[DesignColumn], coded: Sequence[CodedFactor]
) -> list[dict[str, Any]]:
    """What results need to know of each term, as JSON."""
    by_factor = dict(zip(formula.factors, coded, strict=True))
    terms = []
    for term in formula.terms:
        tables = [by_factor[f].source.table.name for f in term.factors if f.asynchronous]
        names = [column.name for column in columns if column.term is term]
        if not names:
            raise FormulaError(f"{term.label} adds no column to the other terms. Leave it out.")
        terms.append(
            {
                "label": term.label,
                "columns": names,
                "varying": term.varying,
                "asynchronous": bool(tables),
                "tables": list(dict.fromkeys(tables)),
                "factors": [factor.label for factor in term.factors],
                "written": term.written,
                "spans_intercept": all(by_factor[f].spans_intercept for f in term.factors),
            }
        )
        for factor in term.factors:
            if by_factor[factor].roughness:
                terms[-1] |= _describe_smooth(factor, by_factor[factor])
    return terms


def _describe_smooth(factor: Factor, coded: CodedFactor) -> dict[str, Any]:
    """What results need to know of an s() term, besides what they know of any term."""
    # The normalized code is "s(argument)" or "s(argument, k=...)".
    tree = factor.expression.tree
    assert isinstance(tree, ast.Call)
    inside = factor.code.removeprefix("s(").removesuffix(")")
    argument = parse_expression(inside.rpartition(", k=")[0] if tree.keywords else inside)
    is_factor = isinstance(argument.tree, ast.Name | ast.Call)
    line = replace(factor, written=argument.code if is_factor else f"I({argument.code})")
    return {"roughness": coded.roughness, "argument": argument.label, "as_line": line.marked}


def _describe_lags(
    columns: Sequence[DesignColumn], coded: Sequence[CodedFactor]
) -> list[dict[str, Any]]:
    """The sets of design columns that differ in their lag alone, as JSON.

    A column that multiplies factors at two different lags is in no set, and nor is a summary
    of an asynchronous covariate, or a column of s().
    """
    sources = [factor.source for factor in coded]
    sets: dict[tuple[str, ...], dict[Lag, DesignColumn]] = {}
    for column in columns:
        lags = {part.lag for part in column.parts if sources[part.factor].is_asynchronous}
        is_smooth = any(coded[part.factor].roughness for part in column.parts)
        if len(lags) == 1 and not is_smooth and not any(lag.is_summary for lag in lags):
            labels = tuple(sorted(map(_without_lag, column.parts)))
            sets.setdefault(labels, {})[lags.pop()] = column

    described = []
    for by_lag in sets.values():
        in_order = sorted(by_lag)
        if in_order == [NO_LAG]:
            continue
        parts = by_lag[in_order[0]].parts
        described.append(
            {
                "label": ":".join(map(_without_lag, parts)),
                "reads": [name for part in parts for name in sources[part.factor].columns],
                "columns": [by_lag[lag].name for lag in in_order],
                "lags": [lag.ends for lag in in_order],
            }
        )
    return described


def _without_lag(part: FactorColumn) -> str:
    return part.name if part.lag.is_summary else part.label
