"""Whether the asynchronous covariates depend on the synchronous ones."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from vcasync.errors import EstimationError
from vcasync.estimators.procedure import Procedure
from vcasync.estimators.protocol import Options
from vcasync.estimators.step import RULE, standard_step
from vcasync.estimators.two_step import with_intercept
from vcasync.smoothing.design import ABSENT, Design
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
    """The design whose response is an asynchronous column, with the clocks exchanged."""
    own, home = design.clocks[0], int(design.factors[:, column].argmax())
    clock, weights = design.clocks[home], None
    if design.weights is not None:
        weights = design.weights[np.searchsorted(own.subject, clock.subject)]
    return Design(
        design.n_subjects,
        (clock, own),
        clock.values[design.factors[home, column]],
        tuple(design.names[j] for j in predictors),
        np.zeros(len(predictors), bool),
        np.array([np.full(len(predictors), ABSENT), design.factors[0, predictors]]),
        weights,
    )


def _regress(design: Design, options: Options, *, varying: bool) -> tuple[FloatArray, list[str]]:
    """Estimate, standard error and p-value of each constant, (column, 3), and any warnings."""
    from scipy.special import stdtr

    full = with_intercept(design, varying=varying)
    # The intercept is a nuisance: the procedure is told of no curve, so it lays no grid.
    procedure = Procedure.prepare(design, [replace(standard_step(full), range=RULE)], options)
    outcome = procedure.run(0)
    fit = procedure.finish([outcome], outcome.estimates.select(full.names))
    order = [outcome.estimates.constant_names.index(name) for name in design.names]
    estimate, leverage = outcome.stage.constants[order], outcome.stage.leverage[order]
    se = np.linalg.norm(outcome.stage.influence[order], axis=1)
    df = leverage.sum(axis=1) ** 2 / (leverage**2).sum(axis=1) if options.jackknife else np.inf
    with np.errstate(divide="ignore", invalid="ignore"):
        pvalue = 2 * stdtr(df, -np.abs(estimate / se))
    return np.column_stack([estimate, se, pvalue]), list(fit.warnings)


def dependence_table(
    design: Design, terms: Sequence[Sequence[str]], options: Options, *, varying: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Each asynchronous column on each synchronous term, alone and together; and any warnings."""
    responses, predictors = _columns(design)
    if not len(responses) or not len(predictors):
        raise EstimationError(
            "The dependence check needs a synchronous covariate and an async() term in the "
            "formula, each on its own."
        )
    names = np.array(design.names, dtype=object)
    groups = [np.flatnonzero(np.isin(names[predictors], term)) for term in terms]
    blocks, warnings = [], []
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
    index = pd.MultiIndex.from_product(
        [list(names[responses]), list(names[predictors])], names=["asynchronous", "synchronous"]
    )
    columns = pd.MultiIndex.from_product([["separately", "jointly"], ["estimate", "se", "pvalue"]])
    return pd.DataFrame(np.vstack(blocks), index, columns), list(dict.fromkeys(warnings))


def dependence_warnings(design: Design, options: Options) -> list[str]:
    """A warning if the joint check rejects at `LEVEL`, with Bonferroni's allowance for several."""
    try:
        table, _ = dependence_table(design, [], options, varying=True)
    except EstimationError as error:
        return [
            "The two-step methods assume that the asynchronous covariates do not depend on the "
            f"synchronous ones, and this could not be checked: {error}"
        ]
    pvalues = table["jointly", "pvalue"]
    related = [
        f"{response!r} depends on {predictor!r} (p = {pvalue:.2g})"
        for (response, predictor), pvalue in zip(pvalues.index, pvalues, strict=True)
        if pvalue < LEVEL / len(pvalues)
    ]
    if not related:
        return []
    return [
        "The two-step methods assume that the asynchronous covariates do not depend on the "
        f"synchronous ones, but {', '.join(related[:5])}. The estimates are likely biased. "
        'Use method="one-step"; model.check_dependence() gives the details.'
    ]
