"""Choosing bandwidths by cross-validation over subjects, from the moments of the windows."""

from dataclasses import replace

import numpy as np

from vcasync.core.families import Family
from vcasync.estimators.kernel.bandwidth import CrossValidation, KernelOptions
from vcasync.estimators.kernel.local import LocalProblem, WindowMoments
from vcasync.estimators.kernel.orthogonal import OrthogonalDesign, orthogonalize
from vcasync.estimators.kernel.regression import Losses, Selection, Source
from vcasync.estimators.kernel.solve import solve_pooled
from vcasync.inference.moments import unpack
from vcasync.support.arrays import FloatArray, IntArray, sum_runs
from vcasync.support.progress import track

_TIE = 1e-8  # losses this close, as a share of their size, differ by rounding alone


def _held_out_deviance(
    batch: WindowMoments, family: Family, group: IntArray, coefficients: FloatArray
) -> FloatArray:
    tuples = batch.tuples
    assert tuples is not None
    by_tuple = np.repeat(coefficients[group].T, np.diff(tuples.cell_bounds), axis=1)
    predictor = np.einsum("kn,kn->n", tuples.terms, by_tuple) + tuples.offset
    by_cell = sum_runs(
        tuples.weight * family.deviance(tuples.response, predictor), tuples.cell_bounds
    )
    return np.bincount(group, by_cell, len(coefficients)).astype(float)


def _losses(problem: LocalProblem, times: FloatArray, folds: int) -> FloatArray:
    """The held-out loss at each time, averaged over the folds that have data there.

    With a link, a training fit is one Newton step from the fit to all subjects.
    """
    loss = np.full(len(times), np.nan)
    for batch in problem.batches(times):
        moments, n_times = batch.moments, len(batch.failed)
        group = batch.windows.cell_time * folds + problem.units.fold(moments.subject, folds)
        sums = np.array([np.bincount(group, entry, n_times * folds) for entry in moments.packed])
        held_out = unpack(sums.astype(float), moments.size)
        by_time = held_out.reshape(n_times, folds, moments.size, moments.size)
        training = (by_time.sum(axis=1, keepdims=True) - by_time).reshape(held_out.shape)
        solution = solve_pooled(training, problem.k, problem.orthogonal.n_varying)
        coefficients = solution.coefficients[:, :, 0]
        if problem.family.is_linear:
            residual = np.column_stack([-coefficients, np.ones(len(coefficients))])
            error = np.einsum("gm,gmn,gn->g", residual, held_out, residual)
        else:
            error = _held_out_deviance(batch, problem.family, group, coefficients)
        weight = np.bincount(group, batch.sums.weight(), n_times * folds)
        scores = np.where(solution.identified, error, np.nan) / np.where(weight > 0, weight, 1)
        filled = (weight > 0).reshape(n_times, folds)
        total = np.where(filled, scores.reshape(filled.shape), 0).sum(axis=1)
        loss[batch.windows.times] = total / np.where(filled.any(axis=1), filled.sum(axis=1), np.nan)
    return np.where(np.isfinite(loss), loss, np.nan)


def _average(losses: FloatArray) -> FloatArray:
    """Each candidate's mean loss over the times that all have. One that has few drops out."""
    scored = np.isfinite(losses)
    counts = scored.sum(axis=1)
    usable = counts > counts.max() / 2
    common = scored[usable].all(axis=0)
    if not common.any():
        usable = counts == counts.max()
        common = scored[counts.argmax()]
    return np.where(usable, losses[:, common].mean(axis=1), np.nan)


def select_bandwidth(selection: Selection, options: KernelOptions, times: FloatArray) -> Selection:
    """The regression's bandwidths: the user's, the rule's, or the best by cross-validation."""
    if not selection.free.any() or selection.regression.range.is_rule:
        return selection.narrowed(selection.pilot, Source.RULE)
    request = options.bandwidth
    settings = request if isinstance(request, CrossValidation) else CrossValidation()
    source = selection.regression.centred(selection.pilot)
    source = replace(source, varying=np.ones_like(source.varying))
    folds = min(settings.folds, options.units.count(source.n_subjects))
    losses = np.full((len(selection.candidates), len(times)), np.nan)
    orthogonal: OrthogonalDesign | None = None
    for loss, candidate in track(list(zip(losses, selection.candidates, strict=True)), "Bandwidth"):
        design, smoother = selection.regression.arrange(source, candidate)
        if len(design.response) <= len(design.names):  # this width leaves no pairs
            continue
        if orthogonal is None or design is not source:
            orthogonal = orthogonalize(design, linear=options.family.is_linear)
        loss[:] = _losses(
            LocalProblem(orthogonal, smoother, options.family, np.zeros(0), options.units),
            times,
            folds,
        )
    if np.isnan(losses).all():
        message = (
            "Cross-validation could score no bandwidth, because the model with every term "
            "varying is identified in no window. The middle candidate is used."
        )
        return replace(
            selection.narrowed(selection.scale(selection.pilot, selection.factor), Source.RULE),
            warnings=(message,),
        )

    average = _average(losses)
    best = int(np.nanargmin(average))
    widths = np.array(
        [candidate.widths[selection.free][0, 0] for candidate in selection.candidates]
    )
    names = (
        name
        for name, free in zip(selection.regression.widths, selection.free, strict=True)
        if name and free
    )
    symbols = list(dict.fromkeys(name[0] for name in names))
    alike = all(np.ptp(candidate.widths[selection.free]) == 0 for candidate in selection.candidates)
    label = " = ".join(symbols) if alike else symbols[0]
    least = np.isclose(average, average[best], rtol=_TIE, atol=0)
    tied = widths[least] if least.sum() > 1 else widths[:0]
    is_widest = (np.arange(len(widths)) == len(widths) - 1) & (len(widths) > 1 and not len(tied))
    if not settings.pointwise:
        smoother = selection.scale(selection.candidates[best], selection.factor)
        found, used = float(widths[best]), float(widths[best]) * selection.factor
        return replace(
            selection.narrowed(smoother, Source.TIE if len(tied) else Source.CROSS_VALIDATION),
            losses=Losses(label, widths, average, found, used, tied, bool(is_widest[best])),
        )
    winners = np.where(
        np.isnan(losses).all(axis=0), best, np.nan_to_num(losses, nan=np.inf).argmin(0)
    )
    over_time = np.hstack([selection.candidates[winner].widths for winner in winners])
    smoother = selection.scale(
        replace(selection.pilot, widths=over_time, knots=times), selection.factor
    )
    chosen = selection.narrowed(smoother, Source.POINTWISE)
    mostly = bool(is_widest[winners].mean() > 0.5)
    return replace(chosen, losses=Losses(label, widths, average, np.nan, np.nan, tied, mostly))
