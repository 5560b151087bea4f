"""The calibrated estimator: predict Z at the response's visits, then fit on one clock."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from vcasync.calibration import findings
from vcasync.calibration.calibrate import Calibration, calibrate
from vcasync.calibration.cautions import calibration_warnings
from vcasync.calibration.description import citations, in_words
from vcasync.core.design import Design
from vcasync.core.families import Family
from vcasync.core.grid import MIN_SUBJECTS
from vcasync.core.record import FitRecord
from vcasync.errors import EstimationError
from vcasync.estimators.fit import Fit
from vcasync.estimators.kernel.backend import KernelBackend
from vcasync.estimators.kernel.bandwidth import CrossValidation, KernelOptions
from vcasync.estimators.kernel.estimator import KernelEstimator, run
from vcasync.estimators.kernel.grid import determined
from vcasync.estimators.kernel.nodes import Interpolation, thin_out
from vcasync.estimators.kernel.profile import Estimates, ProfileFit, fit_profile
from vcasync.estimators.kernel.regression import Range, standard_regression
from vcasync.estimators.protocol import PAPER
from vcasync.inference.influence import Influence
from vcasync.support.arrays import FloatArray
from vcasync.support.limits import require_memory

LOCAL_QUADRATIC = Range(-0.35, -0.2)

_SCORED_PER_BANDWIDTH = 2.5
_NODES_PER_BANDWIDTH = 4  # the calibration's influence is smooth in time, and needed only roughly
# A normal error of variance v on the logit scale shrinks a slope by 1/√(1 + 0.35 v): 5% here.
_MISSED_ON_THE_LINK_SCALE = 0.3


def _link_warnings(calibration: Calibration, fit: Fit) -> Iterator[str]:
    """Warn of a covariate whose prediction error is large on the scale of the linear predictor.

    A link turns that error into bias, in proportion to its variance.
    """
    design = calibration.design
    time = design.clocks[0].time
    coefficients = np.empty((len(design.names), len(time)))
    coefficients[~design.varying] = fit.constants[:, None]
    for j, curve in zip(np.flatnonzero(design.varying), fit.curves, strict=True):
        found = np.isfinite(curve)
        coefficients[j] = np.interp(time, fit.times[found], curve[found]) if found.any() else 0.0

    missed: dict[str, float] = {}
    for predictions in calibration.predictions:
        effects = calibration.effects(predictions, coefficients)
        variance = np.einsum("jr,jkr,kr->", effects, predictions.errors[0], effects) / len(time)
        covariate = predictions.variable.covariate
        missed[covariate] = missed.get(covariate, 0.0) + float(variance)
    for covariate, variance in missed.items():
        if variance > _MISSED_ON_THE_LINK_SCALE:
            yield (
                f"The effect of {covariate!r} is too strong, for how well it is predicted, for "
                "calibration's approximation under a link. It may be biased toward zero by 5% or "
                'more, which its interval does not allow for. Use method="spline", which corrects '
                "for this."
            )


def _nodes(fit: ProfileFit, times: FloatArray) -> FloatArray:
    """A few of `times`, between which anything as smooth as the curves can be interpolated."""
    spacing = fit.local.smoother.widths.min() / _NODES_PER_BANDWIDTH
    return thin_out(np.unique(times), spacing) if len(times) else times


def _coefficients(fit: ProfileFit, estimates: Estimates) -> FloatArray:
    """Each coefficient at each response row, roughly: (column, row)."""
    time = fit.design.clocks[0].time
    p = fit.orthogonal.n_varying
    names = fit.orthogonal.names
    by_name = {n: np.full(len(time), c) for n, c in zip(names[p:], fit.constants, strict=True)}
    if p:
        nodes = _nodes(fit, time)
        local = fit.local.fit(nodes)
        curves = np.where(local.n_subjects >= MIN_SUBJECTS, fit.read(local.curves), np.nan)
        if np.isnan(curves[0]).all():
            nodes = fit.times
            curves = estimates.curves
        found = np.isfinite(curves[0])
        for name, curve in zip(names, curves, strict=False):
            by_name[name] = np.interp(time, nodes[found], curve[found])
    return np.array([by_name[name] for name in fit.design.names])


def _linearized(fit: ProfileFit, coefficients: FloatArray) -> ProfileFit:
    """The least-squares problem that a family with a link solves last."""
    design = fit.design
    predictor = np.einsum("cr,cr->r", coefficients, design.columns())
    if design.offset is not None:
        predictor += design.offset
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(fit.local.family.working(design.response, predictor)[0], posinf=0.0)
    weights = weights.clip(1e-10 * weights.max())
    if design.weights is not None:
        weights *= design.weights
    weighted = replace(design, weights=weights, offset=None)
    return fit_profile(
        weighted, fit.local.smoother, Family(), fit.times, fit.local.units, jackknife=False
    )


def _propagate(calibration: Calibration, fit: ProfileFit, estimates: Estimates) -> Influence:
    """Each subject's influence on the estimates, directly and through the calibration.

    This is the first-order correction for a two-stage estimator, as in Murphy and Topel (1985),
    Journal of Business and Economic Statistics 3, 370-379.

    Parameters
    ----------
    calibration
        The first stage.
    fit, estimates
        The second stage, whose influence holds the predictions fixed.
    """
    own = estimates.influence
    grid = fit.times
    require_memory(
        32.0 * len(own.local) * len(grid) * fit.design.n_subjects,
        "Every subject's influence through the calibration",
        'Use fewer grid times or varying terms, or cov_type="sandwich".',
    )
    coefficients = _coefficients(fit, estimates)
    if not fit.local.family.is_linear:
        fit = _linearized(fit, coefficients)
    nodes = _nodes(fit, grid[np.isfinite(estimates.curves).all(axis=0)])
    by_row = fit.sensitivity(nodes, own.loading)
    to_grid = Interpolation.between(nodes, grid)
    local = [curve.toarray() for curve in own.local]
    constants = own.parameters.copy()
    for shift, parameters in calibration.influence(coefficients):
        constants -= (by_row.parameters @ shift) @ parameters
        for curve, moves in zip(local, by_row.local, strict=True):
            curve -= to_grid((moves @ shift).T).T @ parameters
    return Influence(constants, own.loading, tuple(sparse.csr_array(curve) for curve in local))


def _scored_times(estimator: KernelEstimator) -> FloatArray:
    """Windows are wide, so cross-validation scores only some of the grid's times."""
    request = estimator.options.bandwidth
    times = estimator.grid.times
    if len(times) < 2 or (isinstance(request, CrossValidation) and request.pointwise):
        return times
    narrowest = min(candidate.widths.min() for candidate in estimator.selections[0].candidates)
    steps = narrowest / _SCORED_PER_BANDWIDTH / np.median(np.diff(times))
    stride = int(np.clip(steps, 1, max(len(times) // 10, 1)))
    return times[stride // 2 :: stride]


def _smooth(calibration: Calibration, estimator: KernelEstimator) -> Fit:
    """Choose the bandwidth, and fit local quadratics to the calibrated design."""
    chosen = estimator.select(estimator.selections[0], _scored_times(estimator))
    notes = []
    if len(estimator.times) and not estimator.grid.is_given:
        keep = determined(chosen.regression.design, chosen.pilot, estimator.times)
        if keep.any() and not keep.all():
            estimator = replace(estimator, grid=estimator.grid.narrowed(keep))
            notes.append(
                f"Of the grid times left out, {np.count_nonzero(~keep)} lie between bunches of "
                "visits, where a window must reach three bunches to determine a quadratic. The "
                'curves have no estimate there. Use a wider bandwidth, or method="spline".'
            )
    fit = estimator.fit(chosen)
    estimates = fit.estimates()
    if estimator.options.jackknife:
        estimates = replace(estimates, influence=_propagate(calibration, fit, estimates))
    return estimator.finish([chosen], [fit], estimates).adding(notes=notes)


class Calibrated(KernelBackend):
    """Regression calibration, followed by local quadratic regression on the response's clock."""

    description = "calibration of the asynchronous covariates by kriging"
    degree = 2
    every_clock = False
    pairs_visits = False

    def estimate(self, design: Design, options: KernelOptions) -> Fit:
        if len(design.clocks) == 1:
            raise EstimationError(
                "The calibrated estimator needs an async() term. For a model on one clock, use "
                'method="one-step".'
            )
        calibration = calibrate(design, options.seed, options.cache, options.units)
        regression = standard_regression(calibration.one_clock())
        if design.varying.any():
            regression = replace(regression, range=LOCAL_QUADRATIC)
        fit = run(design, [regression], options, partial(_smooth, calibration))
        fit = fit.adding(
            notes=findings.notes(design, calibration.variables),
            warnings=calibration_warnings(
                design, calibration, options.units, has_link=options.family.link_name != "identity"
            ),
            arrays=findings.arrays(calibration.variables),
            calibration=calibration.model,
        )
        link = options.family.link_name
        if link == "identity":
            return fit
        note = (
            f"With the {link} link, calibration is an approximation: it is best when the "
            "asynchronous effects are moderate and well predicted. Otherwise it biases them toward "
            'zero. Compare with method="spline", which corrects for this.'
        )
        return fit.adding(notes=[note], warnings=_link_warnings(calibration, fit))

    def pairing(self, record: FitRecord) -> str:
        words = (
            f"{in_words(record)} This calibrated estimator is vcasync's own, is not in "
            f"{PAPER}, and is supported by simulation rather than by theory."
        )
        if record.family.link != "identity":
            words += " With this link, the calibration is an approximation."
        return words

    def citations(self, record: FitRecord) -> list[str]:
        return [PAPER, *citations(record)]

    def errors(self, record: FitRecord) -> str:
        return findings.ERRORS[record.cov_type]
