"""Whether the asynchronous covariates depend on the synchronous ones.

The two-step methods assume that they do not. The check regresses each asynchronous column on the
synchronous ones, over kernel-weighted pairs of visits, and tests each coefficient.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from vcasync.core.design import ABSENT, Design
from vcasync.errors import EstimationError
from vcasync.estimators.kernel.bandwidth import KernelOptions
from vcasync.estimators.kernel.estimator import KernelEstimator
from vcasync.estimators.kernel.identification import NotIdentifiedError
from vcasync.estimators.kernel.regression import RULE, standard_regression
from vcasync.estimators.kernel.shifted_clocks import paired_at_lags
from vcasync.inference import sandwich
from vcasync.support.arrays import FloatArray, IntArray

LEVEL = 0.01  # of the check that a two-step fit runs


def _columns(design: Design) -> tuple[IntArray, IntArray]:
    """The asynchronous and the synchronous columns. One that crosses clocks is neither."""
    single = ~design.crosses_clocks & ~design.is_intercept
    return (
        np.flatnonzero(single & design.is_asynchronous),
        np.flatnonzero(single & ~design.is_asynchronous),
    )


def _swapped(design: Design, column: int, predictors: IntArray) -> Design:
    """The design whose response is an asynchronous column, with the clocks exchanged.

    `column` is the new response, and `predictors` are the synchronous columns to regress it on.
    """
    home = int(design.factors[:, column].argmax())
    clock = design.clocks[home]
    weights = design.subject_weights
    return Design(
        design.n_subjects,
        (clock, design.clocks[0]),
        clock.values[design.factors[home, column]],
        tuple(design.names[j] for j in predictors),
        np.zeros(len(predictors), bool),
        np.array([np.full(len(predictors), ABSENT), design.factors[0, predictors]]),
        None if weights is None else weights[clock.subject],
    )


def _regress(
    design: Design, options: KernelOptions, *, varying: bool
) -> tuple[FloatArray, list[str]]:
    """Estimate, standard error and p-value of each constant, (column, 3), and any warnings.

    An intercept is added, which changes in time if `varying`.
    """
    from scipy.special import stdtr

    # The intercept is a nuisance: the estimator is told of no curve, so it lays no grid.
    regression = replace(standard_regression(design.with_intercept(varying=varying)), range=RULE)
    estimator = KernelEstimator.prepare(design, [regression], options)
    chosen = estimator.select(estimator.selections[0])
    try:
        profile = estimator.fit(chosen)
    except NotIdentifiedError as error:
        raise estimator.explained(error) from None
    estimates = profile.estimates()
    fit = estimator.finish([chosen], [profile], estimates)
    order = [estimates.constant_names.index(name) for name in design.names]
    estimate = profile.constants[order]
    se = np.sqrt(np.diag(options.units.covariance(profile.influence[order])))
    df = options.units.degrees_of_freedom(profile.leverage[order])
    warnings = list(fit.warnings)
    if not options.jackknife:
        if (df < sandwich.FEWEST_DEGREES_OF_FREEDOM).any():
            warnings.append(sandwich.caveat(options.units.noun))
        df = np.full(len(order), np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = 2 * stdtr(df, -np.abs(estimate / se))
    return np.column_stack([estimate, se, pvalue]), warnings


def dependence_table(
    design: Design, terms: Sequence[Sequence[str]], options: KernelOptions, *, varying: bool
) -> tuple[list[tuple[str, str]], FloatArray, list[str]]:
    """Each asynchronous column on each synchronous term, alone and together.

    Parameters
    ----------
    design : Design
        The model's design.
    terms : sequence of sequence of str
        The names of the columns of each term, which enter a regression together.
    options : KernelOptions
        The options of the regressions.
    varying : bool
        Whether their intercept changes in time.

    Returns
    -------
    pairs : list of (str, str)
        The asynchronous and the synchronous column of each row of the table.
    table : (pair, 6) array
        The estimate, standard error and p-value with the term alone, and then with all terms.
    warnings : list of str
    """
    design = paired_at_lags(design)
    responses, predictors = _columns(design)
    if not len(responses) or not len(predictors):
        raise EstimationError(
            "The dependence check needs a synchronous covariate and an async() term in the "
            "formula, each on its own."
        )
    names = np.array(design.names, dtype=object)
    groups = [np.flatnonzero(np.isin(names[predictors], term)) for term in terms]
    blocks = []
    warnings = []
    for column in responses:
        jointly, raised = _regress(_swapped(design, column, predictors), options, varying=varying)
        warnings += raised
        separately = jointly.copy()
        for group in groups:
            if 0 < len(group) < len(predictors):
                alone = _swapped(design, column, predictors[group])
                separately[group], raised = _regress(alone, options, varying=varying)
                warnings += raised
        blocks.append(np.hstack([separately, jointly]))
    pairs = list(product(names[responses], names[predictors]))
    return pairs, np.vstack(blocks), list(dict.fromkeys(warnings))


def dependence_warnings(design: Design, options: KernelOptions) -> list[str]:
    """A warning if the joint check rejects at `LEVEL`, with Bonferroni's allowance for several."""
    try:
        pairs, table, _ = dependence_table(design, [], options, varying=True)
    except EstimationError as error:
        return [
            "The two-step methods assume that the asynchronous covariates do not depend on the "
            f"synchronous ones, and this could not be checked: {error}"
        ]
    pvalues = table[:, -1]
    related = [
        f"{response!r} depends on {predictor!r} (p = {pvalue:.2g})"
        for (response, predictor), pvalue in zip(pairs, pvalues, strict=True)
        if pvalue < LEVEL / len(pvalues)
    ]
    if not related:
        return []
    return [
        "The two-step methods assume that the asynchronous covariates do not depend on the "
        f"synchronous ones, but {', '.join(related[:5])}. The estimates are likely biased. "
        'Use method="one-step"; model.check_dependence() gives the details.'
    ]
