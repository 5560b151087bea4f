"""Each covariate's typical value and range, which profiles use where the user gives none.

The typical value of a number is its mean, and that of a categorical covariate its reference level.
"""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vcasync.core.lag import NO_LAG, Lag
from vcasync.formula.encoding import Encoding, StoredFactor, damaged, level_to_json, read_encoding
from vcasync.formula.values import Column, as_levels, is_numeric, without_objects

_BULK = (0.025, 0.975)  # quantiles for the range; not the extremes, which are single values
_QUANTILE_SAMPLE = 10_000  # rows, for those quantiles


@dataclass(frozen=True)
class Typical:
    """What a fit knows of one column. A file of format 1 knows only the levels of factors."""

    value: Any = None
    is_mean: bool = False  # or else the reference level
    levels: tuple[Any, ...] = ()
    bulk: tuple[float, float] | None = None  # the range of the central 95% of its values
    lags: tuple[Lag, ...] = ()  # at which the model reads its value
    summaries: tuple[str, ...] = ()  # the names of the summaries that are made from it
    median: float | None = None  # of a number with over two values

    @property
    def reference(self) -> Any:
        """An effect's default reference: the median, the reference level, or the lower value."""
        if not self.is_mean:
            return self.value
        return self.levels[0] if self.levels else self.median


def summarize(column: Column) -> dict[str, Any]:
    """The entry of ``encoding["typical"]`` for a column's used rows."""
    values = without_objects(column)
    if values.dtype == bool:
        return {"reference": False, "levels": [False, True]}
    if not is_numeric(values):
        return {"reference": level_to_json(as_levels(values)[1][0])}
    numbers = np.asarray(values, dtype=float)
    ends = [float(numbers.min()), float(numbers.max())]
    with np.errstate(all="ignore"):
        mean = numbers.mean()
        step = len(numbers) // _QUANTILE_SAMPLE + 1
        bulk = np.quantile(numbers[::step], _BULK)
    if not np.isfinite([mean, *bulk]).all():
        return {}
    mean = mean if abs(mean) > 1e-12 * np.ptp(bulk) else 0.0  # that of a centred column
    if ((numbers == ends[0]) | (numbers == ends[1])).all():
        return {"mean": float(mean), "bulk": ends, "levels": sorted(set(ends))}
    return {
        "mean": float(mean),
        "median": float(np.median(numbers)),
        "bulk": bulk.tolist() if bulk[0] < bulk[1] else ends,
    }


def _read(entry: Mapping[str, Any]) -> Typical:
    """The inverse of `summarize`."""
    levels = tuple(entry.get("levels", ()))
    if "mean" not in entry:
        return Typical(entry.get("reference"), levels=levels)
    low, high = map(float, entry["bulk"])
    median = float(entry["median"]) if "median" in entry else None
    return Typical(float(entry["mean"]), True, levels, (low, high), median=median)


def _is_its_column(factor: StoredFactor) -> bool:
    """Whether the factor is a column, or C() of one, so that its levels are the column's."""
    match factor.expression.tree:
        case ast.Call(func=ast.Name(id=name), args=[ast.Name(), *_]):
            return name in factor.expression.references and (
                factor.expression.references[name].name == "C"
            )
    return factor.expression.is_column


def _reference(stored: Encoding, position: int) -> Any:
    """The level that has no column of its own; the first, under a coding that has none such."""
    factor = stored.factors[position]
    used = [k for column in stored.columns for i, k in column if i == position]
    has_column = factor.contrasts[used].any(axis=0)  # (level,)
    return list(factor.levels or ())[int(has_column.argmin())]


def _with_readings(typical: Typical, stored: Encoding, column: str) -> Typical:
    """Add the lags at which the model reads a column, in order, and its summaries."""
    lags = set()
    summaries: list[str] = []
    for i, factor in enumerate(stored.factors):
        home = factor.columns.get(column)
        if home == "own" and factor.lag.is_summary:
            used = {k for parts in stored.columns for owner, k in parts if owner == i}
            summaries += [factor.lag.name(factor.labels[k]) for k in sorted(used)]
        elif home is not None:
            lags.add(factor.lag if home == "own" else NO_LAG)
    if not lags and not summaries:  # the time, or the offset
        lags.add(NO_LAG)
    return replace(typical, lags=tuple(sorted(lags)), summaries=tuple(summaries))


def typical_values(encoding: Mapping[str, Any]) -> dict[str, Typical]:
    """By name, every column that a prediction needs. The time comes first."""
    stored = read_encoding(encoding)
    names = [name for f in stored.factors for name, home in f.columns.items() if home != "time"]
    try:
        found = {
            name: _read(encoding.get("typical", {}).get(name, {}))
            for name in (stored.time, *names, *filter(None, [stored.offset]))
        }
        for i, factor in reversed(list(enumerate(stored.factors))):
            name, home = next(iter(factor.columns.items()))
            if factor.levels and home != "time" and _is_its_column(factor):
                found[name] = replace(
                    found[name],
                    value=_reference(stored, i),
                    is_mean=False,
                    levels=tuple(factor.levels),
                )
            for column, categories in factor.categories.items():
                if categories and categories.ordered and not found[column].levels:
                    found[column] = replace(found[column], levels=tuple(categories.levels))
    except (AttributeError, LookupError, TypeError, ValueError):
        raise damaged() from None
    return {name: _with_readings(typical, stored, name) for name, typical in found.items()}


def typical_summaries(encoding: Mapping[str, Any]) -> dict[str, Typical]:
    """By name, the columns of every between(), within() and slope()."""
    stored = read_encoding(encoding)
    names = [
        stored.factors[i].lag.name(stored.factors[i].labels[k])
        for parts in stored.columns
        for i, k in parts
        if stored.factors[i].lag.is_summary
    ]
    try:
        return {name: _read(encoding["typical"][name]) for name in names}
    except (AttributeError, LookupError, TypeError, ValueError):
        raise damaged() from None
