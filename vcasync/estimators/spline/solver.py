"""Solve the penalized estimating equations A M⁻¹ D'Wr = Pθ, by Fisher scoring.

D is the expanded design, W holds the weights, r the residuals and P the penalty. A = D'WD, and
M = D'WCWD is the covariance of the score D'Wr if the residuals have covariance C. A M⁻¹ changes
nothing without a penalty; with one, it shrinks each direction by how noisy it really is.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vcasync.core.families import Family
from vcasync.errors import EstimationError
from vcasync.estimators.spline.equations import Equations, Linearization
from vcasync.estimators.spline.expansion import Expansion
from vcasync.estimators.spline.identification import refuse_functions_of_time
from vcasync.estimators.spline.serial import SerialCovariance
from vcasync.estimators.spline.smoothness import (
    UNDERSMOOTHING,
    effective_df,
    penalized_inverse,
    select_smoothness,
    weigh_equations,
)
from vcasync.support.arrays import FloatArray
from vcasync.support.wording import quoted

# Changes in the linear predictor at which the iterations stop.
ROUGH_TOLERANCE = 1e-3
FINE_TOLERANCE = 1e-8
_MAX_STEPS = 60
_MAX_HALVINGS = 20
# Under separation the predictor keeps moving until, near 37 steps, the mean rounds to its limit
# and the fit looks converged. A fit that still moves after this many is given up before that.
_PATIENCE = 25


@dataclass(frozen=True)
class SplineFit:
    """A solution of the penalized equations, in the standardized parameters of their expansion."""

    equations: Equations
    parameters: FloatArray  # θ
    model: Linearization  # at θ
    covariance: SerialCovariance | None  # C; a pilot fit has none
    information: FloatArray  # J
    penalty: FloatArray  # the diagonal of P
    inverse: FloatArray  # (J + P)⁻¹
    bread: FloatArray  # (J + P)⁻¹ A M⁻¹, the Jacobian of θ with respect to the score

    @property
    def expansion(self) -> Expansion:
        return self.equations.expansion

    @property
    def df(self) -> FloatArray:
        """The effective degrees of freedom of the curve that each column belongs to: (column,)."""
        df = np.zeros(len(self.expansion.sizes))
        for term in self.expansion.terms:
            df[term.columns] = effective_df(self.expansion, term, self.inverse, self.penalty)
        return df

    @property
    def bias(self) -> FloatArray:
        """A root of (J + P)⁻¹P(J + P)⁻¹: (parameter, penalized parameter).

        That is the covariance of the smoothing bias if the true bends follow the prior that P
        stands for. Adding it to the sandwich gives the Bayesian intervals of Wahba (1983), which
        cover on average along the curve (Nychka, 1988).

        A curve in time is undersmoothed, so its prior is rougher than REML's. An s() term is not,
        and allows for the bias that a curve as rough as that would leave.
        """
        variances = self.penalty.copy()
        for term in self.expansion.penalized:
            if not term.is_in_time:
                variances[self.expansion.of(term.columns)] /= UNDERSMOOTHING
        return np.asarray((self.inverse * np.sqrt(variances))[:, self.penalty > 0])

    @property
    def residuals(self) -> FloatArray:
        """The Pearson residuals, from which a variance can be estimated: (row,)."""
        return _residuals_above_rounding(self.equations, self.model)


def not_converged(equations: Equations) -> EstimationError:
    """The error for iterations that did not settle, with its likely causes."""
    design = equations.expansion.design
    names = ["time", *design.named(~design.is_intercept)]
    family = equations.family
    if design.pieces is not None:
        return EstimationError(
            f"The fit did not converge. Some combination of {quoted(names)} may tell perfectly who "
            "has the event, so that a hazard ratio is infinite. Remove a term, merge rare levels, "
            "or write a term without tv(). If the events all fall at one time, use const(1)."
        )
    message = (
        f"The fit did not converge with the {family.link_name} link. Some combination "
        f"of {quoted(names)} may predict the response perfectly (separation): then remove "
        'a term, merge rare levels, or fit the mean itself with family="gaussian". '
    )
    return EstimationError((message + family.range_advice).rstrip())


def _residuals_above_rounding(equations: Equations, model: Linearization) -> FloatArray:
    """The residuals, or a trace of noise in place of the rounding that an exact fit leaves."""
    scale = equations.expansion.design.response.std() if equations.family.is_linear else 1
    least = 1e-9 * scale
    if model.residuals @ model.residuals > least**2 * len(model.residuals):
        return model.residuals
    return np.resize([least, -least], len(model.residuals))


def is_sound_step(family: Family, model: Linearization, before: FloatArray) -> bool:
    """Whether a step from the linear predictors `before` to `model` may be taken.

    Every mean must be within the family's range, and none may have passed through a pole or risen
    by more than the family allows.
    """
    crossed_pole = family.has_pole and (np.sign(model.predictor) != np.sign(before)).any()
    overshot = (model.predictor - before).max() > family.longest_rise
    return model.is_possible and not crossed_pole and not overshot


def _take_step(
    equations: Equations, parameters: FloatArray, step: FloatArray, before: FloatArray
) -> tuple[FloatArray, Linearization, bool]:
    """Add `step` to the parameters, whose linear predictors are `before`, halving it until sound.

    Returns the new parameters, the model at them, and whether the whole step was taken.
    """
    for n_halvings in range(_MAX_HALVINGS):
        model = equations.linearize(parameters + step)
        if is_sound_step(equations.family, model, before):
            return parameters + step, model, n_halvings == 0
        step = step / 2
    raise not_converged(equations)


def _step_length(length: float, previous_step: FloatArray, step: FloatArray) -> float:
    """The share of `step` to take, given the share `length` that was taken of the previous one.

    A step that turns back shows that the previous one overshot. Aitken's relaxation then shortens
    it (Irons and Tuck, 1969).
    """
    change = previous_step - step
    if previous_step @ change > 0:
        return min(length * float(previous_step @ change / (change @ change)), 1.0)
    return 1.0


def solve_penalized(
    equations: Equations,
    parameters: FloatArray,
    covariance: SerialCovariance | None,
    df: FloatArray,
    tolerance: float,
) -> SplineFit:
    """Choose the smoothness at `parameters`, and then solve the equations with it held.

    The penalty P and the meat M stay fixed while A and the score are updated. Under the identity
    link one step is exact.

    Parameters
    ----------
    equations
        The estimating equations.
    parameters : (parameter,)
        Where to start.
    covariance
        The residuals' covariance C. A pilot fit has none, and takes the rows as independent.
    df : (column,)
        The degrees of freedom asked for, or NaN where REML is to decide.
    tolerance
        The relative change in the linear predictor at which to stop.
    """
    expansion = equations.expansion
    model = equations.linearize(parameters)
    sums = equations.sums(model, covariance)
    if covariance is None:
        gram = sums.gram
        if model.instruments is not None:  # with which A is not symmetric
            gram = equations.sums(replace(model, columns=model.instruments, instruments=None)).gram
        refuse_functions_of_time(expansion, gram)
        residuals = _residuals_above_rounding(equations, model)
        dispersion = float(np.average(residuals**2, weights=equations.weights))
        if equations.family.has_unit_residuals:
            dispersion = 1.0
        sums = sums._replace(model_meat=dispersion * gram)

    with suppress(np.linalg.LinAlgError):
        whitening, penalty = select_smoothness(expansion, sums, parameters, df, equations.units)
        previous_step = np.zeros(len(parameters))
        length = 1.0
        for iteration in range(_MAX_STEPS):
            information, weighting = weigh_equations(sums.gram, whitening)
            inverse = penalized_inverse(information, penalty)
            step = inverse @ (weighting @ sums.score - penalty * parameters)
            length = _step_length(length, previous_step, step)
            previous_step = step

            before = model.predictor
            parameters, model, is_whole = _take_step(equations, parameters, length * step, before)
            largest = np.abs(before).max()
            size = equations.family.predictor_unit(largest) + largest
            change = np.abs(model.predictor - before).max() / size / length
            # Halved steps shrink against the edge of the range too, which is no solution.
            if equations.family.is_linear or (is_whole and change < tolerance):
                bread = inverse @ weighting
                return SplineFit(
                    equations, parameters, model, covariance, information, penalty, inverse, bread
                )
            if iteration >= _PATIENCE and change > ROUGH_TOLERANCE:
                break
            sums = equations.sums(model)
    raise not_converged(equations)
