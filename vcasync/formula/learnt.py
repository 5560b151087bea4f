"""What a formula's transforms learnt from the data, compared across imputations of one cohort.

center(), scale(), bs() and s() learn means and knots. If those differ between two fits, then so
does the meaning of their coefficients, although the names are the same.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from vcasync.formula.encoding import read_encoding
from vcasync.support.wording import listing, number

# What each factor's transforms learnt, by its position among the formula's factors.
States = Mapping[int, dict[str, Any]]


def _agree(first: Any, second: Any) -> bool:
    """Whether two JSON values are equal, but for the rounding that another order of rows gives."""
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=1e-9, abs_tol=1e-13)
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_agree, first, second))
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_agree(first[k], second[k]) for k in first)
    return bool(first == second)


def factors_that_differ(encodings: Sequence[Mapping[str, Any]]) -> list[int]:
    """The positions of the factors whose transforms did not learn the same in every encoding."""
    by_factor = zip(*(encoding["factors"] for encoding in encodings), strict=False)
    return [
        position
        for position, (first, *others) in enumerate(by_factor)
        if not all(_agree(first["state"], other["state"]) for other in others)
    ]


def states_of(encoding: Mapping[str, Any], positions: Sequence[int]) -> States:
    """What the factors at these `positions` learnt, where that could be kept."""
    factors = read_encoding(encoding).factors
    states = {position: factors[position].state for position in positions}
    return {position: state for position, state in states.items() if state is not None}


def coding_difference(first: Mapping[str, Any], second: Mapping[str, Any]) -> str:
    """How two encodings of one formula give different columns, and the remedy; or else nothing."""
    factors = read_encoding(first).factors
    for factor, a, b in zip(factors, first["factors"], second["factors"], strict=False):
        label = factor.expression.label
        if not _agree([a["levels"], a["contrasts"]], [b["levels"], b["contrasts"]]):
            return (
                f"the levels or contrasts of {label}: {listing(a['levels'] or ())} against "
                f"{listing(b['levels'] or ())}. Give it the same levels, in the same order, in "
                "every imputation."
            )
        if not _agree(a["constants"], b["constants"]):
            return (
                f"the values that {label} takes from your code: {a['constants']} and "
                f"{b['constants']}. Use the same values for every imputation."
            )
        if not _agree(a.get("categories"), b.get("categories")):
            return (
                f"the categories of the columns in {label}. Give them the same categories, in the "
                "same order, in every imputation."
            )
        if not _agree(a["state"], b["state"]):
            return (
                f"what {label} learnt from the data, such as a mean, a scale or knots, so its "
                "coefficients do not mean the same in both. Give vc.fit the list of data sets, "
                "which learns those once from all of them, or write fixed numbers in the formula."
            )
    scalings = (encoding.get("standardized", ()) for encoding in (first, second))
    for a, b in zip(*scalings, strict=False):
        if not _agree(a, b):
            return (
                f"how {a['column']!r} was standardized: from mean {number(a['mean'])} and SD "
                f"{number(a['sd'])}, against {number(b['mean'])} and {number(b['sd'])}. "
                "Standardize before imputing, or write scale() in the formula and give vc.fit the "
                "list."
            )
    return ""
