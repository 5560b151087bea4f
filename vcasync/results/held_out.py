"""K-fold cross-validation by subject or cluster: each model's error on subjects that are new."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vcasync.core.families import Family
from vcasync.data.container import tables_of
from vcasync.errors import VcasyncError, warn, whole_number
from vcasync.estimates.derived import mean_response, warn_of_impossible_means
from vcasync.formula import variable_names
from vcasync.results.prediction import Predictor
from vcasync.results.storage.arrays import read_estimate
from vcasync.support.arrays import FloatArray, IntArray
from vcasync.support.progress import showing, track
from vcasync.support.wording import quoted

_FEW_SCORED = 0.5  # of the rows of the largest fit


def _is_copy(values: pd.Series, response: pd.Series) -> bool:
    """Whether two aligned columns agree wherever both are known, and not by being constant."""
    both = values.notna() & response.notna()
    same = np.asarray(values[both], object) == np.asarray(response[both], object)
    return bool(same.all()) and response[both].nunique() > 1


def _leaking_columns(predictor: Predictor) -> Iterator[str]:
    """The covariates through which a response would reach its own prediction.

    One on another clock is read on both sides of a visit. So is, by a calibration, one on the
    response's clock that holds the previous response.
    """
    assert predictor.sample is not None
    record = predictor.fit.record
    responses = variable_names(f"{record.response} ~ 1")
    read = {
        (factor.table, name)
        for factor in record.factors
        for name, home in factor.columns.items()
        if home == "own"
    }
    tables = tables_of(predictor.sample.data, responses | {name for _, name in read})
    sync = tables.sync
    calibrates = predictor.sample.columns is not None and any(t in tables.clocks for t, _ in read)
    for response in (sync.frame[name] for name in responses if name in sync.measured):
        for table, name in sorted(read):
            clock = tables.clocks.get(table)
            if clock is not None:
                values = clock.frame[name].groupby([clock.subject, clock.time]).first()
                paired = values.align(
                    response.groupby([sync.subject, sync.time]).first(), join="inner"
                )
            elif table == sync.name and calibrates:
                paired = sync.frame[name], response.groupby(sync.subject).shift()
            else:
                continue
            if _is_copy(*paired):
                yield name


def _visits(label: str, predictor: Predictor) -> pd.Series:
    """The response of the fitted rows, in their order, by id, time and place among ties."""
    if predictor.fit.record.is_pooled:
        raise VcasyncError(
            f"{label!r} pools several imputations, so it cannot be fitted again without some "
            "subjects. Compare the models within each imputation, such as `imputations[0]`."
        )
    if predictor.fit.record.event:
        raise VcasyncError(
            f"Held-out errors score a response at its visits, and {label!r} is of the time to an "
            "event. Compare its terms by their tests instead."
        )
    if predictor.sample is None or predictor.sample.refit is None:
        raise VcasyncError(
            f"{label!r} cannot be fitted again without some subjects: it was loaded from a file, "
            "or pickled by an earlier version. Fit it again, and compare that result."
        )
    leaking = list(_leaking_columns(predictor))
    if leaking:
        raise VcasyncError(
            f"In {label!r}, {quoted(leaking)} holds the response itself. Covariates are carried "
            "to a visit from later times too, so a held-out response would predict itself. "
            "Compare models without it."
        )
    sample = predictor.sample
    tables = tables_of(sample.data)
    sync = tables.sync
    order = np.argsort(sync.source_row[sample.rows])
    rows = sample.rows[order]
    tie = pd.Series(sync.time).groupby([sync.subject, sync.time]).cumcount().to_numpy()
    keys: list[Any] = [
        tables.ids.take(sync.subject[rows]).astype(object),
        sync.time[rows],
        tie[rows],
    ]
    return pd.Series(sample.response[order], pd.MultiIndex.from_arrays(keys))


def _shared_response(visits: Mapping[str, pd.Series]) -> pd.Series:
    """The response at the visits that every model has, which must be the same in all of them."""
    table = pd.concat(visits, axis=1, join="inner")
    values = table.to_numpy()
    if not len(table) or not np.allclose(values, values[:, :1], rtol=1e-9, atol=0):
        raise VcasyncError(
            "Held-out errors compare models of the same response at the same visits, and "
            f"{quoted(visits)} {'differ in their response' if len(table) else 'share no visit'}. "
            "Fit them to one table, with one left-hand side."
        )
    return table.iloc[:, 0]


def _linear(
    label: str, predictor: Predictor, visits: pd.Series, folds: list[pd.Index]
) -> pd.Series:
    """Each row's linear predictor, from the fit without its subject's fold.

    Parameters
    ----------
    label : str
        What the user calls the model.
    predictor : Predictor
        That of the fit to all subjects.
    visits : pandas.Series
        What `_visits` gives for it.
    folds : list of pandas.Index
        The ids in each fold.
    """
    assert predictor.sample is not None
    assert predictor.sample.refit is not None
    rows, _ = predictor.fitted_rows("")
    ids = visits.index.get_level_values(0)
    linear = np.full(len(visits), np.nan)
    for fold in track(folds, label):
        try:
            dataset = predictor.sample.refit(fold, predictor.context)
        except VcasyncError as error:
            raise type(error)(
                f"{label!r} cannot be fitted without one of the {len(folds)} folds, though more "
                f"folds or merging rare levels may help: {error}"
            ) from error
        without = replace(predictor, fit=replace(predictor.fit, estimate=read_estimate(dataset)))
        linear = np.where(ids.isin(fold), without.linear(rows), linear)
    return pd.Series(linear, visits.index)


def _losses(
    families: list[Family], response: FloatArray, linear: FloatArray
) -> tuple[str, FloatArray]:
    """The name of the loss, and its value at each row under each model: (row, model).

    It is the deviance if the models share a variance function other than the Gaussian's, and
    otherwise the squared error. `response` is (row,), and the linear predictors are (row, model).
    """
    pairs = list(zip(families, linear.T, strict=True))
    if not any(family.is_linear or family.name == "gaussian" for family in families):
        probe = np.array([0.2, 0.7])  # means at which different variance functions differ
        if len({tuple(family.variance(probe)) for family in families}) == 1:
            deviances = [f.trials * f.deviance(response / f.trials, x) for f, x in pairs]
            return "deviance", np.column_stack(deviances)
    return "squared error", np.column_stack(
        [(response - mean_response(f, x)) ** 2 for f, x in pairs]
    )


def _unit_of_subject(predictors: Mapping[str, Predictor], ids: pd.Index) -> "pd.Series[int]":
    """The unit of independence of each of `ids`: their cluster, if any model has clusters."""
    partitions = {}
    for label, predictor in predictors.items():
        assert predictor.sample is not None
        clusters = predictor.sample.clusters
        if clusters is not None:
            subjects = clusters.ids.astype(object).get_indexer(ids)
            # Those whom this model's data lack stand alone, as those in no cluster do.
            code = np.where(subjects < 0, -1, clusters.of_subject[subjects])
            partitions[label] = pd.factorize(np.where(code < 0, -1 - np.arange(len(ids)), code))[0]
    unit = next(iter(partitions.values()), np.arange(len(ids)))
    if not all(np.array_equal(unit, other) for other in partitions.values()):
        raise VcasyncError(
            f"{quoted(partitions)} put the subjects in different clusters, so no folds suit them "
            "all. Fit them to the same subjects, with the same `cluster`."
        )
    return pd.Series(unit, ids)


def _error_of_mean(values: pd.DataFrame, unit: IntArray) -> "pd.Series[float]":
    """The standard error of each column's mean over subjects, whose units are `unit`.

    It is the cluster-robust error with the usual factor G / (G − 1), which for independent subjects
    is the ordinary error of a mean.
    """
    totals = (values - values.mean()).groupby(unit).sum()
    return pd.Series(totals.std() * len(totals) ** 0.5 / len(values))


def held_out_errors(
    predictors: Mapping[str, Predictor], n_folds: int, seed: int, progress: bool | None
) -> pd.DataFrame:
    """A row for each model. See `Comparison.held_out`."""
    visits = {label: _visits(label, predictor) for label, predictor in predictors.items()}
    response = _shared_response(visits)
    every = {subject for own in visits.values() for subject in own.index.unique(0)}
    ids = pd.Index(sorted(every, key=str), dtype=object)
    unit = _unit_of_subject(predictors, ids)
    n_folds = min(whole_number("folds", n_folds, 2), unit.nunique())
    order = np.random.default_rng(whole_number("seed", seed, 0)).permutation(unit.nunique())
    folds = [ids[np.isin(unit, order[k::n_folds])] for k in range(n_folds)]
    with showing(progress):
        predicted = {
            label: _linear(label, predictor, visits[label], folds).reindex(response.index)
            for label, predictor in predictors.items()
        }
    for label, predictor in predictors.items():
        values = predicted[label].to_numpy()
        warn_of_impossible_means(predictor.family, values, f"held-out rows of {label!r}")
        predicted[label] = predicted[label].mask(predictor.family.is_impossible(values))
    linear = pd.DataFrame(predicted).dropna()
    n_most = max(map(len, visits.values()))
    subjects = linear.index.get_level_values(0)
    if subjects.nunique() < 2:
        raise VcasyncError(
            "Fewer than two subjects have a visit that every model predicts. Fit each with a "
            "grid that spans the same visits."
        )
    if len(linear) < _FEW_SCORED * n_most:
        warn(
            f"Only {len(linear):,} of {n_most:,} rows are scored: the others lack a covariate of "
            "some model, or lie where one has no curve. The errors are those of these rows alone."
        )
    families = []
    for label, predictor in predictors.items():
        family = predictor.family_at(None)
        trials = pd.Series(family.trials, visits[label].index)[linear.index]
        families.append(replace(family, trials=np.asarray(trials, float)))
    loss, losses = _losses(families, response[linear.index].to_numpy(), linear.to_numpy())
    by_subject = (
        pd.DataFrame(losses, columns=linear.columns).groupby(pd.factorize(subjects)[0]).mean()
    )
    best = by_subject.mean().idxmin()
    excess = by_subject.sub(by_subject[best], axis=0)
    scored_units = unit.to_numpy()[ids.get_indexer(subjects.unique())]
    columns = {
        "error": by_subject.mean(),
        "se": _error_of_mean(by_subject, scored_units),
        "difference": excess.mean(),
        "difference_se": _error_of_mean(excess, scored_units),
    }
    table = pd.DataFrame(columns).rename_axis("fit")
    return table.assign(loss=loss, n_subjects=len(by_subject), nobs=len(linear))
