"""From the `visit_weights` argument to a weight for each of a design's rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from vcasync.core.design import Design
from vcasync.core.timeline import Timeline
from vcasync.data.container import LongitudinalData, from_tables, tables_of
from vcasync.data.tables import Table, Tables
from vcasync.errors import DataError, EstimationError, VcasyncError
from vcasync.formula import ModelFrame, sides, variable_names
from vcasync.formula.sources import Locator
from vcasync.inference.units import SUBJECTS, Units
from vcasync.support.arrays import BoolArray, FloatArray, IntArray
from vcasync.support.wording import counted, number
from vcasync.visits.estimation import fit_weight_model
from vcasync.visits.history import HistoryFormula
from vcasync.visits.weight_models import (
    InverseDropout,
    InverseIntensity,
    Weighting,
    WeightModel,
)

Source: TypeAlias = str | InverseIntensity | InverseDropout
VisitWeightsLike: TypeAlias = Source | Sequence[Source] | None

_EXTREME = 20  # times the mean weight
_FEW_EFFECTIVE = 1 / 3  # of the rows


def sources_of(given: Any) -> list[Source]:
    """The `visit_weights` argument, checked, as a list."""
    if given is None:
        return []
    sources = list(given) if isinstance(given, list | tuple) else [given]
    n_intensities = sum(isinstance(source, InverseIntensity) for source in sources)
    for i, source in enumerate(sources):
        if not isinstance(source, str | WeightModel):
            raise VcasyncError(
                "visit_weights takes the name of a column of the response's table, a "
                "vc.InverseIntensity, a vc.InverseDropout, or a list of them; not "
                f"{type(source).__name__}."
            )
        if source in sources[:i] or n_intensities > 1:
            raise VcasyncError(
                "Visit weights multiply, so a source given twice, or two models of the visits' "
                "intensity, would correct twice over. Keep one."
            )
    return sources


def source_columns(source: Source, context: Mapping[str, Any]) -> list[str]:
    """The names in a source that could be columns."""
    if isinstance(source, str):
        return [source]
    arguments = [value for name, value in vars(source).items() if name != "formula"]
    named = [value for value in arguments if isinstance(value, str)]
    return [*HistoryFormula.parse(source.formula).columns(context), *named]


def _where(tables: Tables, row: int) -> str:
    """A row of the response's table, as an error names it."""
    sync = tables.sync
    label = sync.labels(np.array([row]))[0]
    return f"row {label} (subject {tables.ids[sync.subject[row]]}, time {sync.time[row]:g})"


def _column(tables: Tables, name: str, seen: BoolArray) -> Weighting:
    """The weights in the column `name`, at the rows whose response was `seen`."""
    Locator(tables, {}).option("visit_weights", name, tables.sync, "the response's table")
    column = tables.sync.frame[name]
    if column.dtype.kind not in "ifb":
        raise DataError(f"Visit weights must be numbers, but {name!r} is not numeric. Convert it.")
    weights = column.to_numpy(float)
    is_valid = np.isfinite(weights) & (weights >= 0)
    bad = np.flatnonzero(seen & ~is_valid)
    if len(bad):
        value = "missing" if np.isnan(weights[bad[0]]) else f"{weights[bad[0]]:g}"
        raise DataError(
            f"Visit weights must be finite and not negative, but {name!r} is {value} in "
            f"{_where(tables, bad[0])}. Correct it, or set it to 0 to leave the row out."
        )
    return Weighting(weights[seen], {}, {"kind": "column", "formula": name}, [])


def _modelled(
    model: WeightModel, tables: Tables, seen: BoolArray, context: Mapping[str, Any], units: Units
) -> Weighting:
    """A model's weights at the rows whose response was `seen`. Its messages start with its name."""
    visits = Timeline(tables.sync.subject[seen], tables.sync.time[seen])
    name = f"{type(model).__name__}({model.formula!r})"
    try:
        found = fit_weight_model(model, tables, visits, context, units)
    except VcasyncError as error:
        raise type(error)(f"{name}: {error}") from error
    return found._replace(warnings=[f"{name}: {text}" for text in found.warnings])


def _without(table: Table, rows: BoolArray, reason: str) -> Table:
    """The table without `rows`, which are counted as dropped for `reason`."""
    return replace(
        table,
        frame=table.frame[~rows].reset_index(drop=True),
        subject=table.subject[~rows],
        time=table.time[~rows],
        source_row=table.source_row[~rows],
        dropped={**table.dropped, reason: int(rows.sum())},
    )


@dataclass(frozen=True)
class VisitWeights:
    """The product of every source's weights."""

    given: Sequence[Source]
    data: LongitudinalData  # without the response rows whose weight is zero
    weights: FloatArray  # (row of its response's table,); NaN where there is none
    sources: Sequence[Weighting]

    @classmethod
    def fit(
        cls,
        sources: Sequence[Source],
        data: LongitudinalData,
        formula: str,
        context_of: Callable[[str], Mapping[str, Any]],
        units: Units = SUBJECTS,
    ) -> "VisitWeights":
        """Fit or read each source, and multiply their weights.

        Parameters
        ----------
        sources
            The columns and weight models that the user gave.
        data
            The cohort.
        formula
            The regression's formula. A visit is a row in which its response was measured.
        context_of
            Gives the user's functions and values that a formula names.
        units
            The units of independence among all of the cohort's subjects, for the models' errors.
        """
        response = variable_names(f"{sides(formula)[0]} ~ 1")
        contexts: dict[Source, Mapping[str, Any]] = {}
        names = set(response)
        for source in sources:
            contexts[source] = {}
            if not isinstance(source, str):
                contexts[source] = context_of(HistoryFormula.parse(source.formula).formula)
            names.update(source_columns(source, contexts[source]))
        tables = tables_of(data, names)
        frame = tables.sync.frame
        response_columns = [name for name in response if name in frame]
        seen = frame[response_columns].notna().all(axis=1).to_numpy()
        parts = [
            _column(tables, source, seen)
            if isinstance(source, str)
            else _modelled(source, tables, seen, contexts[source], units)
            for source in sources
        ]
        weights = np.full(len(seen), np.nan)
        weights[seen] = np.prod([part.weights for part in parts], axis=0)
        if np.isinf(weights).any():
            raise EstimationError(
                f"The visit weight of {_where(tables, int(np.isinf(weights).argmax()))} is "
                "infinite: the weight model gives that visit no chance. Look for a wild value in "
                "that subject's history, or set a `cap`."
            )
        zero = weights == 0
        if zero.any():
            tables = tables_of(data)
            sync = _without(tables.sync, zero, "zero visit weight")
            data = from_tables(replace(tables, sync=sync))
        return cls(sources, data, weights[~zero], parts)

    def at(self, rows: IntArray) -> FloatArray:
        """The weights of some rows of the response's table, which must all have one."""
        tables = tables_of(self.data)
        subjects = np.unique(tables.sync.subject[rows])
        for part in self.sources:
            for name, lacking in part.lacking.items():
                without = subjects[lacking[subjects]]
                if len(without):
                    raise DataError(
                        f"The visit weights need {name!r}, which is missing for "
                        f"{counted(len(without), 'subject')}, such as {tables.ids[without[0]]}. "
                        "Fill it in, or remove those subjects from the response's table."
                    )
        return self.weights[rows]

    def series(self) -> "pd.Series[float]":
        """The weights in the order of the user's table, and with its index."""
        sync = tables_of(self.data).sync
        order = np.argsort(sync.source_row, kind="stable")
        return pd.Series(self.weights[order], sync.labels(order), name="visit_weight")

    def weigh(self, design: Design, frame: ModelFrame) -> Design:
        """The design with its sampling weights times these, and with the former kept apart."""
        weights = self.at(frame.response_rows)
        sampling = design.subject_weights
        sampling = np.ones(design.n_subjects) if sampling is None else sampling
        earlier = design.weights if design.weighs_trials else sampling[design.clocks[0].subject]
        return replace(
            design,
            weights=weights / weights.mean() * earlier,
            sampling_weights=sampling,
            weighs_visit_rate=not all(isinstance(source, InverseDropout) for source in self.given),
        )

    def describe(self, frame: ModelFrame) -> tuple[dict[str, Any], list[str]]:
        """The sources and the spread of the weights of a fit's rows, as JSON, and any warnings."""
        weights = self.at(frame.response_rows)
        relative = weights / weights.mean()
        effective = float(len(weights) / np.mean(relative**2))  # Kish's effective sample size
        warnings = [text for part in self.sources for text in part.warnings]
        if relative.max() > _EXTREME or effective < _FEW_EFFECTIVE * len(weights):
            warnings.append(
                f"Some visit weights are extreme: the largest is {number(relative.max(), 3)} times "
                f"the mean, and {len(weights):,} rows count as {effective:,.0f} (the effective "
                "sample size). A few visits may decide the fit; see get_influence(). Give the "
                "weight model other terms, or a `cap` at which to truncate the weights, such as "
                "cap=10, and see how much the estimates change."
            )
        record = {
            "sources": [part.record for part in self.sources],
            "quantiles": np.quantile(weights, [0, 0.01, 0.25, 0.5, 0.75, 0.99, 1]).tolist(),
            "effective_rows": effective,
        }
        return record, warnings
