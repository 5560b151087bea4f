"""Cross-validation over subjects, from the moments that a fit makes anyway."""

from dataclasses import replace

import numpy as np

from vcasync.estimators.bandwidth import CrossValidation
from vcasync.estimators.families import Family
from vcasync.estimators.protocol import Choice, Options, Search
from vcasync.estimators.step import Plan
from vcasync.smoothing.basis import Basis, condition
from vcasync.smoothing.local import Batch, LocalProblem
from vcasync.smoothing.moments import unpack
from vcasync.smoothing.solve import solve_pooled
from vcasync.support.arrays import FloatArray, IntArray, sum_runs
from vcasync.support.progress import track


def _held_out_deviance(
    batch: Batch, family: Family, group: IntArray, coefficients: FloatArray
) -> FloatArray:
    tuples = batch.tuples
    assert tuples is not None
    spread = np.repeat(coefficients[group].T, np.diff(tuples.cell_bounds), axis=1)
    predictor = np.einsum("kn,kn->n", tuples.terms, spread) + tuples.offset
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
        group = batch.windows.cell_time * folds + moments.subject % folds
        sums = np.array([np.bincount(group, entry, n_times * folds) for entry in moments.packed])
        held_out = unpack(sums.astype(float), moments.size)
        by_time = held_out.reshape(n_times, folds, moments.size, moments.size)
        training = (by_time.sum(axis=1, keepdims=True) - by_time).reshape(held_out.shape)
        solution = solve_pooled(training, problem.k, problem.basis.n_varying)
        coefficients = solution.coefficients[:, :, 0]
        if problem.family.is_linear:
            residual = np.column_stack([-coefficients, np.ones(len(coefficients))])
            error = np.einsum("gm,gmn,gn->g", residual, held_out, residual)
        else:
            assert isinstance(problem.family, Family)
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


def choose(plan: Plan, options: Options, times: FloatArray) -> Choice:
    """The step's bandwidths: the user's, the rule's, or the best by cross-validation."""
    if not plan.free.any() or plan.step.range.is_rule:
        return plan.choice(plan.pilot, "rule")
    request = options.bandwidth
    settings = request if isinstance(request, CrossValidation) else CrossValidation()
    source = plan.step.centred(plan.pilot)
    source = replace(source, varying=np.ones_like(source.varying))
    folds = min(settings.folds, source.n_subjects)
    losses = np.full((len(plan.candidates), len(times)), np.nan)
    basis: Basis | None = None
    for loss, candidate in track(list(zip(losses, plan.candidates, strict=True)), "Bandwidth"):
        design, smoother = plan.step.arrange(source, candidate)
        if len(design.response) <= len(design.names):  # this width leaves no pairs
            continue
        if basis is None or design is not source:
            basis = condition(design, linear=options.family.is_linear)
        loss[:] = _losses(LocalProblem(basis, smoother, options.family, np.zeros(0)), times, folds)
    if np.isnan(losses).all():
        message = (
            "Cross-validation could score no bandwidth, because the model with every term "
            "varying is identified in no window. The middle candidate is used."
        )
        return replace(
            plan.choice(plan.scale(plan.pilot, plan.factor), "rule"), warnings=(message,)
        )

    average = _average(losses)
    best = int(np.nanargmin(average))
    widths = np.array([candidate.widths[plan.free][0, 0] for candidate in plan.candidates])
    slots = (slot for slot, free in zip(plan.step.slots, plan.free, strict=True) if slot and free)
    names = list(dict.fromkeys(slot[0] for slot in slots))
    alike = all(np.ptp(candidate.widths[plan.free]) == 0 for candidate in plan.candidates)
    label = " = ".join(names) if alike else names[0]
    if not settings.pointwise:
        choice = plan.choice(plan.scale(plan.candidates[best], plan.factor), "cross-validation")
        found = float(widths[best])
        return replace(choice, search=Search(label, widths, average, found, found * plan.factor))
    winners = np.where(
        np.isnan(losses).all(axis=0), best, np.nan_to_num(losses, nan=np.inf).argmin(0)
    )
    over_time = np.hstack([plan.candidates[winner].widths for winner in winners])
    smoother = plan.scale(replace(plan.pilot, widths=over_time, knots=times), plan.factor)
    choice = plan.choice(smoother, "pointwise cross-validation")
    return replace(choice, search=Search(label, widths, average, np.nan, np.nan))
