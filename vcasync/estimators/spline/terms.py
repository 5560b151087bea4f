"""The kinds of term in a spline fit. Each says what its parameters are, and how to penalize them.

A parameter multiplies one of the design's columns by one basis function of time. A term's
parameters run by column, and then by function.
"""

from dataclasses import dataclass

import numpy as np

from vcasync.core.design import Design, Term
from vcasync.estimators.spline.basis import CONSTANT, LINE, SplineBasis
from vcasync.support.arrays import BoolArray, FloatArray, IntArray

# What a parameter adds to its term's shape.
LEVEL, SLOPE, BEND = range(3)


@dataclass(frozen=True)
class SplineTerm:
    """One term of the formula, with its parameters and its penalty."""

    term: Term
    sizes: IntArray  # (column of the term,) how many basis functions of time multiply each
    shapes: IntArray  # (parameter of the term,) LEVEL, SLOPE or BEND
    roughness: FloatArray  # (parameter of the term,) the diagonal of the penalty at λ = 1
    n_curves: int  # how many curves share the term's λ and its degrees of freedom

    @property
    def columns(self) -> list[int]:
        return list(self.term.columns)

    @property
    def is_penalized(self) -> bool:
        return bool((self.shapes == BEND).any())

    @property
    def is_in_time(self) -> bool:
        """Whether any bends are in time, and not in a covariate as those of ``s()`` are."""
        return not self.term.roughness

    def straightened(self) -> "SplineTerm":
        """The same term without its bends, so that nothing in it is penalized."""
        kept = self.shapes != BEND
        column = np.repeat(np.arange(len(self.sizes)), self.sizes)
        sizes = np.bincount(column[kept], minlength=len(self.sizes))
        return SplineTerm(self.term, sizes, self.shapes[kept], self.roughness[kept], self.n_curves)


def in_time(term: Term, basis: SplineBasis, size: int) -> SplineTerm:
    """A term whose every coefficient is a combination of the first `size` functions of time."""
    n_columns = len(term.columns)
    return SplineTerm(
        term,
        sizes=np.full(n_columns, size),
        shapes=np.tile(np.minimum(np.arange(size), BEND), n_columns),
        roughness=np.tile(basis.roughness[:size], n_columns),
        n_curves=n_columns,
    )


def in_covariate(term: Term) -> SplineTerm:
    """An ``s()`` term: one curve in a covariate, whose columns are a line and then its bends."""
    n_columns = len(term.columns)
    return SplineTerm(
        term,
        sizes=np.full(n_columns, CONSTANT),
        shapes=np.minimum(SLOPE + np.arange(n_columns), BEND),
        roughness=np.array(term.roughness),
        n_curves=1,
    )


def spline_terms(design: Design, basis: SplineBasis, is_line: BoolArray) -> tuple[SplineTerm, ...]:
    """Give each of the design's terms its parameters.

    `is_line` marks the columns whose coefficient, if it varies, is held to a straight line.
    """
    terms = []
    for term in design.terms:
        first = term.columns[0]
        if term.is_smooth:
            terms.append(in_covariate(term))
        elif not design.varying[first]:
            terms.append(in_time(term, basis, CONSTANT))
        else:
            terms.append(in_time(term, basis, LINE if is_line[first] else basis.size))
    return tuple(terms)
