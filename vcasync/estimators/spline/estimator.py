"""A spline fit, in order: straight lines, a pilot, its residuals' covariance, and the curves."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vcasync.core.design import Design
from vcasync.core.families import Family
from vcasync.core.timeline import Timeline
from vcasync.errors import EstimationError
from vcasync.estimators.spline.basis import CONSTANT, LINE, SplineBasis, b_splines
from vcasync.estimators.spline.equations import Equations, Linearization, PredictionError, Sums
from vcasync.estimators.spline.expansion import Expansion, standardizing
from vcasync.estimators.spline.identification import (
    refuse_functions_of_time,
    refuse_unidentified_lines,
)
from vcasync.estimators.spline.serial import SerialCovariance, fit_serial
from vcasync.estimators.spline.smoothness import degrees_of_freedom, invert, select_penalty
from vcasync.inference.units import SUBJECTS, Units
from vcasync.support.arrays import BoolArray, FloatArray, solve
from vcasync.support.limits import require_memory
from vcasync.support.wording import quoted

SIZES = (16, 28, 52)  # of the basis; a curve that uses most of one gets the next
MOST = 0.75
_DETAIL = 3.0  # standard errors
_MAX_ENLARGED = 600  # parameters
_MAX_STEPS = 60
# Under separation the predictor keeps moving until, near 37 steps, the mean rounds to its limit
# and the fit looks converged. A fit that still moves after this many is given up before that.
_PATIENCE = 25
_ROUGH, _FINE = 1e-3, 1e-8  # steps of the linear predictor at which a link's iterations stop


def balance_weights(visits: Timeline) -> FloatArray:
    """min(1, gap / δ), so that a burst of visits counts for little more than one.

    The gap is the time since the subject's previous visit, so no weight depends on a later one,
    and δ is half of the median over subjects of their median gap. Tied rows share a weight.
    """
    gap = np.where(
        np.diff(visits.subject, prepend=-1) == 0, np.diff(visits.time, prepend=0), np.inf
    )
    first = np.flatnonzero(gap > 0)
    ties, gap = np.diff(first, append=len(gap)), gap[first]
    later = np.isfinite(gap)
    if later.any():
        subject = visits.subject[first][later]
        ordered = np.sort(subject + 1j * gap[later], kind="stable").imag
        start, count = Timeline(subject, ordered).runs()
        medians = (ordered[start + (count - 1) // 2] + ordered[start + count // 2]) / 2
        gap = gap / (np.median(medians) / 2)
    return np.repeat(np.minimum(gap, 1) / ties, ties)


@dataclass(frozen=True)
class SplineFit:
    """θ̂ = (J + P)⁻¹g, in the standardized parameters of the equations' expansion."""

    equations: Equations
    parameters: FloatArray
    model: Linearization
    covariance: SerialCovariance | None
    information: FloatArray  # J
    penalty: FloatArray  # the diagonal of P
    inverse: FloatArray  # (J + P)⁻¹
    gain: FloatArray  # (J + P)⁻¹ A M⁻¹: how the parameters follow the score

    @property
    def expansion(self) -> Expansion:
        return self.equations.expansion

    @property
    def df(self) -> FloatArray:
        """Each column's effective degrees of freedom."""
        return degrees_of_freedom(self.expansion, self.inverse, self.penalty)

    @property
    def crowded(self) -> BoolArray:
        """Which curves use most of the basis, and have detail that half of its knots would miss.

        In a large cohort even a gentle curve uses most of it. But twice the knots cut a cubic's
        error sixteenfold, so if half of them nearly do, all of them leave none that matters.
        """
        basis, crowded = self.expansion.basis, self.df > MOST * self.expansion.basis.size
        knots = np.append(basis.knots[:-2:2], basis.knots[-1])
        times = np.interp(
            np.arange(4 * len(basis.knots) - 3) / 4, np.arange(len(basis.knots)), basis.knots
        )
        coarse, fine = b_splines(knots, np.eye(len(knots) + 2), times), basis(times).T
        for j in np.flatnonzero(crowded).tolist():
            own = self.expansion.of([j])
            se = np.sqrt(np.sum(fine @ self.inverse[np.ix_(own, own)] * fine, axis=1))
            curve, nearest = fine @ self.parameters[own] / se, coarse / se[:, None]
            missed = curve - nearest @ np.linalg.lstsq(nearest, curve, rcond=None)[0]
            crowded[j] = np.abs(missed).max() > _DETAIL
        return crowded

    @property
    def bias(self) -> FloatArray:
        """A root of (J + P)⁻¹P(J + P)⁻¹, the smoothing bias's covariance if P is the prior's."""
        return np.asarray((self.inverse * np.sqrt(self.penalty))[:, self.penalty > 0])


def _not_converged(design: Design, family: Family) -> EstimationError:
    names = [name for name, one in zip(design.names, design.is_intercept, strict=True) if not one]
    return EstimationError(
        f"The fit did not converge with the {family.link_name} link. Some combination of "
        f"{quoted(['time', *names])} may predict the response perfectly (separation): then remove "
        'a term, merge rare levels, or fit the mean itself with family="gaussian". Or the link may '
        "let the mean leave its range, as the identity and inverse links can: then use the log or "
        "logit."
    )


def _advance(
    equations: Equations, parameters: FloatArray, step: FloatArray
) -> tuple[FloatArray, Linearization]:
    """Take a step, or as much of it as keeps the mean within the family's range."""
    for _ in range(20):
        model = equations.linearize(parameters + step)
        if np.isfinite(model.residuals).all() and np.isfinite(model.columns).all():
            return parameters + step, model
        step = step / 2
    raise _not_converged(equations.expansion.design, equations.family)


def _root(variance: FloatArray) -> FloatArray:
    """A root of M⁻¹. Few distinct times leave some directions without data, in A and M alike."""
    ridge = 1e-11 * np.trace(variance) / len(variance) * np.eye(len(variance))
    return np.asarray(np.linalg.inv(np.linalg.cholesky((variance + variance.T) / 2 + ridge)), float)


def _weigh(gram: FloatArray, root: FloatArray) -> tuple[FloatArray, FloatArray]:
    """J = A M⁻¹ A and A M⁻¹, given a root of M⁻¹."""
    whitened = root @ gram
    return whitened.T @ whitened, whitened.T @ root


def _smoothness(
    expansion: Expansion, sums: Sums, parameters: FloatArray, df: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A root of M⁻¹, and the penalty.

    Real residuals are often largest where a covariate is extreme, which C cannot know. The term's
    scores then spread more than M says, and the excess would pass for signal. So their variance
    given all other scores is scaled up. Scaling their whole block of M would drown a covariate that
    drifts with time, and scaling its rows and columns could invent information.
    """

    def select(root: FloatArray) -> FloatArray:
        information, weighting = _weigh(sums.gram, root)
        # What no penalty touches cannot bear on the choice, and would cost it digits.
        bends = parameters * (expansion.function >= LINE)
        target = weighting @ sums.score + information @ bends
        return select_penalty(expansion, information, target, df)

    root, variance = _root(sums.variance), sums.variance.copy()
    penalty, precision = select(root), root.T @ root
    information, weighting = _weigh(sums.gram, root)
    inverse = invert(information + np.diag(penalty))[0]
    seen = np.sum(inverse * (weighting @ sums.spread @ weighting.T), axis=1)
    expected = np.sum(inverse * information, axis=1)
    for term in expansion.penalized:
        own = expansion.of(term.columns)
        if (excess := seen[own].sum() / expected[own].sum() - 1) > 0:
            variance[np.ix_(own, own)] += excess * invert(precision[np.ix_(own, own)])[0]
    if np.array_equal(variance, sums.variance):
        return root, penalty
    root = _root(variance)
    return root, select(root)


def _solve(
    equations: Equations,
    parameters: FloatArray,
    covariance: SerialCovariance | None,
    df: FloatArray,
    tolerance: float,
) -> SplineFit:
    """Select the smoothness at `parameters`, and solve. A pilot has no `covariance` yet."""
    expansion, model = equations.expansion, equations.linearize(parameters)
    sums = equations.sums(model, covariance)
    if covariance is None:
        refuse_functions_of_time(expansion, sums.gram)
        variance = np.average(_residuals(equations, model) ** 2, weights=equations.weights)
        sums = sums._replace(variance=variance * sums.gram)
    with suppress(np.linalg.LinAlgError):
        root, penalty = _smoothness(expansion, sums, parameters, df)
        last, share = np.zeros(len(parameters)), 1.0
        for iteration in range(_MAX_STEPS):
            information, weighting = _weigh(sums.gram, root)
            inverse, before = invert(information + np.diag(penalty))[0], model.predictor
            step = inverse @ (weighting @ sums.score - penalty * parameters)
            # A step that turns back has overshot. Aitken's rule gives the share of it to take.
            turn = last - step
            share = min(share * float(last @ turn / (turn @ turn)), 1.0) if last @ turn > 0 else 1.0
            parameters, model = _advance(equations, parameters, share * step)
            move = np.abs(model.predictor - before).max() / (1 + np.abs(before).max()) / share
            last = step
            if equations.family.is_linear or move < tolerance:
                matrices = information, penalty, inverse, inverse @ weighting
                return SplineFit(equations, parameters, model, covariance, *matrices)
            if iteration >= _PATIENCE and move > _ROUGH:
                break
            sums = equations.sums(model)
    raise _not_converged(expansion.design, equations.family)


def _residuals(equations: Equations, model: Linearization) -> FloatArray:
    """The residuals, or a trace of noise in place of the rounding that an exact fit leaves."""
    least = 1e-9 * (equations.expansion.design.response.std() if equations.family.is_linear else 1)
    if model.residuals @ model.residuals > least**2 * len(model.residuals):
        return model.residuals
    return np.resize([least, -least], len(model.residuals))


def _straight_lines(equations: Equations) -> FloatArray:
    """The fit in which every curve is a line, as a (column, function) table."""
    full, family = equations.expansion, equations.family
    design, lines = full.design, replace(full, sizes=np.minimum(full.sizes, LINE))
    equations = replace(equations, expansion=lines)
    response = design.response if family.is_linear else family.start(design.response)
    response = response if design.offset is None else response - design.offset
    model = Linearization(equations.columns, response, response)
    gram, score, *_ = equations.sums(model)
    refuse_unidentified_lines(equations, model, gram)
    parameters = solve(gram, score)
    if not family.is_linear:
        if not np.isfinite(equations.linearize(parameters).residuals).all():
            raise _not_converged(design, family)
        parameters = _solve(equations, parameters, None, np.zeros(0), 1e-5).parameters
    return lines.table(parameters)


def _refit(fit: SplineFit, df: FloatArray, *, serial: bool) -> SplineFit:
    """Fit the covariance of a fit's residuals, and solve again with it."""
    equations, design = fit.equations, fit.expansion.design
    weights = design.subject_weights
    weights = np.ones(design.n_subjects) if weights is None else weights
    covariance = fit_serial(equations.visits, _residuals(equations, fit.model), weights)
    if serial:
        equations = replace(
            equations, weights=weights[equations.visits.subject], working=covariance
        )
    if not equations.family.is_linear:  # its information depends on the parameters
        fit = _solve(equations, fit.parameters, covariance, df, _ROUGH)
    return _solve(equations, fit.parameters, covariance, df, _FINE)


def _fixed(expansion: Expansion, df: FloatArray) -> FloatArray:
    return df[[term.columns[0] for term in expansion.penalized]]


def fit_splines(
    design: Design,
    family: Family,
    weights: FloatArray,
    df: FloatArray,
    errors: Sequence[PredictionError] = (),
    units: Units = SUBJECTS,
) -> SplineFit:
    """The fit under working independence, of a design on one clock.

    `df` is each column's degrees of freedom, or NaN where the data are to decide.
    """
    columns, weights = design.columns(), weights / weights.mean()
    distinct = np.unique(design.clocks[0].timeline.by_time[1])
    is_line = (df == LINE) | (len(distinct) <= LINE)
    transform = None
    for size in SIZES:
        if np.nan_to_num(df).max() > MOST * size and size < SIZES[-1]:
            continue
        basis = SplineBasis.over(distinct, size)
        sizes = np.where(design.varying, np.where(is_line, LINE, basis.size), CONSTANT)
        require_memory(
            8.0 * sizes.sum() * (3 * design.n_subjects + 12 * sizes.sum()),
            f"A spline fit with {sizes.sum():,} parameters",
            "Use fewer varying terms.",
        )
        transform = (
            standardizing(design, columns, weights, sizes) if transform is None else transform
        )
        expansion = Expansion(design, basis, sizes, transform)
        equations, fixed = (
            Equations(expansion, family, columns, weights, errors, units=units),
            _fixed(expansion, df),
        )
        start = _straight_lines(equations)[expansion.column, expansion.function]
        fit = _refit(_solve(equations, start, None, fixed, _ROUGH), fixed, serial=False)
        is_full = fit.crowded & np.isnan(df)
        if not is_full.any() or len(distinct) <= basis.size or 2 * sizes.sum() > _MAX_ENLARGED:
            break
    return fit


def generalized(fit: SplineFit, df: FloatArray) -> SplineFit:
    """Generalized least squares, W = C⁻¹, from a fit under working independence.

    C is fitted twice, since dropout can bias the first fit's mean, and so its residuals.
    """
    fixed = _fixed(fit.expansion, df)
    return _refit(_refit(fit, fixed, serial=True), fixed, serial=True)
