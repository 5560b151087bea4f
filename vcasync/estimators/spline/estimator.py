"""The stages of a spline fit: straight lines, a pilot, its residuals' covariance, and the curves.

The model is the varying-coefficient model of Hastie and Tibshirani (1993), fitted by generalized
estimating equations (GEE; Liang and Zeger, 1986) with a roughness penalty on each curve.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vcasync.core.design import Design
from vcasync.core.families import Family
from vcasync.core.splines import b_splines
from vcasync.estimators.spline.basis import LINE, SplineBasis
from vcasync.estimators.spline.equations import Equations, Linearization, PredictionError
from vcasync.estimators.spline.expansion import Expansion
from vcasync.estimators.spline.identification import refuse_unidentified_lines
from vcasync.estimators.spline.serial import SerialCovariance, fit_serial
from vcasync.estimators.spline.solver import (
    FINE_TOLERANCE,
    ROUGH_TOLERANCE,
    SplineFit,
    is_sound_step,
    not_converged,
    solve_penalized,
)
from vcasync.estimators.spline.standardize import standardizing_transform
from vcasync.estimators.spline.terms import spline_terms
from vcasync.inference.units import SUBJECTS, Units
from vcasync.support.arrays import BoolArray, FloatArray, solve
from vcasync.support.limits import require_memory

BASIS_SIZES = (16, 28, 52)  # tried in turn, until one is large enough
MOST_OF_BASIS = 0.75  # the share of a basis's size that a curve's degrees of freedom may reach
_VISIBLE_DETAIL = 3.0  # standard errors
_MAX_ENLARGED = 600  # parameters
_MAX_STARTING_STEPS = 25
_UNIT_COVARIANCE = SerialCovariance(level=0.0, serial=0.0, nugget=1.0, range=1.0)


def basis_too_small(fit: SplineFit) -> BoolArray:
    """Which columns' curves may have finer detail than the basis can show: (column,).

    Such a curve uses most of the basis. In a large cohort even a gentle curve does, so it must also
    have detail that a spline on every other knot would miss. Twice the knots cut a cubic spline's
    error sixteenfold, so if half of them nearly do, all of them leave no error that matters.
    """
    expansion = fit.expansion
    basis = expansion.basis
    too_small = expansion.design.varying & (fit.df > MOST_OF_BASIS * basis.size)

    times = basis.between_knots(4)
    half_of_knots = np.append(basis.knots[:-2:2], basis.knots[-1])
    coarse = b_splines(half_of_knots, np.eye(len(half_of_knots) + 2), times)
    fine = basis(times).T
    for j in np.flatnonzero(too_small).tolist():
        own = expansion.of([j])
        se = np.sqrt(np.sum(fine @ fit.inverse[np.ix_(own, own)] * fine, axis=1))
        curve = fine @ fit.parameters[own] / se
        regressors = coarse / se[:, None]
        missed = curve - regressors @ np.linalg.lstsq(regressors, curve, rcond=None)[0]
        too_small[j] = np.abs(missed).max() > _VISIBLE_DETAIL
    return too_small


def _possible_start(equations: Equations) -> FloatArray:
    """Parameters that give every row a mean within the family's range, if any can be found.

    These are the first steps of iteratively reweighted least squares, from the responses and with
    step halving, until a whole step is sound.
    """
    family = equations.family
    design = equations.expansion.design
    offset = 0.0 if design.offset is None else design.offset
    predictor = family.start(design.response, design.offset)
    all_rows = np.array([0, len(predictor)])
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(_MAX_STARTING_STEPS):
            weight, score = family.working(design.response, predictor)
            root = np.sqrt(weight)
            working_response = root * (predictor - offset) + score / root
            sums = equations.sums(
                Linearization(equations.columns * root, working_response, predictor)
            )
            parameters = solve(sums.gram, sums.score)
            model = equations.linearize(parameters)
            if is_sound_step(family, model, predictor):
                return parameters
            predictor = family.halve_steps(predictor, model.predictor, all_rows)
    raise not_converged(equations)


def _straight_line_start(equations: Equations, df: FloatArray) -> FloatArray:
    """Starting parameters, from the unpenalized GEE in which every curve is a straight line."""
    full = equations.expansion
    design = full.design
    family = equations.family
    lines = replace(equations, expansion=full.straightened())

    # Least squares on the link's scale solves a linear model, and starts any other.
    response = design.response if family.is_linear else family.start(design.response, design.offset)
    if design.offset is not None:
        response = response - design.offset
    model = Linearization(lines.columns, response, response)
    sums = lines.sums(model)
    refuse_unidentified_lines(lines, model, sums.gram)
    parameters = solve(sums.gram, sums.score)
    if not family.is_linear:
        if not is_sound_step(
            family, lines.linearize(parameters), family.start(design.response, design.offset)
        ):
            parameters = _possible_start(lines)
        parameters = solve_penalized(lines, parameters, None, df, 1e-5).parameters
    return lines.expansion.table(parameters)[full.column, full.function]


def _refit_with_covariance(fit: SplineFit, df: FloatArray, *, serial: bool) -> SplineFit:
    """Estimate the covariance C of a fit's residuals, and solve again with it.

    C always sets the meat, and so the smoothness. With `serial`, it is the GEE's working covariance
    too. `df` is as in `fit_splines`.
    """
    equations = fit.equations
    design = fit.expansion.design
    subject_weights = design.subject_weights
    if subject_weights is None:
        subject_weights = np.ones(design.n_subjects)
    covariance = _UNIT_COVARIANCE
    if not equations.family.has_unit_residuals:
        covariance = fit_serial(equations.visits, fit.residuals, subject_weights)
    if serial:
        row_weights = subject_weights[equations.visits.subject]
        equations = replace(equations, weights=row_weights, working=covariance)
    if not equations.family.is_linear and not equations.family.has_unit_residuals:
        # The information depends on the parameters, which C moves, so λ is chosen a second time.
        fit = solve_penalized(equations, fit.parameters, covariance, df, ROUGH_TOLERANCE)
    return solve_penalized(equations, fit.parameters, covariance, df, FINE_TOLERANCE)


def fit_splines(
    design: Design,
    family: Family,
    weights: FloatArray,
    df: FloatArray,
    errors: Sequence[PredictionError] = (),
    units: Units = SUBJECTS,
) -> SplineFit:
    """Fit the penalized GEE under working independence, on a basis that is large enough.

    Parameters
    ----------
    design
        The model, with every column at the response's rows.
    family
        The link and the variance function.
    weights : (row,)
        The rows' weights.
    df : (column,)
        The degrees of freedom asked for each column's curve, or NaN where REML is to decide.
    errors
        The prediction errors of the calibrated covariates, over which a link's mean is averaged.
    units
        The units of independence, over which the empirical meat is summed.
    """
    columns = design.columns()
    weights = weights / weights.mean()
    distinct_times = np.unique(design.clocks[0].timeline.by_time[1])
    is_line = (df == LINE) | (len(distinct_times) <= LINE)
    spanned = distinct_times
    if design.pieces is not None:  # whose times are the middles of cells
        spanned = np.union1d(distinct_times, design.pieces.cuts[[0, -1]])
    largest_df = np.nan_to_num(df[design.varying]).max(initial=0)

    transform = None
    for size in BASIS_SIZES:
        if largest_df > MOST_OF_BASIS * size and size < BASIS_SIZES[-1]:
            continue
        basis = SplineBasis.over(spanned, size)
        terms = spline_terms(design, basis, is_line)
        n_parameters = sum(len(term.shapes) for term in terms)
        require_memory(
            8.0 * n_parameters * (3 * design.n_subjects + 12 * n_parameters),
            f"A spline fit with {n_parameters:,} parameters",
            "Use fewer varying terms.",
        )
        if transform is None:
            transform = standardizing_transform(design, terms, columns, weights)
        expansion = Expansion(design, basis, terms, transform)
        equations = Equations(expansion, family, columns, weights, errors, units=units)

        start = _straight_line_start(equations, df)
        pilot = solve_penalized(equations, start, None, df, ROUGH_TOLERANCE)
        fit = _refit_with_covariance(pilot, df, serial=False)

        needs_more = (basis_too_small(fit) & np.isnan(df)).any()
        can_grow = len(distinct_times) > basis.size and 2 * n_parameters <= _MAX_ENLARGED
        if not (needs_more and can_grow):
            break
    return fit


def refit_serial(fit: SplineFit, df: FloatArray) -> SplineFit:
    """Refit by generalized least squares, W = C⁻¹, from a fit under working independence.

    C is estimated twice, since dropout can bias the first fit's mean, and so its residuals.
    """
    first = _refit_with_covariance(fit, df, serial=True)
    return _refit_with_covariance(first, df, serial=True)
