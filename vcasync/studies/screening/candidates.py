"""Fitting and testing one candidate column."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.data.container import LongitudinalData, from_tables, tables_of
from vcasync.data.tables import Tables
from vcasync.errors import DataError, warn
from vcasync.estimates.effects import smooth_test
from vcasync.formula import sides
from vcasync.model.model import VaryingCoefficientModel, share_cache
from vcasync.results.curves import fitted
from vcasync.results.results import VaryingCoefficientResults
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.cache import StepCache
from vcasync.support.warning_filters import collecting_warnings

TESTS = ("zero", "constant", "linear")
SLOT = "{}"
# Each candidate is fitted under this one name, so its own name needs no quoting, and the terms of
# all the fits are named alike.
STAND_IN = "_screened_column_"

_QUOTED_NAME = re.compile(r"""`([^`]*)`|Q\(\s*["']([^"']*)["']""")
# A name that is neither a function's, as in log(x), nor an argument's, as in df=3.
_BARE_NAME = re.compile(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*[(=])")


@dataclass(frozen=True)
class Candidate:
    """A column's name, and its values in each table that has it."""

    name: str
    values: Mapping[str, "pd.Series[Any]"]


@dataclass(frozen=True)
class ColumnFit:
    """What a screen keeps of one candidate's fit.

    Terms are named with ``{}`` in place of the column, so that all candidates share their names. A
    fit that failed has the error's message in `failure`, and no estimates.
    """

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
    if any(column in match for match in _QUOTED_NAME.findall(formula)):
        return True
    without_quoted_names = _QUOTED_NAME.sub(" ", formula)
    return column in _BARE_NAME.findall(without_quoted_names)


def screens_response(formula: str) -> bool:
    """Whether the candidates take the place of the response, and not of a covariate."""
    return SLOT in sides(formula)[0]


def split_candidates(
    data: LongitudinalData, columns: Iterable[str], formula: str, others: Iterable[object]
) -> tuple[Tables, list[Candidate]]:
    """Take the candidates out of the tables, so that a worker is sent only the one that it fits.

    A candidate also stays in its table if it is an id or a time, if `formula` names it, or if it is
    among `others`, the columns that the model reads outside its formula.
    """
    tables = tables_of(data)
    needed = set(others)
    for table in tables.every:
        needed |= {table.id_column, table.time_column}

    candidates = []
    unneeded = []
    for name in columns:
        values = {table.name: table.frame[name] for table in tables.every if name in table.frame}
        candidates.append(Candidate(name, values))
        if name not in needed and not _is_named(name, formula):
            unneeded.append(name)
    shared = tables.mapped(
        lambda table: replace(table, frame=table.frame.drop(columns=unneeded, errors="ignore"))
    )
    return shared, candidates


@dataclass(frozen=True, eq=False)
class Fitter:
    """The model, the options and the calibration that all candidates share."""

    formula: str  # with `STAND_IN`
    tables: Tables
    model_options: Mapping[str, Any]
    fit_options: Mapping[str, Any]
    cache: StepCache = field(default_factory=StepCache)

    def __call__(self, candidate: Candidate) -> ColumnFit:
        with collecting_warnings() as issued:
            try:
                model = VaryingCoefficientModel(
                    self.formula, self._data_with(candidate), **self.model_options
                )
                share_cache(model, self.cache)
                fit = _column_fit(model.fit(**self.fit_options, progress=False))
            except (ValueError, ArithmeticError) as error:
                fit = ColumnFit(failure=str(error) or type(error).__name__)
        # The user knows the column by its own name.
        failure = fit.failure.replace(STAND_IN, candidate.name)
        warnings = tuple(message.replace(STAND_IN, candidate.name) for message in issued)
        return replace(fit, failure=failure, warnings=warnings)

    def _data_with(self, candidate: Candidate) -> LongitudinalData:
        """The shared tables, with the candidate added under the name `STAND_IN`."""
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


def _with_slot(name: str) -> str:
    """A term's name as a screen reports it, with ``{}`` for the column."""
    return name.replace(STAND_IN, SLOT)


def _column_fit(results: VaryingCoefficientResults) -> ColumnFit:
    """Reduce a result to its estimates and tests, which are small enough to send back."""
    fit = fitted(results)
    caution = fit.few_events_caution([*fit.names.curves, *fit.names.smooths])
    if caution:
        warn(caution)
    curves = {}
    tests = {}
    params = {}
    extrapolated = fit.estimate.is_extrapolated(fit.estimate.time)
    for j, name in enumerate(fit.names.curves):
        curve = fit.curve(name)
        curves[_with_slot(name)] = np.where(
            extrapolated[:, [j]], np.nan, np.column_stack([curve.estimate, curve.se])
        )
        tests[_with_slot(name)] = np.array(
            [
                fit.shape_test([name], shape) if fit.is_testable(name, shape) else (np.nan, np.nan)
                for shape in TESTS
            ]
        )
    for label in fit.names.smooths:
        tests[_with_slot(label)] = np.array([smooth_test(fit, label, shape) for shape in TESTS])
    if fit.names.plain_constants:
        constants = np.column_stack([results.params, results.bse, results.pvalues])
        params = dict(zip(map(_with_slot, fit.names.plain_constants), constants, strict=True))
    return ColumnFit(
        time=fit.estimate.time,
        segment=fit.estimate.segment,
        curves=curves,
        tests=tests,
        params=params,
        labels={
            _with_slot(name): _with_slot(label)
            for label, names in fit.names.groups.items()
            for name in names
        },
        n_boot=fit.n_draws,
        n_subjects=results.n_subjects,
        nobs=results.nobs,
    )
