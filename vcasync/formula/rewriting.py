"""Writing a formula again with some terms held constant or left out."""

from collections.abc import Mapping, Sequence
from typing import Any

from vcasync.errors import FormulaError, one_of
from vcasync.formula.parser import INTERCEPT


def rewrite(response: str, terms: Sequence[Mapping[str, Any]], choices: Mapping[str, str]) -> str:
    """The formula in which each term of `choices` is "varying", "constant" or "drop".

    Other terms stay as they are. So that the result can be fitted, the intercept is a curve
    as long as a categorical has curves, and is kept if nothing else is.
    """
    chosen = {term["label"]: "varying" if term["varying"] else "constant" for term in terms}
    for label, choice in choices.items():
        one_of("term", label, chosen, FormulaError)
        chosen[label] = one_of("choice", choice, ("varying", "constant", "drop"), FormulaError)
    has_intercept = terms[0]["written"] == "1"
    intercept = chosen[INTERCEPT] if has_intercept else "drop"
    kept = [term for term in terms[has_intercept:] if chosen[term["label"]] != "drop"]
    spanning = [chosen[term["label"]] for term in kept if term["spans_intercept"]]
    if "varying" in spanning and (intercept == "constant" or spanning[0] == "constant"):
        intercept = "varying"
    elif intercept == "drop" and not kept:
        intercept = "constant"
    written = [
        f"tv({term['written']})" if chosen[term["label"]] == "varying" else term["written"]
        for term in kept
    ]
    start = {"varying": [], "constant": ["const(1)"], "drop": ["0"]}[intercept]
    return f"{response} ~ {' + '.join(start + written) or '1'}"
