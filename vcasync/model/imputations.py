"""Multiple imputation: fitting a model to each completed data set, and pooling the fits."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import pandas as pd

from vcasync.data.container import LongitudinalData, tables_of
from vcasync.data.imputations import stacking_column, stacking_message
from vcasync.errors import DataError, VcasyncError, warn
from vcasync.model.arguments import DEFAULT_METHOD
from vcasync.model.model import VaryingCoefficientModel, learn_together
from vcasync.model.record import pooled_call_source
from vcasync.results.curves import fitted
from vcasync.results.poolable import repeats, require_one_grid, require_one_model, shared_times
from vcasync.results.results import VaryingCoefficientResults, pooled_results
from vcasync.results.storage.pooled import merged_messages, pooled_dataset
from vcasync.support.progress import showing, track
from vcasync.support.warning_filters import diverting, thread_safe
from vcasync.support.wording import listed


@thread_safe
def pool(results: Iterable[VaryingCoefficientResults]) -> VaryingCoefficientResults:
    """Combine the fits of one model to several imputed data sets, by Rubin's rules.

    `fit` does this itself when it is given a list of data sets. Prefer that if an imputed column
    stands inside ``center()``, ``bs()``, ``s()`` or the like: separate fits learn different means
    and knots, and are refused here.

    Parameters
    ----------
    results : list of VaryingCoefficientResults
        Two or more, fitted or loaded. They must share their formula, method, options, terms and
        grid. A difference is an error that names it.

    Returns
    -------
    VaryingCoefficientResults
        Its errors, bands and tests allow for the imputation. It also has `frac_miss_info`, and
        the separate fits as `imputations`, which give residuals and influence.

    Examples
    --------
    >>> import numpy as np
    >>> import vcasync as vc
    >>> visits = vc.simulate(200, seed=1).sync  # synthetic
    >>> rng = np.random.default_rng(0)
    >>> stand_ins = [visits.assign(x=visits["x"] + rng.normal(0, 0.1, len(visits))) for _ in "abc"]
    >>> pooled = vc.pool([vc.fit("y ~ x", frame) for frame in stand_ins])
    >>> pooled.frac_miss_info.index.tolist()
    ['x']
    """
    return _pooled(_checked_results(results), [])


def _checked_results(results: Any) -> list[VaryingCoefficientResults]:
    """The argument of `pool`, as a list of two or more distinct results of single fits."""
    if isinstance(results, Mapping):
        results = results.values()
    if isinstance(results, str) or not isinstance(results, Iterable):
        raise VcasyncError(
            "pool needs a list of results, one for each imputation, and not a "
            f"{type(results).__name__}."
        )
    given = list(results)
    for number, one in enumerate(given, start=1):
        if not isinstance(one, VaryingCoefficientResults):
            raise VcasyncError(
                f"Item {number} is a {type(one).__name__}, not a result. Give what fit() or load() "
                "returns, and take contrasts or profiles of the pooled result. Data sets go to "
                "vc.fit(formula, [...])."
            )
        if fitted(one).record.is_pooled:
            raise VcasyncError(
                f"Result {number} is pooled already. Pool the fits to single imputations, all at "
                "once; a pooled result keeps them as `imputations`."
            )
    _require_several(given, "result")
    return given


def _require_several(items: Sequence[Any], noun: str) -> None:
    """Refuse fewer than two imputations, and one object that stands for two."""
    if len(items) < 2:
        raise DataError(
            f"Pooling needs a {noun} for each of two imputations or more, and the list has "
            f"{len(items)}. One imputation cannot show how uncertain the imputed values are."
        )
    seen: dict[int, int] = {}
    for number, item in enumerate(items, start=1):
        earlier = seen.setdefault(id(item), number)
        if earlier != number:
            advice = "Give each imputation once."
            if isinstance(item, pd.DataFrame):
                advice += (
                    " statsmodels' MICEData changes its frame in place: keep a .copy() of each."
                )
            raise DataError(
                f"The same {noun} is given twice, as imputations {earlier} and {number}, which "
                f"would make the standard errors too small. {advice}"
            )


def _pooled(
    results: list[VaryingCoefficientResults], notes: list[str]
) -> VaryingCoefficientResults:
    """Check and pool the fits. `notes` say how they were made alike, if they were."""
    fits = [fitted(one) for one in results]
    require_one_model(fits)
    times = require_one_grid(fits)
    warnings = repeats(fits)
    longest = max(len(fit.estimate.time) for fit in fits)
    if len(times) < longest:
        notes = [
            *notes,
            f"The curves are pooled at the {len(times)} times that every imputation's grid has, of "
            f"up to {longest}. To keep others, give the fits the same grid=[...].",
        ]
    call = pooled_call_source(fits[0].record.call)
    dataset = pooled_dataset(fits, times, notes=notes, warnings=warnings, call=call)
    for message in warnings:
        warn(message)
    return pooled_results(dataset, results)


def refuse_stacked(data: Any) -> None:
    """Refuse data that hold several imputations, which would be fitted as one large cohort."""
    frames = [data] if isinstance(data, pd.DataFrame) else []
    if isinstance(data, LongitudinalData):
        frames = [table.frame for table in tables_of(data).every]
    column = stacking_column(frames)
    if column is not None:
        advice = f"Give a list: [rows for number, rows in frame.groupby({column!r}) if number > 0]."
        raise DataError(stacking_message(column, advice))


@contextmanager
def _in_imputation(number: int, warnings: list[str]) -> Iterator[None]:
    """Add the block's warnings to `warnings`, and let an error say which imputation it is in."""
    try:
        with diverting(warnings.append):
            yield
    except VcasyncError as error:
        raise type(error)(f"In imputation {number}: {error}") from error


def fit_imputations(
    data_sets: Sequence[Any],
    make_model: Callable[[Any], VaryingCoefficientModel],
    options: Mapping[str, Any],
) -> VaryingCoefficientResults:
    """Fit one model to each data set, on one grid and with one coding, and pool the fits.

    Parameters
    ----------
    data_sets : sequence
        The completed data sets.
    make_model : callable
        Gives the model of one of them.
    options : mapping
        The arguments of the model's `fit`.
    """
    _require_several(data_sets, "data set")
    warnings: list[list[str]] = [[] for _ in data_sets]
    models = []
    for i, data in enumerate(data_sets):
        with _in_imputation(i + 1, warnings[i]):
            models.append(make_model(data))
    shared = learn_together(models, options.get("method", DEFAULT_METHOD))
    notes = []
    if shared:
        notes.append(
            f"The means, scales or knots of {listed(shared)} were learnt once, from all the "
            "imputations together, so that the coefficients mean the same in each."
        )

    quietly = {**options, "progress": False}
    results: list[VaryingCoefficientResults] = []
    with showing(options.get("progress")):
        for i, model in enumerate(track(models, "Imputations")):
            with _in_imputation(i + 1, warnings[i]):
                results.append(model.fit(**quietly))
            require_one_model([fitted(one) for one in results])
    if shared_times([fitted(one) for one in results]) is None:
        on_one_grid: dict[str, Any] = quietly | {"grid": fitted(results[0]).estimate.time}
        with showing(options.get("progress")):
            for i in track(range(1, len(models)), "Imputations, on one grid"):
                with _in_imputation(i + 1, warnings[i]):
                    results[i] = models[i].fit(**on_one_grid)
    pooled = _pooled(results, notes)
    for message in merged_messages([list(dict.fromkeys(own)) for own in warnings]):
        warn(message)
    return pooled
