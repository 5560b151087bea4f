"""Choose each term's smoothing parameter λ, by REML or to give the degrees of freedom asked for.

A GEE has no likelihood, but its unpenalized estimate is about normal around θ, with the precision
J = A M⁻¹ A. With the penalty as a normal prior on the bends, that is a linear mixed model, and its
restricted likelihood chooses λ as in Wood (2011). All of the work is on matrices of the size of θ:
the information J, and the target g, which is J times the unpenalized estimate.
"""

import numpy as np

from vcasync.estimators.spline.equations import Sums
from vcasync.estimators.spline.expansion import Expansion
from vcasync.estimators.spline.terms import SplineTerm
from vcasync.inference.units import Units
from vcasync.support.arrays import FloatArray

_LOG_LAMBDA_RANGE = 25.0  # how far log λ may move from its start
# The share of REML's λ that a curve in time uses, so that there is less bias to allow for. An s()
# term uses all of it, which makes its error about 5% smaller, and allows for more bias instead.
UNDERSMOOTHING = 0.5
_MAX_SWEEPS = 30


def invert(matrix: FloatArray) -> tuple[FloatArray, float]:
    """The inverse of a positive definite matrix, and its log determinant, by Cholesky."""
    from scipy.linalg import cho_factor, cho_solve

    if not matrix.size:  # which older versions of SciPy refuse
        return matrix, 0.0
    factor = cho_factor(matrix, check_finite=False)
    inverse = cho_solve(factor, np.eye(len(matrix)), check_finite=False)
    return np.asarray(inverse), 2 * float(np.log(np.diag(factor[0])).sum())


def penalized_inverse(information: FloatArray, penalty: FloatArray) -> FloatArray:
    """(J + P)⁻¹, given J and the diagonal of P."""
    return invert(information + np.diag(penalty))[0]


def effective_df(
    expansion: Expansion, term: SplineTerm, inverse: FloatArray, penalty: FloatArray
) -> float:
    """The effective degrees of freedom of each of a term's curves.

    That is the term's part of the trace of (J + P)⁻¹J (Hastie and Tibshirani, 1990), shared evenly
    among its curves. `inverse` is (J + P)⁻¹, and `penalty` the diagonal of P.
    """
    by_parameter = 1 - np.diag(inverse) * penalty
    return float(by_parameter[expansion.of(term.columns)].sum() / term.n_curves)


def score_whitening(meat: FloatArray) -> FloatArray:
    """A matrix R with R'R = M⁻¹, which makes the scores uncorrelated.

    Few distinct times leave some directions without data, in A and M alike, so M gets a tiny ridge.
    """
    ridge = 1e-11 * np.trace(meat) / len(meat) * np.eye(len(meat))
    return np.asarray(np.linalg.inv(np.linalg.cholesky((meat + meat.T) / 2 + ridge)), float)


def weigh_equations(gram: FloatArray, whitening: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The information J = A M⁻¹ A, and the weighting A M⁻¹ of the scores that attains it.

    This is the efficient weighting of the generalized method of moments (Hansen, 1982). Without a
    penalty it would change nothing. With one, it shrinks each direction by how noisy it really is.
    """
    whitened = whitening @ gram
    return whitened.T @ whitened, whitened.T @ whitening


def _starting_values(
    information: FloatArray, penalties: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For each term, a starting log λ that leaves a bend or two, and the weight of its prior.

    The prior adds log λ to the criterion, which keeps a curve off the straight line. It would
    outweigh the data, and send λ to zero, if they can show fewer than two bends, as with three
    scheduled visits. It then gets a weight below one.
    """
    unpenalized = ~penalties.any(axis=0)
    cross = information[unpenalized]
    net_information = information - cross.T @ np.linalg.solve(cross[:, unpenalized], cross)
    starts = []
    prior_weights = []
    for penalty in penalties:
        own = np.flatnonzero(penalty)
        scale = np.sqrt(np.outer(penalty[own], penalty[own]))
        # A bend is shrunk by half when λ equals its eigenvalue.
        eigenvalues = np.linalg.eigvalsh(net_information[np.ix_(own, own)] / scale).clip(0)
        floor = 1e-10 * (np.diag(information)[own] / penalty[own]).max()
        largest = max(eigenvalues[-1], floor)
        n_visible_bends = np.sum(eigenvalues / (eigenvalues + largest / 100))
        starts.append(np.log(largest / 20))
        prior_weights.append(min(n_visible_bends / 2, 1.0))
    return np.array(starts), np.array(prior_weights)


def select_penalty(
    expansion: Expansion, information: FloatArray, target: FloatArray, df: FloatArray
) -> FloatArray:
    """Choose every term's λ, and return the diagonal of the penalty P: (parameter,).

    The terms that the data decide minimize log|J + P| − log|P|₊ − g′(J + P)⁻¹g + Σ log λ, which is
    minus twice the restricted log likelihood, with a prior against straight lines. The others get
    the λ that gives their degrees of freedom. The two steps alternate until neither moves.

    Parameters
    ----------
    expansion
        The terms and their penalties.
    information : (parameter, parameter)
        J.
    target : (parameter,)
        g.
    df : (column,)
        The degrees of freedom asked for, or NaN where REML is to decide.
    """
    from scipy.optimize import brentq, minimize

    penalties = expansion.penalties
    if not len(penalties):
        return np.zeros(len(target))
    wanted_df = df[[term.columns[0] for term in expansion.penalized]]
    by_reml = np.isnan(wanted_df)
    is_in_time = np.array([term.is_in_time for term in expansion.penalized])
    start, prior_weights = _starting_values(information, penalties)
    log_lambda = start.copy()
    # Both the prior and log|P|₊ are linear in log λ.
    linear_part = prior_weights - np.count_nonzero(penalties, axis=1)

    def reml_criterion(values: FloatArray) -> tuple[float, FloatArray]:
        log_lambda[by_reml] = values
        by_term = np.exp(log_lambda)[:, None] * penalties
        inverse, log_determinant = invert(information + np.diag(by_term.sum(axis=0)))
        parameters = inverse @ target
        criterion = log_determinant + linear_part @ log_lambda - target @ parameters
        gradient = by_term @ (np.diag(inverse) + parameters**2) + linear_part
        return criterion, gradient[by_reml]

    def current_penalty() -> FloatArray:
        lambdas = np.exp(log_lambda) * np.where(by_reml & is_in_time, UNDERSMOOTHING, 1.0)
        return np.asarray(lambdas @ penalties)

    def excess_df(value: float, j: int) -> float:
        log_lambda[j] = value
        penalty = current_penalty()
        inverse = penalized_inverse(information, penalty)
        found = effective_df(expansion, expansion.penalized[j], inverse, penalty)
        return found - float(wanted_df[j])

    bounds = np.column_stack([start - _LOG_LAMBDA_RANGE, start + _LOG_LAMBDA_RANGE])
    for _ in range(_MAX_SWEEPS):
        before = log_lambda.copy()
        if by_reml.any():
            best = minimize(
                reml_criterion,
                log_lambda[by_reml],
                jac=True,
                method="L-BFGS-B",
                bounds=bounds[by_reml].tolist(),
                options={"ftol": 1e-15, "gtol": 1e-6},
            )
            log_lambda[by_reml] = best.x
        for j in np.flatnonzero(~by_reml).tolist():
            low, high = bounds[j]
            # If no λ within the bounds gives the df, λ stays at the bound that was tried last.
            if excess_df(low, j) > 0 and excess_df(high, j) < 0:
                log_lambda[j] = brentq(excess_df, low, high, args=(j,), xtol=1e-8)
        if by_reml.all() or np.abs(log_lambda - before).max() < 1e-5:
            break
    return current_penalty()


def select_smoothness(
    expansion: Expansion, sums: Sums, parameters: FloatArray, df: FloatArray, units: Units
) -> tuple[FloatArray, FloatArray]:
    """Choose the penalty, with an allowance for scores that are overdispersed.

    Real residuals are often largest where a covariate is extreme, which C cannot know. That term's
    scores then vary more over subjects than the model-based meat M says, and REML would take the
    excess for signal. So their variance given all other scores is scaled up to match the empirical
    meat, and λ is chosen again. Scaling their whole block of M would drown a covariate that drifts
    with time, and scaling its rows and columns could invent information.

    Parameters
    ----------
    expansion
        The terms and their penalties.
    sums, parameters
        The estimating equations, and the parameters at which they were summed.
    df : (column,)
        The degrees of freedom asked for, or NaN where REML is to decide.
    units
        The units of independence. Clusters that differ in level or trend say nothing about a
        curve's bends, so with clusters only the scores of the bends are compared.

    Returns
    -------
    whitening : (parameter, parameter)
        A root of the inverse of M, as scaled.
    penalty : (parameter,)
        The diagonal of P.
    """

    def penalty_under(whitening: FloatArray) -> FloatArray:
        information, weighting = weigh_equations(sums.gram, whitening)
        # The unpenalized parameters cannot bear on the choice, and would cost it digits.
        bends = parameters * expansion.is_penalized
        target = weighting @ sums.score + information @ bends
        return select_penalty(expansion, information, target, df)

    whitening = score_whitening(sums.model_meat)
    penalty = penalty_under(whitening)

    information, weighting = weigh_equations(sums.gram, whitening)
    inverse = penalized_inverse(information, penalty)
    if not units.are_subjects:
        lines = ~expansion.is_penalized
        net_of_lines = np.eye(len(information))
        net_of_lines[:, lines] -= (
            information[:, lines] @ invert(information[np.ix_(lines, lines)])[0]
        )
        weighting = net_of_lines @ weighting
        information = net_of_lines @ information @ net_of_lines.T
    observed = np.sum(inverse * (weighting @ sums.empirical_meat @ weighting.T), axis=1)
    expected = np.sum(inverse * information, axis=1)
    precision = whitening.T @ whitening
    meat = sums.model_meat.copy()
    for term in expansion.penalized:
        own = expansion.of(term.columns)
        if not expected[own].sum() > 0:
            continue
        overdispersion = observed[own].sum() / expected[own].sum() - 1
        if overdispersion > 0:
            conditional_variance = invert(precision[np.ix_(own, own)])[0]
            meat[np.ix_(own, own)] += overdispersion * conditional_variance
    if np.array_equal(meat, sums.model_meat):
        return whitening, penalty
    whitening = score_whitening(meat)
    return whitening, penalty_under(whitening)
