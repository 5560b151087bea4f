"""Which table each name in a formula is read from.

A name is a column of the response's table, of the baseline table or, inside async(), of a table on
another clock. Otherwise it is a transform, or something of the caller's own. When a name is in the
wrong place, the error here says where it is and what to write.
"""

import ast
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from vcasync.core.lag import NO_LAG, Lag
from vcasync.data.tables import Table, Tables
from vcasync.errors import FormulaError
from vcasync.formula import r_habits
from vcasync.formula.context import is_callers, is_stock_name, may_be_column
from vcasync.formula.expression import SUMMARIES, Expression, Reference, nested_summary, quote
from vcasync.formula.terms import Factor
from vcasync.support.interface import on_command_line
from vcasync.support.wording import first_few, nearest

Home = Literal["own", "time", "baseline"]
_MOST_CHOICES = 12  # that an error lists; a longer list ends in dots


@dataclass(frozen=True)
class Source:
    """Where a factor is evaluated, and what its names mean there."""

    expression: Expression
    written: str
    table: Table  # the baseline table, if it has all of the columns
    columns: dict[str, Home]  # in that table, that table's time, or in the baseline table
    callers: dict[str, Any]  # alias -> the caller's function or value
    lag: Lag = NO_LAG

    @property
    def is_asynchronous(self) -> bool:
        return self.table.name not in ("sync", "baseline")


def describe(table: Table) -> str:
    """A table's name, for a sentence."""
    if table.name == "sync":
        return "the response's table"
    if table.name in ("baseline", "asynchronous"):
        return f"the {table.name} table"
    return f"the table {table.name!r}"


def suggestion(name: str, choices: Iterable[Any]) -> str:
    """A question that offers the nearest of `choices`, or else a list of some."""
    names = list(dict.fromkeys(map(str, choices)))
    near = nearest(name, names)
    if near:
        return f"Did you mean {quote(near)}?"
    choices_shown = f"The choices are {first_few(map(quote, names), _MOST_CHOICES)}"
    return choices_shown if len(names) > _MOST_CHOICES else f"{choices_shown}."


def _has(table: Table | None, name: str) -> bool:
    return table is not None and name in table.frame.columns


def _with_clocks(tables: Tables, groups: list[list[str]]) -> str:
    """The end of a sentence: the code that puts each group of columns on a clock."""
    if tables.from_files:
        return (
            ", by naming the file again as an asynchronous one: from_files(path, path), or --async."
        )
    sync = tables.sync
    clocks = ["**data.asynchronous"] if tables.clocks else []
    keys = {table.name: (table.id_column, table.time_column) for table in tables.every}
    for group in groups:
        name = group[0]
        while name in (*keys, "baseline"):
            name += "_"
        keys[name] = keys[sync.name]
        clocks.append(f"{name!r}: data.sync[{[*keys[name], *group]}]")
    arguments = ["data.sync", f"{{{', '.join(clocks)}}}"]
    if tables.baseline is not None:
        arguments.append("data.baseline")
    for i, option in enumerate(("id", "time")):
        columns = {table: key[i] for table, key in keys.items() if key[i] is not None}
        if set(columns.values()) != {option}:
            is_shared = len(set(columns.values())) == 1
            arguments.append(f"{option}={columns[sync.name] if is_shared else columns!r}")
    if tables.time_scale.unit:
        arguments.append(f"time_unit={tables.time_scale.unit!r}")
    return f":\n    data = vc.LongitudinalData({', '.join(arguments)})"


def _summary_of_baseline(factor: Factor) -> FormulaError:
    value = f"{factor.written} itself" if factor.lag.kind == "between" else "0"
    return FormulaError(
        f"{factor.written} is in the baseline table, and has one value for each subject, so "
        f"{factor.marked} would be {value}. Write {factor.written} alone."
    )


def refuse_summaries_of_response(response: Source, covariates: Sequence[Source]) -> None:
    """Refuse between(y) or within(y) as a covariate of y: each row's own response is part of it."""
    for source in covariates:
        is_of_response = source.table is response.table and source.columns == response.columns
        if source.lag.is_summary and is_of_response:
            raise FormulaError(
                f"{source.lag.name(source.expression.label)} is made from the response itself, "
                "which would then explain itself. Leave it out: standard errors already allow for "
                "each subject's own level."
            )


class Locator:
    """Finds the sources of a formula's factors, and keeps what the user should be told."""

    def __init__(self, tables: Tables, context: Mapping[str, Any]) -> None:
        self.tables = tables
        self.context = context
        self.warnings: dict[str, str] = {}

    def covariates(self, factors: Sequence[Factor]) -> list[Source]:
        """The source of each factor of the right-hand side."""
        self._refuse_shared_table([factor for factor in factors if factor.asynchronous])
        return [self._covariate(factor) for factor in factors]

    def _covariate(self, factor: Factor) -> Source:
        names, callers = self._split(factor)
        table = self._other_clock(factor, names) if factor.asynchronous else self.tables.sync
        columns = {name: self._home(factor, name, table) for name in names}
        if table is self.tables.sync:
            for name, home in columns.items():
                if home == "own" and self._prefer_baseline(name):
                    columns[name] = "baseline"
        if self.tables.baseline is not None and set(columns.values()) == {"baseline"}:
            table = self.tables.baseline
            if factor.lag.is_summary:
                raise _summary_of_baseline(factor)
        return Source(factor.expression, factor.written, table, columns, callers, factor.lag)

    def response(self, factor: Factor) -> Source:
        """The source of the response, which must be at the visits of the response's table."""
        names, callers = self._split(factor)
        sync = self.tables.sync
        if not self.tables.has_response:
            raise FormulaError(
                f"The data have no response's table, so {factor.label} cannot be the response. "
                "Give its table first, as in LongitudinalData(visits, ...); or, for the time to an "
                "event, write Surv(end, event) ~ ..."
            )
        for name in names:
            is_covariate = _has(self.tables.baseline, name) and any(_has(sync, n) for n in names)
            if not _has(sync, name) and not is_covariate:
                raise FormulaError(
                    f"The response uses {name!r}, which is in {self._holder(name)}. The response "
                    "must be in the table given as sync, which has a row per response visit."
                )
        columns = {name: self._home(factor, name, sync) for name in names}
        return Source(factor.expression, factor.written, sync, columns, callers)

    def at_baseline(self, factor: Factor) -> Source:
        """The source of an argument of Surv(), which must have one value for each subject."""
        names, callers = self._split(factor)
        baseline = self.tables.baseline
        for name in names:
            if not _has(baseline, name):
                raise FormulaError(
                    f"Surv() uses {name!r}, which is in {self._holder(name)}. It must have one "
                    "value for each subject, in the baseline table: LongitudinalData(None, "
                    "readings, subjects). From rows of (start, stop], give each subject their "
                    "first start, their last stop and its event."
                )
        assert baseline is not None
        columns: dict[str, Home] = dict.fromkeys(names, "baseline")
        return Source(factor.expression, factor.written, baseline, columns, callers)

    def option(self, option: str, name: object, table: Table | None, where: str) -> None:
        """Check that `name`, the value of the option "weights" or "offset", is a column of `table`.

        `where` is what an error calls that table.
        """
        if not isinstance(name, str):
            raise FormulaError(
                f"{option} must be the name of a column of {where}, not {type(name).__name__}."
            )
        if table is not None and _has(table, name):
            self._refuse_id(name, table)
            return
        if self._is_column(name):
            advice = f"It is in {self._holder(name)}; move it."
        elif table is None:
            advice = "Give LongitudinalData a baseline table, with a row per subject."
        else:
            advice = suggestion(name, table.frame.columns)
        raise FormulaError(f"{option}={name!r} is not a column of {where}. {advice}")

    def _is_column(self, name: str) -> bool:
        return any(_has(table, name) for table in self.tables.every)

    def _holder(self, name: str) -> str:
        """The tables that have this column, for a sentence."""
        return " and ".join(describe(table) for table in self.tables.every if _has(table, name))

    def _split(self, factor: Factor) -> tuple[list[str], dict[str, Any]]:
        """The columns that a factor uses, and the caller's objects."""
        names = []
        callers = {}
        references = factor.expression.references
        for node in ast.walk(factor.expression.tree):
            match node:
                case ast.Attribute(value=ast.Name(id=alias), attr=tail) if alias in references:
                    dotted = f"{references[alias].name}.{tail}"
                    if self._is_column(dotted):
                        raise FormulaError(
                            f"Inside a call, a name with a dot needs backticks. In {factor.label}, "
                            f"write {quote(dotted)}."
                        )
        for alias, reference in references.items():
            if may_be_column(reference, self.context) and self._is_column(reference.name):
                names.append(reference.name)
            elif is_callers(reference, self.context):
                callers[alias] = self.context[reference.name]
            elif not is_stock_name(reference):
                raise self._unknown(reference, factor)
        if not names:
            for reference in references.values():
                if reference.role == "value":
                    raise self._unknown(reference, factor)
            raise FormulaError(f"{factor.label} uses no column. For an intercept, write 1.")
        return list(dict.fromkeys(names)), callers

    def _unknown(self, reference: Reference, factor: Factor) -> FormulaError:
        """The error for a name that is neither a column nor defined, with the likeliest fix."""
        name = reference.name
        if r_habits.is_from_r(reference) and not factor.expression.is_column:
            defined = {
                other.name
                for other in factor.expression.references.values()
                if is_callers(other, self.context)
                or (other.role != "function" and self._is_column(other.name))
            }
            advice = r_habits.advice(factor.written, defined)
            if advice:
                return FormulaError(f"{name} is R's, and is not defined here. {advice}")
        if reference.role == "function":
            if name == "offset":
                return FormulaError("An offset is not a term. Pass its column's name as offset=.")
            if name in SUMMARIES:
                return nested_summary(name, factor.expression.label)
            known = [
                *SUMMARIES,
                "tv",
                "async",
                "const",
                "C",
                "I",
                "bs",
                "cr",
                "poly",
                "center",
                "scale",
                "log",
            ]
            in_numpy = isinstance(vars(np).get(name), np.ufunc)
            near = f"np.{name}" if in_numpy else nearest(name, [*known, *self.context])
            if near:
                advice = f"Did you mean {near}()?"
            elif on_command_line():
                advice = "Use formulaic's transforms, or NumPy as np."
            else:
                advice = "Define it, or pass it in context=."
            return FormulaError(f"The formula calls {name}(), which is not defined. {advice}")
        columns = [
            c for table in self.tables.every for c in table.frame.columns if c != table.id_column
        ]
        return FormulaError(f"No table has a column {name!r}. {suggestion(name, columns)}")

    def _refuse_id(self, name: str, table: Table) -> None:
        if name == table.id_column:
            raise FormulaError(
                f"{name!r} is the subject id, which cannot be in the model. Leave it out: "
                "standard errors already allow for repeated visits of a subject."
            )

    def _home(self, factor: Factor, name: str, table: Table) -> Home:
        """Where a factor that is evaluated on `table` finds the column `name`."""
        for holder in (table, self.tables.baseline):
            if holder is not None and _has(holder, name):
                self._refuse_id(name, holder)
                if holder is not table:
                    return "baseline"
                return "time" if name == table.time_column else "own"
        place = describe(table) if factor.asynchronous else "the response's visits"
        if factor.asynchronous or any(
            _has(table, other) and other != name
            for other in factor.expression.names_in(factor.expression.tree)
        ):
            advice = (
                f"One expression cannot mix clocks, as {factor.expression.label} does; "
                "for a product write an interaction, as in x:async(z)."
            )
        else:
            advice = f"Write {replace(factor, asynchronous=True).marked}."
        raise FormulaError(
            f"{name!r} is in {self._holder(name)}, not {'in' if factor.asynchronous else 'at'} "
            f"{place}. {advice}"
        )

    def _refuse_shared_table(self, factors: Sequence[Factor]) -> None:
        """Show how to give a clock to the columns in async() that are blank at some visits."""
        sync = self.tables.sync
        groups: list[list[str]] = []  # the columns of one expression must share their clock
        for factor in factors:
            names = self._split(factor)[0]
            if any(
                name in clock.measured for clock in self.tables.clocks.values() for name in names
            ):
                continue
            names = [name for name in names if name in sync.measured]
            if sync.frame[names].isna().to_numpy().any():
                names += [name for group in groups if set(group) & set(names) for name in group]
                groups = [group for group in groups if not set(group) & set(names)]
                groups.append(list(dict.fromkeys(names)))
        if groups:
            blanks = sync.frame[groups[0]].isna().sum()
            raise FormulaError(
                f"{blanks.idxmax()!r} is in the response's table, not on another clock, and is "
                f"blank in {blanks.max():,} of its {len(sync.frame):,} rows. Outside async(), "
                "those rows are left out. To use them, give it a clock of its own"
                + _with_clocks(self.tables, groups)
            )

    def _other_clock(self, factor: Factor, names: list[str]) -> Table:
        """The table of a factor inside async(), given the columns that it uses."""
        clocks = self.tables.clocks.values()
        # Every clock has a time, so the other columns say which one is meant.
        for name in sorted(names, key=lambda name: any(name == c.time_column for c in clocks)):
            holders = [clock for clock in clocks if _has(clock, name)]
            if holders:
                self._refuse_id(name, holders[0])
            if len(holders) > 1:
                raise FormulaError(
                    f"{name!r} is in {' and '.join(map(describe, holders))}, so {factor.marked} "
                    "could mean either. Rename the column in one of them."
                )
            if holders:
                return holders[0]
        if factor.lag.is_summary and _has(self.tables.baseline, names[0]):
            raise _summary_of_baseline(factor)
        if factor.lag != NO_LAG and _has(self.tables.baseline, names[0]):
            raise FormulaError(
                f"{names[0]!r} is in the baseline table, and has no times to lag. Write "
                f"{factor.written} outside async(), as in {factor.written}:async(z, lag=1)."
            )
        if factor.lag.ends != NO_LAG.ends:
            what = "has a slope" if factor.lag.kind == "slope" else "takes a lag"
            raise FormulaError(
                f"{names[0]!r} is in the response's table, and only a column on another clock "
                f"{what}. Give it a clock of its own" + _with_clocks(self.tables, [names])
            )
        raise FormulaError(
            f"{names[0]!r} is in {self._holder(names[0])}, not on another clock. "
            f"Write {replace(factor, asynchronous=False).marked}, outside async()."
        )

    def _prefer_baseline(self, name: str) -> bool:
        """Whether a column of the response's table only repeats one of the baseline table."""
        sync = self.tables.sync
        baseline = self.tables.baseline
        if baseline is None or not _has(baseline, name):
            return False
        at_visits = sync.frame[name].to_numpy()
        repeated = by_subject(baseline, name, self.tables).to_numpy()[sync.subject]
        seen = pd.notna(at_visits)
        known = pd.notna(repeated)
        both = seen & known
        if (at_visits[both].astype(object) != repeated[both].astype(object)).any():
            self.warnings[name] = (
                f"{name!r} is in the response's table and in the baseline table, with different "
                "values. The response's table was used; to use the other, rename its column."
            )
            return False
        return bool(known[seen].all())


def by_subject(baseline: Table, name: str, tables: Tables) -> "pd.Series[Any]":
    """A baseline column with a row for every subject, missing where the table has none."""
    return baseline.frame[name].set_axis(baseline.subject).reindex(range(len(tables.ids)))
