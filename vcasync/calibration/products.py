"""Interactions between covariates of one table, as products of their predictions.

A design holds the product of two covariates of one table as a single factor. Modelled as a third
variable, that product is biased, since it is far from normal and its error is tied to theirs. So it
is taken apart, and calibrated like an interaction between two tables.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from vcasync.calibration.grouping import are_one_covariate, used_factors
from vcasync.calibration.variables import Place
from vcasync.core.design import ABSENT, Design
from vcasync.support.arrays import FloatArray

_GLANCE = 50  # rows that are compared first, since they settle most comparisons


@dataclass(frozen=True)
class Product:
    """A factor of one clock that is the product of its `parts`, which are other factors of it."""

    clock: int
    factor: int
    parts: tuple[int, ...]


def _is_product(product: FloatArray, a: FloatArray, b: FloatArray) -> bool:
    for rows in (slice(_GLANCE), slice(None)):
        if not np.allclose(product[rows], a[rows] * b[rows], rtol=1e-6, atol=0):
            return False
    return True


def find_products(design: Design) -> tuple[Product, ...]:
    """The asynchronous factors that are products of other covariates in the same table.

    The mean of a product over a window is not the product of the means, so only values at one time
    are taken apart.
    """
    found = []
    for c, clock in enumerate(design.clocks[1:], start=1):
        factors = used_factors(design, c) if clock.lag.is_point else []
        pair_of: dict[int, tuple[int, int]] = {}
        for a, b in combinations(factors, 2):
            for j in set(factors) - {a, b, *pair_of}:
                is_product = _is_product(clock.values[j], clock.values[a], clock.values[b])
                if is_product and not are_one_covariate(design, c, a, b):
                    pair_of[j] = a, b
        for j, pair in pair_of.items():
            parts = list(pair)
            for _ in pair_of:  # a part may be a product itself
                parts = [inner for part in parts for inner in pair_of.get(part, (part,))]
            if not set(parts) & set(pair_of):
                found.append(Product(c, j, tuple(parts)))
    return tuple(found)


def copied_clocks(
    products: Sequence[Product], n_clocks: int
) -> tuple[list[int], list[list[Place]]]:
    """Where the parts of products go, in a design that has `n_clocks` clocks.

    A column has one factor from each clock, so each part but the first needs a copy of its clock.

    Returns
    -------
    The clock that each further one copies, and for each product the places of its parts.
    """
    copy_of: dict[tuple[int, int], int] = {}
    places = []
    for product in products:
        own = [Place(product.clock, product.parts[0])]
        for position, part in enumerate(product.parts[1:]):
            copy = copy_of.setdefault((product.clock, position), n_clocks + len(copy_of))
            own.append(Place(copy, part))
        places.append(own)
    return [clock for clock, _ in copy_of], places


def take_apart(design: Design, products: Sequence[Product]) -> Design:
    """The same design, with the parts of each product as factors on separate clocks."""
    originals, places = copied_clocks(products, len(design.clocks))
    factors = np.pad(design.factors, ((0, len(originals)), (0, 0)), constant_values=ABSENT)
    for product, parts in zip(products, places, strict=True):
        has_it = design.factors[product.clock] == product.factor
        for part in parts:
            factors[part.clock, has_it] = part.factor
    copies = (design.clocks[c] for c in originals)
    return replace(design, clocks=(*design.clocks, *copies), factors=factors)
