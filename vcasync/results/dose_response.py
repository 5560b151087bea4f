"""The effect of one covariate's value against a reference value, as a table and as a figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from vcasync.errors import VcasyncError, is_number
from vcasync.estimates import effects, figures
from vcasync.estimates.labels import Labels
from vcasync.formula import encoding_of_columns
from vcasync.inference.bands import check_draws
from vcasync.plotting import bands, style
from vcasync.results.effect import label_levels, values_to_show
from vcasync.results.prediction import Predictor
from vcasync.results.scenarios import Covariates, Scenario
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import check_alpha
from vcasync.support.wording import listing, number, quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike

    from vcasync.support.labels import GivenLabels


@dataclass(frozen=True)
class Effect:
    """A covariate's effect at some of its values, on the scale of the link."""

    covariate: str
    values: Sequence[Any]
    reference: Any
    curve: effects.EffectCurve  # along the values, or along their positions if they are levels
    has_levels: bool = False


def is_smoothed(predictor: Predictor, column: object) -> bool:
    """Whether `column` names an s() term, or a covariate that enters the model only through s()."""
    names = predictor.fit.names
    if not names.smooths or not isinstance(column, str):
        return False
    if column in names.smooths:
        return True
    smooth_columns = {name for label in names.smooths for name in names.groups[label]}
    reading = _columns_reading(Covariates(predictor), column)
    return bool(reading) and smooth_columns.issuperset(reading)


def _columns_reading(covariates: Covariates, column: str) -> list[str]:
    """The design's columns that depend on a data column, at one lag if its name gives one."""
    record = covariates.predictor.fit.record
    reads = []
    for factor in record.factors:
        at_its_lag = [factor.lag.name(name) for name in factor.columns]
        as_summary = [factor.lag.name(factor.code)] if factor.lag.is_summary else []
        reads.append(column in (*factor.columns, *at_its_lag, *as_summary))
    pairs = zip(record.design_columns, record.column_factors, strict=True)
    return [name for name, positions in pairs if any(reads[i] for i in positions)]


def _numbers(values: Sequence[Any], covariate: str) -> FloatArray:
    if not all(is_number(value) and np.isfinite(value) for value in values):
        raise VcasyncError(
            f"The values and the reference of {covariate!r} must be finite numbers, not "
            f"{listing(values)}."
        )
    return np.array(values, dtype=float)


def _listed(given: ArrayLike, covariate: str) -> list[Any]:
    """The user's values, in their own order."""
    values = pd.Series(np.atleast_1d(np.asarray(given, object)).ravel()).infer_objects()
    if values.empty or values.isna().any():
        raise VcasyncError(f"values must list some values of {covariate!r}, with none missing.")
    return values.tolist()


def _effect_of_term(
    predictor: Predictor, label: str, values: ArrayLike | None, reference: Any
) -> Effect:
    """The effect of an s() term, along whatever stands inside s()."""
    fit = predictor.fit
    covariate = effects.term_record(fit, label).argument
    if reference is None:
        reference = effects.basis_of(fit, label).median
    _numbers([reference], covariate)
    wanted = None if values is None else _numbers(_listed(values, covariate), covariate)
    curve = effects.smooth_curve(fit, label, wanted, reference)
    return Effect(covariate, curve.time.tolist(), reference, curve)


def _other_inputs(
    covariates: Covariates, column: str, names: Sequence[str], others: Scenario | None
) -> dict[str, Any]:
    """The values of the other covariates that the design's columns `names` read.

    The effect of `column` depends on them, so the user must have given each in `others`.
    """
    record = covariates.predictor.fit.record
    given = {} if others is None else others
    if not isinstance(given, Mapping | pd.Series) or any(map(callable, dict(given).values())):
        raise VcasyncError("`others` must give each column one value, such as {'age': 60}.")
    for name in dict(given):
        covariates.typical(name)  # refuses a column that the model does not read
    factors_of = dict(zip(record.design_columns, record.column_factors, strict=True))
    inputs: dict[str, Any] = {}
    missing = []
    for factor in (record.factors[i] for name in names for i in factors_of[name]):
        if not factor.row_by_row:
            raise VcasyncError(
                f"{factor.code} depends on the whole column, so it has no value at one value of "
                f"{column!r}. Fit again with center(), scale() or a fixed cut-off."
            )
        if factor.lag.is_summary and column in factor.columns:
            raise VcasyncError(
                f"{column!r} enters the model as {quoted(covariates.typical(column).summaries)}. "
                "Ask for the effect of one of those."
            )
        # A summary, such as between(z), is given under its own name.
        homes = {factor.code: "own"} if factor.lag.is_summary else factor.columns
        for name, home in homes.items():
            lagged = factor.lag.name(name) if home == "own" else name
            if home == "time":
                raise _changes_over_time(column)
            if column == lagged or (column == name and not factor.lag.is_summary):
                inputs[lagged] = None
            elif lagged in given or (name in given and not factor.lag.is_summary):
                inputs[lagged] = given[lagged] if lagged in given else given[name]
            else:
                missing.append(lagged)
    if missing:
        raise VcasyncError(
            f"The effect of {column!r} depends on {quoted(dict.fromkeys(missing))}, with which it "
            f"interacts. Say where to read it, as in others={{{missing[0]!r}: ...}}."
        )
    return inputs


def _changes_over_time(column: str) -> VcasyncError:
    return VcasyncError(
        f"The effect of {column!r} changes over time, so it is not one curve in {column!r}. Use "
        "plot_effect() with `times`, or the difference of two profiles()."
    )


def _effect_of_column(
    predictor: Predictor,
    column: str,
    values: ArrayLike | None,
    reference: Any,
    others: Scenario | None,
) -> Effect:
    """The effect of a data column, through every term that it is in."""
    fit = predictor.fit
    covariates = Covariates(predictor)
    typical = covariates.typical(column)
    names = _columns_reading(covariates, column)
    if column == covariates.time:
        raise VcasyncError(f"{column!r} is the time. Draw the response over it with profiles().")
    if not names:
        raise VcasyncError(f"{column!r} is the offset, which has no coefficient to estimate.")
    if not set(names) <= set(fit.names.constants):
        raise _changes_over_time(column)
    inputs = _other_inputs(covariates, column, names, others)

    shown = values_to_show(column, typical, None) if values is None else _listed(values, column)
    if reference is None:
        reference = typical.reference
    if reference is None:
        raise VcasyncError(
            f"This result does not hold the median of {column!r}. Give the value to compare with, "
            "as in reference=60."
        )
    has_levels = bool(typical.levels) or (not typical.is_mean and typical.value is not None)
    if has_levels:
        positions = np.arange(len(shown), dtype=float)
    else:
        positions = _numbers([*shown, reference], column)[:-1]

    rows = {name: [*shown, reference] if value is None else value for name, value in inputs.items()}
    frame = pd.DataFrame({covariates.time: 0.0, **rows})
    positions_in_design = [fit.record.design_columns.index(name) for name in names]
    # The other terms cancel, so they need no values, nor any of the user's functions.
    record = replace(
        fit.record, encoding=encoding_of_columns(fit.record.encoding, positions_in_design)
    )
    columns = replace(predictor, fit=replace(fit, record=record)).encode(frame).columns.T
    curve = effects.effect_curve(fit, names, columns[:-1], columns[-1], positions)
    return Effect(column, shown, reference, curve, has_levels)


def find_effect(
    predictor: Predictor,
    column: str,
    values: ArrayLike | None,
    reference: Any,
    others: Scenario | None,
) -> Effect:
    """See `VaryingCoefficientResults.effect`."""
    if isinstance(column, str) and column in predictor.fit.names.smooths:
        return _effect_of_term(predictor, column, values, reference)
    return _effect_of_column(predictor, column, values, reference, others)


def effect_frame(
    predictor: Predictor, effect: Effect, alpha: float, exponentiate: bool
) -> pd.DataFrame:
    """An effect as the table that `VaryingCoefficientResults.effect` returns."""
    fit = predictor.fit
    check_draws(fit.n_draws, check_alpha(alpha))
    pointwise = effects.effect_limits(fit, effect.curve, alpha, "pointwise", exponentiate)
    band = effects.effect_limits(fit, effect.curve, alpha, "studentized", exponentiate)
    columns = {
        "value": effect.values,
        "estimate": pointwise[0],
        "lower": pointwise[1],
        "upper": pointwise[2],
        "band_lower": band[1],
        "band_upper": band[2],
    }
    frame = pd.DataFrame(columns)
    frame.attrs["reference"] = effect.reference
    return frame


def draw_effect(
    predictor: Predictor,
    effect: Effect,
    *,
    alpha: float,
    exponentiate: bool,
    labels: GivenLabels,
    axes: style.AxesLike,
) -> Figure:
    """Draw an effect with its pointwise intervals and its band. See `plot_effect` of a result."""
    fit = predictor.fit
    check_draws(fit.n_draws, check_alpha(alpha))
    words = Labels.of(fit, labels)
    covariate = words(effect.covariate)
    reference = listing([effect.reference]) if effect.has_levels else number(effect.reference, 3)
    panel = figures.effect_panel(
        fit,
        effect.curve,
        title=f"Against {covariate} = {reference}",
        covariate=covariate,
        alpha=alpha,
        kinds=["studentized", "pointwise"],
        exponentiate=exponentiate,
        labels=words,
        has_levels=effect.has_levels,
    )
    figure = bands.plot_bands([panel], xlabel=covariate, ratio=exponentiate, axes=axes)
    if effect.has_levels:
        label_levels(figure, axes, effect.values)
    return figures.captioned(figure, axes, synthetic=fit.record.synthetic)
