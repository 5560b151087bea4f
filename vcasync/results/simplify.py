"""The reduced formula that the tests suggest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

from vcasync.formula import rewrite
from vcasync.inference.bands import check_draws
from vcasync.inference.distributions import wald_pvalue
from vcasync.inference.shapes import average_pvalue, is_testable, shape_test

if TYPE_CHECKING:
    from vcasync.results.results import VaryingCoefficientResults

Choice = Literal["drop", "constant", "varying"]
_BY_FREEDOM: tuple[Choice, ...] = ("drop", "constant", "varying")


def _as_fitted(term: Mapping[str, Any]) -> Choice:
    return "varying" if term["varying"] else "constant"


def _tested(results: VaryingCoefficientResults, term: Mapping[str, Any], alpha: float) -> Choice:
    """What the term's own tests say. A term that cannot be tested stays as it is."""
    if not term["varying"]:
        dataset = results._dataset.sel(param=term["columns"], param_2=term["columns"])
        df = float(dataset["param_df"].min())
        pvalue = wald_pvalue(dataset["params"].values, dataset["cov_params"].values, df)
        return "drop" if pvalue > alpha else "constant"
    curves = [results._curve(name) for name in term["columns"]]
    if not all(is_testable(curve, "constant") for curve in curves):
        return "varying"
    if shape_test(curves, "constant")[1] <= alpha:
        return "varying"
    # Against a small constant the supremum has little power, and the average has much more.
    is_zero = average_pvalue(curves) > alpha and shape_test(curves, "zero")[1] > alpha
    return "drop" if is_zero else "constant"


def simplify(results: VaryingCoefficientResults, alpha: float) -> str:
    """The formula with each term as simple as its tests and the terms that contain it allow."""
    fit = results._metadata
    terms = [term for term in fit["terms"] if term["label"] != "Intercept"]
    if any(term["varying"] for term in terms):
        check_draws(results._dataset.sizes["draw"], alpha)
    tested = {term["label"]: _tested(results, term, alpha) for term in terms}
    choices: dict[str, Choice] = {}
    for term in terms:
        containing = [other for other in terms if set(term["factors"]) <= set(other["factors"])]
        needed = max((tested[other["label"]] for other in containing), key=_BY_FREEDOM.index)
        choices[term["label"]] = min(needed, _as_fitted(term), key=_BY_FREEDOM.index)
    return rewrite(fit["response"], fit["terms"], choices)
