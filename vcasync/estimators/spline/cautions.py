"""Notes and warnings about a spline fit that the user should know of."""

from collections.abc import Iterator

import numpy as np

from vcasync.estimators.spline.basis import LINE
from vcasync.estimators.spline.estimator import (
    SplineFit,
)
from vcasync.support.arrays import FloatArray
from vcasync.support.distributions import wald_pvalue
from vcasync.support.wording import listed, quoted

_DISAGREEMENT = 0.01  # the level at which "serial" is found to differ from the default


def disagreement_warnings(
    fits: tuple[SplineFit, SplineFit], influences: tuple[FloatArray, FloatArray], df: float
) -> Iterator[str]:
    """A warning if two fits differ in some term's average or trend over time, beyond chance."""
    expansion = fits[0].expansion
    functions = expansion.basis(expansion.design.clocks[0].time)
    averaging = np.linalg.solve(
        functions[:LINE] @ functions[:LINE].T, functions[:LINE] @ functions.T
    )
    readout = np.einsum("lf,cfp->clp", averaging, expansion.table(np.eye(len(expansion.column))))
    pvalues = {}
    for term in expansion.design.terms:
        part = readout[list(term.columns), : expansion.sizes[term.columns[0]]].reshape(
            -1, len(expansion.column)
        )
        first, second = (part @ influence for influence in influences)
        # Where the two are all but the same estimator, a difference can be sure and mean nothing.
        root = np.hstack([first - second, *(part @ fit.bias for fit in fits), 0.1 * first])
        difference = part @ (fits[0].parameters - fits[1].parameters)
        pvalues[term.label] = wald_pvalue(difference, root @ root.T, df)
    if differing := [name for name, p in pvalues.items() if p < _DISAGREEMENT / len(pvalues)]:
        yield (
            f'correlation="serial" disagrees with the default on {quoted(differing)} '
            f"(p = {min(pvalues.values()) * len(pvalues):.2g}). It needs the response at a time to "
            "depend on a covariate only through its value then, which fails when effects within "
            "and between subjects differ: then use the default. The two also differ when visits "
            'or dropout follow earlier responses: then "serial" is the less biased.'
        )


def basis_notes(fit: SplineFit, df: FloatArray, n_times: int) -> Iterator[str]:
    design, size = fit.expansion.design, fit.expansion.basis.size
    if design.varying.any() and n_times == LINE:
        yield "The response is seen at only two times, so each curve is the line between them."
    if n_times > size and len(full := np.flatnonzero(fit.crowded & np.isnan(df))):
        yield (
            f"The curve of {listed(design.names[j] for j in full)} uses most of its {size} basis "
            "functions, so it may have finer detail than is shown."
        )
