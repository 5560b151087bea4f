"""Add the calibration's uncertainty to the fit that used it.

Leaving a subject out moves the parameters behind Ẑ, and so every row's linear predictor. To
first order, that is the same as moving the response the other way.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from vcasync.estimators.calibration.calibrate import Calibration, Factor, columns_of
from vcasync.estimators.families import Family
from vcasync.estimators.grid import MIN_SUBJECTS
from vcasync.estimators.stage import Outcome, Stage, fit_stage
from vcasync.smoothing.design import Design
from vcasync.smoothing.influence import Influence
from vcasync.smoothing.nodes import Interpolation, thin_out
from vcasync.support.arrays import FloatArray
from vcasync.support.limits import require_memory

_NODES_PER_BANDWIDTH = 4  # what is carried is smooth in time, and needed only roughly


def _nodes(stage: Stage, times: FloatArray) -> FloatArray:
    spacing = stage.local.smoother.widths.min() / _NODES_PER_BANDWIDTH
    return thin_out(np.unique(times), spacing) if len(times) else times


def _coefficients(outcome: Outcome, grid: FloatArray) -> FloatArray:
    """Each coefficient at each response row, roughly: (column, row)."""
    stage, design = outcome.stage, outcome.design
    time = design.clocks[0].time
    p, names = stage.basis.n_varying, stage.basis.names
    by_name = {n: np.full(len(time), c) for n, c in zip(names[p:], stage.constants, strict=True)}
    if p:
        nodes = _nodes(stage, time)
        fit = stage.local.fit(nodes)
        curves = np.where(fit.n_subjects >= MIN_SUBJECTS, stage.read(fit.levels), np.nan)
        if np.isnan(curves[0]).all():
            nodes, curves = grid, outcome.estimates.curves
        found = np.isfinite(curves[0])
        for name, curve in zip(names, curves, strict=False):
            by_name[name] = np.interp(time, nodes[found], curve[found])
    return np.array([by_name[name] for name in design.names])


def _effect(design: Design, factor: Factor, coefficients: FloatArray) -> FloatArray:
    """The derivative of the linear predictor in one factor: (row,)."""
    has_it = design.factors[factor.clock] == factor.index
    clocks = list(design.clocks)
    clocks[factor.clock] = replace(
        clocks[factor.clock], values=np.ones_like(clocks[factor.clock].values)
    )
    cofactors = columns_of(replace(design, clocks=tuple(clocks)).select(has_it))
    return np.asarray(np.einsum("cr,cr->r", coefficients[has_it], cofactors))


def _linearized(stage: Stage, design: Design, coefficients: FloatArray, family: Family) -> Stage:
    """The least-squares problem that a family with a link solves last."""
    predictor = np.einsum("cr,cr->r", coefficients, columns_of(design))
    if design.offset is not None:
        predictor += design.offset
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(family.working(design.response, predictor)[0], posinf=0.0)
    weights = weights.clip(1e-10 * weights.max())
    if design.weights is not None:
        weights *= design.weights
    weighted = replace(design, weights=weights, offset=None)
    return fit_stage(weighted, stage.local.smoother, Family(), jackknife=False)


def carry(
    calibration: Calibration, outcome: Outcome, grid: FloatArray, family: Family
) -> Influence:
    """Each subject's influence on the estimates, directly and through the calibration."""
    own, design, stage = outcome.estimates.influence, outcome.design, outcome.stage
    require_memory(
        32.0 * len(own.local) * len(grid) * design.n_subjects,
        "Every subject's influence through the calibration",
        'Use fewer grid times or varying terms, or cov_type="sandwich".',
    )
    coefficients = _coefficients(outcome, grid)
    if not family.is_linear:
        stage = _linearized(stage, design, coefficients, family)
    nodes = _nodes(stage, grid[np.isfinite(outcome.estimates.curves).all(axis=0)])
    by_row, spread = stage.sensitivity(nodes, own.loading), Interpolation.between(nodes, grid)
    local, shared = [curve.toarray() for curve in own.local], own.shared.copy()
    for factor in calibration.factors:
        shift = factor.model.gradient()
        shift *= _effect(calibration.design, factor, coefficients)[:, None]
        parameters = factor.model.process.influence.T
        shared -= (by_row.shared @ shift) @ parameters
        for curve, moves in zip(local, by_row.local, strict=True):
            curve -= spread((moves @ shift).T).T @ parameters
    return Influence(tuple(sparse.csr_array(curve) for curve in local), shared, own.loading)
