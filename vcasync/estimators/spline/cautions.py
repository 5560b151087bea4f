"""Notes and warnings about a spline fit that the user should know of."""

from collections.abc import Iterator

import numpy as np

from vcasync.estimators.spline.basis import LINE
from vcasync.estimators.spline.estimator import basis_too_small
from vcasync.estimators.spline.solver import SplineFit
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import wald_pvalue
from vcasync.support.wording import listed, quoted

_DISAGREEMENT = 0.01  # the level at which "serial" is found to differ from the default
_MOST_OF_SMOOTH = 0.9  # the share of an s() term's basis at which it may be too small
_NEGLIGIBLE = 0.1  # a difference between the two, in standard errors of the default


def disagreement_warnings(
    fits: tuple[SplineFit, SplineFit], influences: tuple[FloatArray, FloatArray], df: float
) -> Iterator[str]:
    """Warn if the fits under working independence and under "serial" differ beyond chance.

    This is a specification test in the manner of Hausman (1978), on each term's average and trend,
    with a Bonferroni correction over the terms. Working independence stays consistent when the
    response depends on a covariate's other values, and "serial" does not (Pepe and Anderson, 1994).

    Parameters
    ----------
    fits
        The fit under working independence, and the serial one.
    influences : (parameter, unit)
        The influence of each unit of independence on each of them.
    df
        The denominator degrees of freedom of the Wald tests.
    """
    expansion = fits[0].expansion
    # The least-squares line through each basis function, over the visits.
    functions = expansion.basis(expansion.design.clocks[0].time)
    lines = functions[:LINE]
    to_line = np.linalg.solve(lines @ lines.T, lines @ functions.T)
    selectors = expansion.table(np.eye(expansion.n_parameters))
    line_of_column = np.einsum("lf,cfp->clp", to_line, selectors)

    pvalues = {}
    for term in expansion.terms:
        # The first column of an s() term is its trend in the covariate.
        columns = term.columns[: term.n_curves]
        contrast = line_of_column[columns, : term.sizes[0]].reshape(-1, expansion.n_parameters)
        difference = contrast @ (fits[0].parameters - fits[1].parameters)
        default, serial = (contrast @ influence for influence in influences)
        biases = [contrast @ fit.bias for fit in fits]
        # Where the two are all but the same estimator, a difference can be sure and mean nothing.
        root = np.hstack([default - serial, *biases, _NEGLIGIBLE * default])
        pvalues[term.term.label] = wald_pvalue(difference, root @ root.T, df)

    differing = [name for name, p in pvalues.items() if p < _DISAGREEMENT / len(pvalues)]
    if differing:
        yield (
            f'correlation="serial" disagrees with the default on {quoted(differing)} '
            f"(p = {min(pvalues.values()) * len(pvalues):.2g}). It needs the response at a time to "
            "depend on a covariate only through its value then, which fails when effects within "
            "and between subjects differ: then use the default. The two also differ when visits "
            'or dropout follow earlier responses: then "serial" is the less biased.'
        )


def basis_notes(fit: SplineFit, df: FloatArray, n_times: int) -> Iterator[str]:
    """Note where the basis, and not the data, limits a curve's shape.

    `df` is what the user asked for each column, and `n_times` the number of distinct times.
    """
    design = fit.expansion.design
    size = fit.expansion.basis.size
    if design.varying.any() and n_times == LINE:
        yield "The response is seen at only two times, so each curve is the line between them."
    limited = basis_too_small(fit) & np.isnan(df)
    if n_times > size and limited.any():
        yield (
            f"The curve of {listed(design.named(limited))} uses most of its {size} basis "
            "functions, so it may have finer detail than is shown. To see a sharp change, fit "
            "again to the visits around it."
        )
    for term in design.smooth_terms:
        n_columns = len(term.columns)
        first = term.columns[0]
        # A covariate with no more values than knots already has a parameter for each.
        n_values = len(np.unique(fit.equations.columns[first]))
        uses_most = fit.df[first] > _MOST_OF_SMOOTH * n_columns and np.isnan(df[first])
        if uses_most and n_values > n_columns + 1:
            yield (
                f"{term.label} uses most of its {n_columns} basis functions, so it may have finer "
                "detail than is shown. Give it more knots, as in s(x, k=20), and compare."
            )
