"""The reduced formula that the tests suggest."""

from dataclasses import replace
from typing import Literal

from vcasync.core.record import TermRecord
from vcasync.estimates import effects
from vcasync.estimates.fitted import Fitted
from vcasync.formula import rewrite
from vcasync.inference.bands import check_draws
from vcasync.inference.shapes import average_pvalue

Choice = Literal["drop", "constant", "varying"]
_BY_FREEDOM: tuple[Choice, ...] = ("drop", "constant", "varying")


def _as_fitted(term: TermRecord) -> Choice:
    return "varying" if term.varying else "constant"


def _is_straight(fit: Fitted, term: TermRecord, alpha: float) -> bool:
    """Whether the term is an s() term that its test cannot tell from a straight line."""
    return term.is_smooth and effects.smooth_test(fit, term.label, "linear")[1] > alpha


def _tested(fit: Fitted, term: TermRecord, alpha: float) -> Choice:
    """What the term's own tests say. A term that cannot be tested stays as it is."""
    if term.is_smooth:
        is_zero = effects.smooth_test(fit, term.label, "zero")[1] > alpha
        return "drop" if is_zero and _is_straight(fit, term, alpha) else "constant"
    if not term.varying:
        return "drop" if fit.wald_tests()["pvalue"][term.label] > alpha else "constant"
    columns = term.columns
    if not all(fit.is_testable(name, "constant") for name in columns):
        return "varying"
    if fit.shape_test(columns, "constant")[1] <= alpha:
        return "varying"
    # Against a small constant the supremum has little power, and the average has much more.
    average = average_pvalue([fit.curve(name) for name in columns])
    is_zero = average > alpha and fit.shape_test(columns, "zero")[1] > alpha
    return "drop" if is_zero else "constant"


def simplify(fit: Fitted, alpha: float) -> str:
    """The formula with each term as simple as its tests and the terms that contain it allow."""
    terms = [term for term in fit.record.terms if term.label != "Intercept"]
    if any(term.varying or term.is_smooth for term in terms):
        check_draws(fit.n_draws, alpha)
    tested = {term.label: _tested(fit, term, alpha) for term in terms}
    choices: dict[str, Choice] = {}
    # Marginality: a term is as free as any interaction that holds it, but no freer than it was.
    for term in terms:
        containing = [other for other in terms if set(term.factors) <= set(other.factors)]
        needed = max((tested[other.label] for other in containing), key=_BY_FREEDOM.index)
        choices[term.label] = min(needed, _as_fitted(term), key=_BY_FREEDOM.index)
    straightened = [
        replace(term, written=term.as_line) if _is_straight(fit, term, alpha) else term
        for term in fit.record.terms
    ]
    return rewrite(fit.record.response, straightened, choices)
