"""Choosing bandwidths by K-fold cross-validation, from the moments of the windows.

The folds hold whole units of independence. A training fit needs no new pass over the rows, since
its moments are the window's total less the fold's.
"""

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
    """The kernel-weighted deviance of each (time, fold) group under its training fit: (group,).

    `group` is each cell's group, and `coefficients` is (group, regressor).
    """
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

    The loss is the kernel-weighted mean squared error or, with a link, the mean deviance. With a
    link, a training fit is one Newton step from the fit to all subjects. The result is (time,),
    and NaN where a training fit is not identified.
    """
    loss = np.full(len(times), np.nan)
    for batch in problem.batches(times):
        moments = batch.moments
        n_times = len(batch.failed)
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
    """Each candidate's mean of (candidate, time) losses, over the times at which all are scored.

    A candidate that is scored at few times gets NaN, so that it does not cost the others theirs.
    """
    scored = np.isfinite(losses)
    counts = scored.sum(axis=1)
    usable = counts > counts.max() / 2
    common = scored[usable].all(axis=0)
    if not common.any():
        usable = counts == counts.max()
        common = scored[counts.argmax()]
    return np.where(usable, losses[:, common].mean(axis=1), np.nan)


def _candidate_losses(
    selection: Selection, options: KernelOptions, times: FloatArray, n_folds: int
) -> FloatArray:
    """Each candidate's held-out loss at each time, with every term varying: (candidate, time)."""
    centred = selection.regression.centred(selection.pilot)
    all_varying = replace(centred, varying=np.ones_like(centred.varying))
    n_folds = min(n_folds, options.units.count(all_varying.n_subjects))
    losses = np.full((len(selection.candidates), len(times)), np.nan)
    orthogonal: OrthogonalDesign | None = None
    for i, candidate in enumerate(track(selection.candidates, "Bandwidth")):
        design, smoother = selection.regression.arrange(all_varying, candidate)
        if len(design.response) <= len(design.names):  # this width leaves no pairs
            continue
        if orthogonal is None or design is not all_varying:
            orthogonal = orthogonalize(design, linear=options.family.is_linear)
        problem = LocalProblem(orthogonal, smoother, options.family, np.zeros(0), options.units)
        losses[i] = _losses(problem, times, n_folds)
    return losses


def _label(selection: Selection) -> str:
    """The name of the searched bandwidth: "h1 = h2" if they go together, and else the first."""
    clocks = zip(selection.regression.widths, selection.free, strict=True)
    symbols = list(dict.fromkeys(name[0] for name, free in clocks if name and free))
    are_equal = all(np.ptp(c.widths[selection.free]) == 0 for c in selection.candidates)
    return " = ".join(symbols) if are_equal else symbols[0]


def select_bandwidth(selection: Selection, options: KernelOptions, times: FloatArray) -> Selection:
    """The regression's bandwidths: the user's, the rule's, or the best by cross-validation.

    The best is the candidate with the least mean loss over `times`. A pointwise search takes the
    best at each of them instead.
    """
    if not selection.free.any() or selection.regression.range.is_rule:
        return selection.narrowed(selection.pilot, Source.RULE)
    request = options.bandwidth
    settings = request if isinstance(request, CrossValidation) else CrossValidation()
    losses = _candidate_losses(selection, options, times, settings.folds)
    if np.isnan(losses).all():
        message = (
            "Cross-validation could score no bandwidth, because the model with every term "
            "varying is identified in no window. The middle candidate is used, and may smooth "
            'too much or too little. Compare a few bandwidths of your own, or method="spline".'
        )
        middle = selection.scale(selection.pilot, selection.factor)
        return replace(selection.narrowed(middle, Source.RULE), warnings=(message,))

    average = _average(losses)
    best = int(np.nanargmin(average))
    widths = np.array([c.widths[selection.free][0, 0] for c in selection.candidates])
    has_least_loss = np.isclose(average, average[best], rtol=_TIE, atol=0)
    tied = widths[has_least_loss] if has_least_loss.sum() > 1 else widths[:0]
    if settings.pointwise:
        winners = np.nan_to_num(losses, nan=np.inf).argmin(axis=0)
        winners[np.isnan(losses).all(axis=0)] = best
        over_time = np.hstack([selection.candidates[winner].widths for winner in winners])
        smoother = replace(selection.pilot, widths=over_time, knots=times)
        source = Source.POINTWISE
        best_width = np.nan
    else:
        winners = np.array([best])
        smoother = selection.candidates[best]
        source = Source.TIE if len(tied) else Source.CROSS_VALIDATION
        best_width = float(widths[best])

    is_decisive = len(widths) > 1 and not len(tied)
    widest_won = is_decisive and bool(np.mean(winners == len(widths) - 1) > 0.5)
    used_width = best_width * selection.factor
    search = Losses(_label(selection), widths, average, best_width, used_width, tied, widest_won)
    chosen = selection.narrowed(selection.scale(smoother, selection.factor), source)
    return replace(chosen, losses=search)
