"""A formula's text, cut into operators, markers and factors."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from vcasync.errors import FormulaError
from vcasync.formula.expression import MARKERS, STRING, quote

_TOKEN = re.compile(
    rf"(?P<marker>{'|'.join(MARKERS)})\s*\("
    r"|(?P<operator>\*\*|%in%|[-+*/:^~()])"
    r"|(?P<number>[0-9]*\.?[0-9]+(?![\w.]))"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<name>[\w.]+)"
)
_BRACKET = re.compile(rf"{STRING}|`[^`]*`|(?P<open>[(\[{{])|(?P<close>[)\]}}])", re.DOTALL)
_TRAILER = re.compile(r"(?:\.\w+)*(?=[(\[])")
_ADVICE = {
    "|": "There are no random effects or further parts: errors are already clustered by subject.",
    ",": "Join terms with '+', as in tv(a + b).",
    "`": "A name in backticks needs one at each end.",
    '"': "Put a column's name in backticks, not in quotes.",
    "'": "Put a column's name in backticks, not in quotes.",
}


@dataclass(frozen=True)
class Token:
    """A piece of a formula. A marker's token takes in its opening bracket."""

    kind: Literal["marker", "operator", "number", "factor", "end"]
    text: str  # as written
    code: str = ""  # a factor's Python code


def tokenize(formula: str) -> Iterator[Token]:
    """The tokens of `formula`, and one that marks its end."""
    start = 0
    while start < len(formula):
        if formula[start].isspace():
            start += 1
            continue
        token, start = _next_token(formula, start)
        yield token
    yield Token("end", "")


def _next_token(formula: str, start: int) -> tuple[Token, int]:
    if formula[start] == "{":
        end = _closing(formula, start)
        return Token("factor", formula[start:end], formula[start + 1 : end - 1]), end
    match = _TOKEN.match(formula, start)
    if match is None:
        advice = _ADVICE.get(
            formula[start], "Put an unusual name in backticks, and arithmetic inside I()."
        )
        raise FormulaError(
            f"Cannot read {formula[start]!r} at character {start + 1} of the formula. {advice}"
        )
    end = match.end()
    if match["marker"]:
        return Token("marker", match["marker"]), end
    if match["operator"] or match["number"]:
        return Token("operator" if match["operator"] else "number", match[0]), end
    if match["name"] == ".":
        raise FormulaError(
            "'.' would take in every column, the id and the time among them. "
            "List the covariates, as in y ~ tv(x1 + x2)."
        )
    while trailer := _TRAILER.match(formula, end):
        end = _closing(formula, trailer.end())
    text = formula[start:end]
    code = quote(match["quoted"] or match["name"]) if end == match.end() else text
    return Token("factor", text, code), end


def _closing(formula: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    depth = 0
    for match in _BRACKET.finditer(formula, start):
        depth += bool(match["open"]) - bool(match["close"])
        if not depth:
            return match.end()
    raise FormulaError(
        f"The {formula[start]!r} at character {start + 1} of the formula is never closed."
    )
