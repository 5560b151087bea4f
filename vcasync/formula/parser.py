"""From a formula's text to its terms.

formulaic's own parser cannot read this grammar: it takes tv(a + b) for Python code, counts the
brackets inside strings, and keeps the intercept of (0 + x).
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

from vcasync.errors import FormulaError
from vcasync.formula import r_habits, summaries
from vcasync.formula.expression import (
    MARKERS,
    STRING,
    SUMMARIES,
    marked_response,
    parse_expression,
    quote,
)
from vcasync.formula.lag_argument import FORMS, parse_lag
from vcasync.formula.terms import (
    ONE,
    ZERO,
    Factor,
    Formula,
    Term,
    add,
    cross,
    interact,
    lagged,
    mark,
    nest,
    power,
    subtract,
    with_intercept,
)
from vcasync.support.limits import MAX_FORMULA_LENGTH

_TOKEN = re.compile(
    rf"(?P<marker>{'|'.join(MARKERS)})\s*\("
    r"|(?P<lag>,\s*lag\s*=)"
    r"|(?P<operator>\*\*|%in%|[-+*/:^~()])"
    r"|(?P<number>[0-9]*\.?[0-9]+(?![\w.]))"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<name>[\w.]+(?:::[\w.]+(?=\())?)"
)
# Strings and names in backticks are matched too, so that the brackets in them are passed over.
_BRACKET = re.compile(
    rf"{STRING}|`[^`]*`|(?P<open>[(\[{{])|(?P<close>[)\]}}])|(?P<comma>,)", re.DOTALL
)
_TILDE = re.compile(rf"{_BRACKET.pattern}|(?P<tilde>~)", re.DOTALL)
_ASYNC = re.compile(rf"{STRING}|`[^`]*`|(?P<marker>\basync\s*\()", re.DOTALL)
_KEYWORD = re.compile(r"\s*(\w+)\s*=(.*)", re.DOTALL)
# What continues a name: a call or an index, perhaps after attributes, as in x.clip(0, 1).
_TRAILER = re.compile(r"(?:\.\w+)*(?=[(\[])")
_SMOOTH_OF_ASYNC = re.compile(r"s\(\s*async\s*\(")
_TRAILING_LAG = re.compile(r",\s*lag\s*=.*", re.DOTALL)
# What to write instead, for each character that a formula cannot hold outside a call.
_ADVICE = {
    "|": (
        "There are no random effects or further parts: errors are already clustered by subject, "
        "so write y ~ x for y ~ x + (1 | id). For (1 | site), leave it out and pass "
        'cluster="site" to the model. '
        "For a logical or, write I(a | b)."
    ),
    "&": "For a logical and, write I(a & b).",
    "!": "For a logical not, write I(~a).",
    "$": "Write x for frame$x, and put an unusual name in backticks.",
    ",": "Join terms with '+', as in tv(a + b). Only a lag follows a comma: async(z, lag=1).",
    "`": "A name in backticks needs one at each end.",
    '"': "Put a column's name in backticks, not in quotes.",
    "'": "Put a column's name in backticks, not in quotes.",
}


@dataclass(frozen=True)
class _Token:
    """A piece of a formula. A marker's token takes in its opening bracket."""

    kind: Literal["marker", "operator", "number", "factor", "summary", "lag", "end"]
    text: str  # as written
    code: str = ""  # a factor's Python code, or a lag's value


def parse(formula: str, *scopes: Mapping[str, Any]) -> Formula:
    """Read a formula, without looking at any data.

    A function in `scopes` that is called between, within or slope keeps its own meaning.
    """
    if not isinstance(formula, str):
        raise FormulaError(
            f"The formula must be text, such as 'y ~ tv(x)', not {type(formula).__name__}."
        )
    if len(formula) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters, and the limit is "
            f"{MAX_FORMULA_LENGTH:,}. Use fewer terms or shorter names."
        )
    own = {name for name in SUMMARIES for scope in scopes if callable(scope.get(name))}
    try:
        return _parse(formula, frozenset(own))
    except RecursionError:
        raise FormulaError("The formula's brackets are nested too deeply. Remove some.") from None


def sides(formula: str) -> list[str]:
    """The text between a formula's tildes: for a whole formula, its response and its terms.

    A tilde inside brackets, quotes or backticks parts nothing, as in ``I(~ill)``. The text need
    not be a formula that `parse` accepts.
    """
    return _split(formula, _TILDE, "tilde")


def _split(text: str, pattern: re.Pattern[str], separator: str) -> list[str]:
    """Split `text` wherever the group `separator` of `pattern` matches outside all brackets."""
    pieces = []
    start = 0
    depth = 0
    for match in pattern.finditer(text):
        if match["open"]:
            depth += 1
        elif match["close"]:
            depth -= 1
        elif match[separator] and not depth:
            pieces.append(text[start : match.start()])
            start = match.end()
    return [*pieces, text[start:]]


@lru_cache(maxsize=256)
def _parse(formula: str, own_functions: frozenset[str]) -> Formula:
    tokens = list(_tokenize(formula, own_functions))
    tildes = [i for i, token in enumerate(tokens) if token == _Token("operator", "~")]
    if len(tildes) != 1 or tildes[0] == 0:
        raise FormulaError(
            "A formula needs a response, one '~' and the terms, as in 'y ~ tv(x) + async(z)'; "
            f"got {formula!r}."
        )
    response = _response(tokens[: tildes[0]])
    terms = _Parser(tokens[tildes[0] + 1 :], own_functions).whole()
    return Formula(response, summaries.checked(with_intercept(terms)))


def _response(tokens: list[_Token]) -> Factor:
    """The left-hand side, which must be one factor, perhaps in brackets."""
    texts = [token.text for token in tokens]
    inner = [token for token in tokens if token.text not in ("(", ")")]
    names = [token.text for token in inner if token.kind in ("factor", "summary")]
    if any(token.kind == "marker" for token in inner):
        raise marked_response(names[0] if names else "y")
    if len(inner) != 1 or not names or texts.count("(") != texts.count(")"):
        raise FormulaError(
            f"The response must be one column, not {' '.join(texts)!r}. Fit a "
            "model for each response; put arithmetic inside I(), and an unusual name in backticks."
        )
    if inner[0].kind == "summary":
        raise FormulaError(
            f"{inner[0].text} cannot be the response. Fit the response as it is: the coefficient "
            "of within(x) is already the effect within a subject."
        )
    return _factor(inner[0], is_response=True)


def _factor(token: _Token, *, is_response: bool = False) -> Factor:
    """The factor of a token. If its code is R's, the error says how to write it here."""
    try:
        code = parse_expression(token.code, is_response=is_response).code
    except FormulaError as error:
        is_not_python = isinstance(error.__context__, SyntaxError)
        advice = r_habits.advice(token.text) if is_not_python else None
        if advice:
            raise FormulaError(f"{token.text} is R's syntax, not Python's. {advice}") from None
        raise
    return Factor(code, asynchronous=False, written=token.text)


def _tokenize(formula: str, own_functions: frozenset[str]) -> Iterator[_Token]:
    """The tokens of `formula`, and one that marks its end."""
    start = 0
    while start < len(formula):
        if formula[start].isspace():
            start += 1
            continue
        token, start = _next_token(formula, start)
        if token.kind == "factor" and _is_summary(token.text, own_functions):
            token = _Token("summary", token.text)
        rewritten = _async_outermost(token.text) if token.kind == "factor" else None
        if rewritten:
            yield from list(_tokenize(rewritten, own_functions))[:-1]
        else:
            yield token
    yield _Token("end", "")


def _is_summary(text: str, own_functions: frozenset[str]) -> bool:
    """Whether a factor's text is one call of between(), within() or slope(), and not the user's.

    No function can take async(...) as an argument, so a call that holds it is never the user's.
    """
    name, bracket, _ = text.partition("(")
    if not bracket or name not in SUMMARIES or _closing(text, len(name)) < len(text):
        return False
    holds_async = any(match["marker"] for match in _ASYNC.finditer(text))
    return holds_async or name not in own_functions


def _arguments(call: str) -> list[str]:
    """The text of each of a call's arguments."""
    return _split(call[call.index("(") + 1 : -1], _BRACKET, "comma")


def call_factors(call: str) -> list[Factor]:
    """Each positional argument of a call, as a factor."""
    texts = [text.strip() for text in _arguments(call)]
    return [_factor(_Token("factor", text, text), is_response=True) for text in texts if text]


def _async_outermost(text: str) -> str | None:
    """Rewrite ``s(async(z, lag=1), k=5)`` as ``async(s(z, k=5), lag=1)``; None for other text."""
    opening = _SMOOTH_OF_ASYNC.match(text)
    if opening is None or _closing(text, 1) != len(text):
        return None
    end = _closing(text, opening.end() - 1)
    inside = text[opening.end() : end - 1]
    after = text[end:]
    if after.lstrip()[0] not in ",)":
        return None
    lag = _TRAILING_LAG.search(inside)
    covariate = inside[: lag.start()] if lag else inside
    return f"async(s({covariate}{after}{lag[0] if lag else ''})"


def _next_token(formula: str, start: int) -> tuple[_Token, int]:
    """The token that begins at `start`, and the position after it."""
    if formula[start] == "{":
        end = _closing(formula, start)
        return _Token("factor", formula[start:end], formula[start + 1 : end - 1]), end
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
        return _Token("marker", match["marker"]), end
    if match["lag"]:
        end = _closing(formula, end, depth=1) - 1
        return _Token("lag", formula[start:end], formula[match.end() : end]), end
    if match["operator"] or match["number"]:
        return _Token("operator" if match["operator"] else "number", match[0]), end
    if match["name"] == ".":
        raise FormulaError(
            "'.' would take in every column, the id and the time among them. "
            "List the covariates, as in y ~ tv(x1 + x2)."
        )
    while trailer := _TRAILER.match(formula, end):
        end = _closing(formula, trailer.end())
    text = formula[start:end]
    code = quote(match["quoted"] or match["name"]) if end == match.end() else text
    return _Token("factor", text, code), end


def _closing(formula: str, start: int, depth: int = 0) -> int:
    """The position after the bracket that closes the one at `start`.

    With `depth`, that many brackets are already open at `start`, and all must be closed.
    """
    what = "bracket around the lag" if depth else repr(formula[start])
    for match in _BRACKET.finditer(formula, start):
        if match["open"]:
            depth += 1
        elif match["close"]:
            depth -= 1
        if not depth:
            return match.end()
    raise FormulaError(f"The {what} at character {start + 1} of the formula is never closed.")


class _Parser:
    """Recursive descent over the right-hand side, from the loosest operator to the tightest."""

    def __init__(self, tokens: list[_Token], own_functions: frozenset[str]) -> None:
        self.own_functions = own_functions
        self.tokens = tokens[::-1]  # a stack, with the next token last

    def whole(self) -> list[Term]:
        """All the terms of the right-hand side."""
        terms = self.sum()
        if self.tokens[-1].kind != "end":
            raise self.unexpected("'+' or the end")
        return terms

    def accept(self, *operators: str) -> str | None:
        """Take the next token if it is one of `operators`, and return its text."""
        if self.tokens[-1].kind == "operator" and self.tokens[-1].text in operators:
            return self.tokens.pop().text
        return None

    def unexpected(self, wanted: str, advice: str = "") -> FormulaError:
        """The error for a next token that is not the `wanted` one."""
        token = self.tokens[-1]
        found = "it ends" if token.kind == "end" else f"it has {token.text!r}"
        if token.kind == "factor" and not advice:
            advice = " A name with spaces goes in backticks."
        elif token.kind == "lag":
            advice = f" Only async() takes a lag, after its column. {FORMS}"
        return FormulaError(f"Cannot read the formula: {found} where {wanted} should be.{advice}")

    def sum(self) -> list[Term]:
        """Products joined by + and -. The first needs no sign."""
        terms: list[Term] = []
        signs = self.signs()
        while True:
            combine = subtract if signs.count("-") % 2 else add
            terms = combine(terms, self.product())
            signs = self.signs()
            if not signs:
                return terms

    def signs(self) -> list[str]:
        """Take a run of + and -, as in ``a + -b``."""
        signs = []
        while sign := self.accept("+", "-"):
            signs.append(sign)
        return signs

    def product(self) -> list[Term]:
        """Interactions joined by *, / and %in%."""
        terms = self.interaction()
        while operator := self.accept("*", "/", "%in%"):
            other = self.interaction()
            if operator == "*":
                terms = cross(terms, other)
            else:
                terms = nest(terms, other) if operator == "/" else nest(other, terms)
        return terms

    def interaction(self) -> list[Term]:
        """Powers joined by a colon."""
        terms = self.power()
        while self.accept(":"):
            terms = interact(terms, self.power())
        return terms

    def power(self) -> list[Term]:
        """An operand, perhaps crossed with itself up to some order: ``(a + b + c)**2``."""
        terms = self.operand()
        if self.accept("**", "^"):
            degree = self.tokens[-1]
            if degree.kind != "number" or not degree.text.isdigit() or float(degree.text) < 1:
                raise self.unexpected("a positive whole number", " For a power, write I(x**0.5).")
            self.tokens.pop()
            if len(terms) == 1 and len(terms[0].factors) == 1:
                name = terms[0].factors[0].written
                raise FormulaError(
                    f"In a formula, {name}**{degree.text} crosses {name} with itself, which leaves "
                    f"it as it is. For a power, write I({name}**{degree.text})."
                )
            terms = power(terms, float(degree.text))
        return terms

    def operand(self) -> list[Term]:
        """A factor, 0, 1, or terms inside brackets or a marker."""
        token = self.tokens[-1]
        if self.accept("("):
            return self.bracketed()
        if token.kind in ("operator", "lag", "end"):
            raise self.unexpected("a term")
        self.tokens.pop()
        if token.kind == "marker":
            return mark(token.text, self.bracketed(may_lag=token.text == "async"))
        if token.kind == "summary":
            return self.summary(token.text)
        if token.kind == "factor":
            return [Term((_factor(token),))]
        if token.text not in ("0", "1"):
            raise FormulaError(
                f"The number {token.text} is not a term. Put arithmetic inside I(), as in "
                f"I({token.text} * x), and a column of that name in backticks."
            )
        return [ONE if token.text == "1" else ZERO]

    def summary(self, call: str) -> list[Term]:
        """The terms of a call of between(), within() or slope()."""
        kind = call.partition("(")[0]
        covariate, *others = _arguments(call)
        keywords = [_KEYWORD.fullmatch(argument) for argument in others]
        options = {keyword[1]: keyword[2] for keyword in keywords if keyword}
        try:
            inner = _Parser(list(_tokenize(covariate, self.own_functions)), self.own_functions)
        except FormulaError:
            raise summaries.misused(kind) from None
        # One operand alone is read, since within(a - b) could be meant as arithmetic.
        is_covariate = inner.tokens[-1].kind in ("factor", "marker", "summary")
        terms = inner.operand() if is_covariate else []
        if not terms or inner.tokens[-1].kind != "end" or len(options) < len(others):
            raise summaries.misused(kind)
        return summaries.summarized(kind, terms, options)

    def bracketed(self, *, may_lag: bool = False) -> list[Term]:
        """The terms up to the closing bracket, which is taken too."""
        terms = self.sum()
        if may_lag and self.tokens[-1].kind == "lag":
            terms = lagged(terms, parse_lag(self.tokens.pop().code))
        if not self.accept(")"):
            raise self.unexpected("'+' or ')'")
        return terms
