"""From a formula and tables to the arrays that estimators take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from vcasync.core.design import ABSENT, Clock, Design
from vcasync.core.lag import NO_LAG, Lag
from vcasync.core.timeline import Timeline
from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError, FormulaError, one_of
from vcasync.formula.collinearity import check_copies_across_clocks, refuse_degenerate_columns
from vcasync.formula.context import variable_names
from vcasync.formula.encoding import write_encoding
from vcasync.formula.factors import CodedFactor, code_factor, response_values
from vcasync.formula.lag_argument import refuse_unreachable_lags
from vcasync.formula.layout import DesignColumn, FactorColumn, lay_out
from vcasync.formula.parser import parse
from vcasync.formula.rows import Rows, select_rows
from vcasync.formula.sources import Locator, Source
from vcasync.formula.terms import Formula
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


def build_design(
    formula: str,
    data: LongitudinalData,
    *,
    weights: str | None,
    offset: str | None,
    missing: str,
    context: Mapping[str, Any],
    every_clock: bool,
) -> ModelFrame:
    """Evaluate `formula` on each table's own rows.

    With `every_clock`, a subject who is missing from a used clock is left out; otherwise their
    response rows stay. Transforms and levels are learnt on the rows that are left.
    """
    one_of("missing", missing, ("drop", "raise"), DataError)
    parsed = parse(formula)
    options = {name for name in (weights, offset) if isinstance(name, str)}
    tables = tables_of(data, variable_names(formula, context) | options)
    locator = Locator(tables, context)
    response = locator.response(parsed.response)
    sources = locator.covariates(parsed.factors)
    if weights is not None:
        locator.option("weights", weights, tables.baseline, "the baseline table")
    if offset is not None:
        locator.option("offset", offset, tables.sync, "the response's table")
    needs = _needs(tables, [response, *sources], weights, offset)
    selection = select_rows(
        tables, needs, weights=weights, missing=missing, every_clock=every_clock
    )
    rows, visits = selection.rows, selection.rows[tables.sync.name]

    values = response_values(response, rows, locator.warnings)
    coded = [code_factor(source, rows, locator.warnings) for source in sources]
    columns = lay_out(parsed, coded)
    made = [_clock(visits, NO_LAG, True, columns, coded)]
    for name in (name for name in rows if name in tables.clocks):
        lags = dict.fromkeys(source.lag for source in sources if source.table.name == name)
        made += [_clock(rows[name], lag, False, columns, coded) for lag in lags]
    clocks, factors = zip(*made, strict=True)
    design = Design(
        n_subjects=selection.n_subjects,
        clocks=clocks,
        response=values,
        names=tuple(column.name for column in columns),
        varying=np.array([column.term.varying for column in columns]),
        factors=np.array(factors, dtype=np.intp),
        weights=None if weights is None else _option(rows["baseline"], weights)[visits.subject],
        offset=None if offset is None else _option(visits, offset),
    )
    refuse_unreachable_lags(design, tables.time_scale)
    refuse_degenerate_columns(design, parsed.response.label)
    refusal, copies = check_copies_across_clocks(design, parsed.response.label)
    read = _needs(tables, sources, None, offset)
    typical = {name: rows[table.name].columns[name] for table, names in read for name in names}
    typical[str(tables.sync.time_column)] = visits.time
    return ModelFrame(
        design=design,
        response=parsed.response.written,
        terms=_describe_terms(parsed, columns, coded),
        usage=selection.usage,
        copied=refusal,
        encoding=write_encoding(coded, columns, tables_of(data), offset, read)
        | {"typical": {name: summarize(column) for name, column in typical.items()}},
        response_rows=visits.index,
        n_incomplete=selection.n_incomplete,
        warnings=(*locator.warnings.values(), *copies),
        lags=_describe_lags(columns, sources),
    )


def _needs(
    tables: Tables, sources: Sequence[Source], weights: str | None, offset: str | None
) -> list[tuple[Table, list[str]]]:
    """The used tables, with the columns to read from each."""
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
    values = numbers(rows.columns[name], name, "Weights and offsets")
    rows.require_finite(values, name)
    return values


def _clock(
    rows: Rows,
    lag: Lag,
    is_response: bool,
    columns: Sequence[DesignColumn],
    coded: Sequence[CodedFactor],
) -> tuple[Clock, list[int]]:
    """One table's distinct products of parts at one lag, and which of them each column takes."""
    names = {rows.table.name, "baseline"} if is_response else {rows.table.name}
    products: dict[frozenset[tuple[int, int]], tuple[int, list[FactorColumn]]] = {}
    taken = []
    for column in columns:
        parts = [
            p for p in column.parts if coded[p.factor].source.table.name in names and p.lag == lag
        ]
        key = frozenset((part.factor, part.column) for part in parts)
        taken.append(products.setdefault(key, (len(products), parts))[0] if parts else ABSENT)
    require_memory(8 * len(products) * len(rows.index), "The design", "Use fewer columns.")
    labels = tuple(":".join(part.label for part in parts) for _, parts in products.values())
    made = (_product(parts, labels[i], rows, coded) for i, parts in products.values())
    if len(products) == 1:
        values = np.require(next(made), requirements=["C", "W"])[None]  # mostly spares a copy
    else:
        values = np.empty((len(products), len(rows.index)))
        for row, product in zip(values, made, strict=True):
            row[:] = product
    return Clock(rows.table.name, Timeline(rows.subject, rows.time), values, labels, lag), taken


def _product(
    parts: list[FactorColumn], label: str, rows: Rows, coded: Sequence[CodedFactor]
) -> FloatArray:
    def on_rows(part: FactorColumn) -> FloatArray:
        factor = coded[part.factor]
        column = factor.column(part.column)
        return column if factor.source.table is rows.table else column[rows.subject]

    with np.errstate(over="ignore", invalid="ignore"):
        product: FloatArray = reduce(np.multiply, map(on_rows, parts))
    if len(parts) > 1:
        rows.require_finite(product, label)
    return product


def _describe_terms(
    formula: Formula, columns: Sequence[DesignColumn], coded: Sequence[CodedFactor]
) -> list[dict[str, Any]]:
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
    return terms


def _describe_lags(
    columns: Sequence[DesignColumn], sources: Sequence[Source]
) -> list[dict[str, Any]]:
    """The columns that differ in their lag alone, in sets. One with two lags is in none."""
    elsewhere = {i for i, s in enumerate(sources) if s.table.name not in ("sync", "baseline")}
    found: dict[tuple[str, ...], dict[Lag, DesignColumn]] = {}
    for column in columns:
        if len(lags := {p.lag for p in column.parts if p.factor in elsewhere}) == 1:
            found.setdefault(tuple(sorted(p.label for p in column.parts)), {})[lags.pop()] = column
    described = []
    for by_lag in (by_lag for by_lag in found.values() if set(by_lag) != {NO_LAG}):
        parts = by_lag[min(by_lag)].parts
        described.append(
            {
                "label": ":".join(part.label for part in parts),
                "reads": [name for part in parts for name in sources[part.factor].columns],
                "columns": [by_lag[lag].name for lag in sorted(by_lag)],
                "lags": [lag.ends for lag in sorted(by_lag)],
            }
        )
    return described
