"""Fitting and testing one candidate column."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, from_tables, tables_of
from vcasync.data.tables import Tables
from vcasync.errors import DataError
from vcasync.model.model import VaryingCoefficientModel
from vcasync.results.curves import fitted
from vcasync.results.results import VaryingCoefficientResults
from vcasync.studies.parallel import collecting_warnings
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.memory import remembering

TESTS = ("zero", "constant", "linear")
SLOT = "{}"
# Each candidate is fitted under this one name, so its own name needs no quoting, and the terms of
# all the fits are named alike.
STAND_IN = "_screened_column_"


@dataclass(frozen=True)
class Candidate:
    """A column's name, and its values in each table that has it."""

    name: str
    values: Mapping[str, "pd.Series[Any]"]


@dataclass(frozen=True)
class ColumnFit:
    """What is kept of a candidate's fit, with its terms named by `SLOT`."""

    failure: str = ""
    warnings: tuple[str, ...] = ()
    time: FloatArray = field(default_factory=lambda: np.empty(0))
    segment: IntArray = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    curves: Mapping[str, FloatArray] = field(default_factory=dict)  # (time; estimate, se)
    tests: Mapping[str, FloatArray] = field(default_factory=dict)  # (test; statistic, pvalue)
    params: Mapping[str, FloatArray] = field(default_factory=dict)  # (estimate, se, pvalue)
    labels: Mapping[str, str] = field(default_factory=dict)  # coefficient -> its formula's term
    n_boot: int = 0
    n_subjects: int = 0
    nobs: int = 0


def _is_named(column: str, formula: str) -> bool:
    """Whether the formula reads that column, by a bare or a quoted name."""
    if column not in formula:
        return False
    quoted = r"""`([^`]*)`|Q\(\s*["']([^"']*)["']"""
    bare = re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*[(=])", re.sub(quoted, " ", formula))
    return column in bare or any(column in pair for pair in re.findall(quoted, formula))


def split(
    data: LongitudinalData, columns: Iterable[str], formula: str, others: Iterable[object]
) -> tuple[Tables, list[Candidate]]:
    """The tables without the candidates, and each candidate apart, so that tasks stay small.

    `others` are columns that the model reads outside its formula.
    """
    tables = tables_of(data).every
    candidates = [
        Candidate(name, {table.name: table.frame[name] for table in tables if name in table.frame})
        for name in columns
    ]
    needed = {*others, *(key for table in tables for key in (table.id_column, table.time_column))}
    spare = [c.name for c in candidates if c.name not in needed and not _is_named(c.name, formula)]
    rest = tables_of(data).mapped(
        lambda table: replace(table, frame=table.frame.drop(columns=spare, errors="ignore"))
    )
    return rest, candidates


@dataclass(frozen=True, eq=False)
class Fitter:
    """The model, the options and the calibration that all candidates share."""

    formula: str  # with `STAND_IN`
    tables: Tables
    model_options: Mapping[str, Any]
    fit_options: Mapping[str, Any]

    def __call__(self, candidate: Candidate) -> ColumnFit:
        with collecting_warnings() as issued, remembering(self):
            try:
                model = VaryingCoefficientModel(
                    self.formula, self._data_with(candidate), **self.model_options
                )
                fit = _kept(model.fit(**self.fit_options, progress=False))
            except (ValueError, ArithmeticError) as error:
                fit = ColumnFit(failure=str(error) or type(error).__name__)
        failure, *warnings = (t.replace(STAND_IN, candidate.name) for t in (fit.failure, *issued))
        return replace(fit, failure=failure, warnings=tuple(warnings))

    def _data_with(self, candidate: Candidate) -> LongitudinalData:
        if not candidate.values:
            raise DataError(f"No table has a column {candidate.name!r}.")
        if _is_named(candidate.name, self.formula):
            raise DataError(
                f"{candidate.name!r} is in the formula already. Leave it out of the columns."
            )
        frames = {table.name: table.frame for table in self.tables.every}
        for name, values in candidate.values.items():
            frames[name] = frames[name].assign(**{STAND_IN: values})
        tables = self.tables.mapped(lambda table: replace(table, frame=frames[table.name]))
        return from_tables(tables)


def _slotted(name: str) -> str:
    return name.replace(STAND_IN, SLOT)


def _kept(results: VaryingCoefficientResults) -> ColumnFit:
    fit, curves, tests, params = fitted(results), {}, {}, {}
    for name in fit.names.curves:
        curve = fit.curve(name)
        curves[_slotted(name)] = np.column_stack([curve.estimate, curve.se])
        tests[_slotted(name)] = np.array(
            [
                fit.shape_test([name], shape) if fit.is_testable(name, shape) else (np.nan, np.nan)
                for shape in TESTS
            ]
        )
    if names := fit.names.constants:
        constants = np.column_stack([results.params, results.bse, results.pvalues])
        params = dict(zip(map(_slotted, names), constants, strict=True))
    arrays = fit.dataset.variables
    return ColumnFit(
        time=arrays["time"].values,
        segment=arrays["segment"].values,
        curves=curves,
        tests=tests,
        params=params,
        labels={
            _slotted(name): _slotted(label)
            for label, names in fit.names.groups.items()
            for name in names
        },
        n_boot=fit.n_draws,
        n_subjects=results.n_subjects,
        nobs=results.nobs,
    )
