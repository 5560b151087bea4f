"""One factor of a formula: a column's name, or a Python expression in columns.

A column may have any name, and may share it with a function. So the expression is parsed into a
syntax tree in which each name is replaced by an alias, one for each role that the name plays.
"""

import ast
import copy
import keyword
import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from vcasync.errors import FormulaError
from vcasync.support.warning_filters import silenced

MARKERS = ("tv", "async", "const")
SUMMARIES = ("between", "within", "slope")
PATSY_CONTRASTS = ("Treatment", "Poly", "Sum", "Helmert", "Diff")
STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_WORD = re.compile(rf"{STRING}|`(?P<quoted>[^`]*)`|(?P<name>[^\W\d]\w*)", re.DOTALL)
_LAG = re.compile(r", lag=(?:\([^()]*\)|[^(),]*)")

# "column" is certainly a column. A "value" or the "owner" of an attribute may be one, or the
# caller's. A "function" never is, so a column called `scale` leaves scale() alone.
Role = Literal["column", "value", "owner", "function"]


@dataclass(frozen=True)
class Reference:
    """A name that an expression uses, and how."""

    name: str
    role: Role


@dataclass(frozen=True, eq=False)
class Expression:
    """A parsed factor. Every free name in `tree` is a key of `references`."""

    code: str  # normalized, with backticks
    label: str
    tree: ast.expr
    references: dict[str, Reference]

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def compares_logic(self) -> bool:
        """Whether a side of some comparison is made with & or |, in code with no "and" or "or"."""
        nodes = list(ast.walk(self.tree))
        if any(isinstance(node, ast.BoolOp) for node in nodes):
            return False
        return any(
            isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
            for side in self._sides()
        )

    def _sides(self) -> list[ast.expr]:
        """Whatever stands on either side of a comparison."""
        comparisons = [node for node in ast.walk(self.tree) if isinstance(node, ast.Compare)]
        return [side for node in comparisons for side in (node.left, *node.comparators)]

    def names_in(self, node: ast.AST) -> list[str]:
        """The names under `node` that could be columns."""
        found = (self.references.get(n.id) for n in ast.walk(node) if isinstance(n, ast.Name))
        return [ref.name for ref in found if ref and ref.role != "function"]

    def label_of(self, node: ast.expr) -> str:
        """A part of the expression, as results would name it."""
        if isinstance(node, ast.Name):
            return self.references[node.id].name
        return _unparse(node, self.references)

    def parts(self) -> list[ast.expr]:
        """The calls and arithmetic in the expression, inner ones first."""
        return [n for n in list(ast.walk(self.tree))[::-1] if isinstance(n, ast.Call | ast.BinOp)]

    def compared(self) -> list[ast.expr]:
        """The parts whose NaN a comparison would turn into False, unless where() guards them."""
        nodes = list(ast.walk(self.tree))
        if any(isinstance(node, ast.Attribute) and node.attr == "where" for node in nodes):
            return []
        sides = self._sides()
        return [part for part in self.parts() if part in sides]


def quote(name: str) -> str:
    """A column's name as it must be written in a formula."""
    if not name or "`" in name:
        return f"Q({name!r})"
    return name if _python_keeps(name) else f"`{name}`"


def _python_keeps(name: str) -> bool:
    """Whether Python reads `name` as itself: it turns the micro sign into a Greek mu."""
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return plain and unicodedata.is_normalized("NFKC", name)


def marked_response(bare: str) -> FormulaError:
    """The error for a marker on the response, which is `bare` without it."""
    return FormulaError(
        "The response takes no marker: its visits are the clock that the model is on. "
        f"Write {bare} ~ ..."
    )


def nested_summary(kind: str, label: str) -> FormulaError:
    """The error for between(), within() or slope() inside the expression `label`."""
    return FormulaError(
        f"{kind}() stands as a term or in an interaction, so {label} cannot be fitted. A transform "
        f"goes inside it, as in {kind}(np.log(...)). For a function of the summary itself, compute "
        "the summary as a column of the response's table."
    )


@lru_cache(maxsize=1024)
def parse_expression(code: str, *, is_response: bool = False) -> Expression:
    """Read Python code in which columns may be in backticks or in ``Q()``."""
    hidden: dict[str, Reference] = {}

    def hide(match: re.Match[str]) -> str:
        """Put a placeholder for a name that Python would reject or change."""
        name = match["name"]
        quoted = match["quoted"]
        if quoted is not None:
            reference = Reference(quoted, "column")
        elif name and (name == "async" or not unicodedata.is_normalized("NFKC", name)):
            reference = Reference(name, "value")
        else:
            return match[0]
        alias = f"_vcasync_hidden_{len(hidden)}"
        hidden[alias] = reference
        return f" {alias} "

    try:
        with silenced():  # Python's remarks on escapes such as "\d"
            tree = ast.parse(f"({_WORD.sub(hide, code)})", mode="eval").body
        label = _unparse(tree, hidden)
        names = _Names(tree, hidden, label, is_response)
        aliased = names.alias(tree, "column") if isinstance(tree, ast.Name) else names.visit(tree)
    except FormulaError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else "it is too involved"
        raise FormulaError(
            f"Cannot read {code!r} in the formula: {reason}. Inside a call, a column whose name "
            "is not a Python name goes in backticks, as in np.log(`body mass`)."
        ) from None
    references = {alias: reference for reference, alias in names.aliases.items()}
    if isinstance(tree, ast.Name):
        name = references[aliased.id].name
        return Expression(quote(name), name, aliased, references)
    return Expression(label, label, aliased, references)


def _unparse(tree: ast.expr, hidden: dict[str, Reference]) -> str:
    """The tree as normalized code, with the user's names in place of the placeholders."""
    shown = copy.deepcopy(tree)
    for node in ast.walk(shown):
        if isinstance(node, ast.Name) and node.id in hidden:
            reference = hidden[node.id]
            node.id = f"`{reference.name}`" if reference.role == "column" else reference.name
    return ast.unparse(shown)


class _Names(ast.NodeTransformer):
    """Gives each name an alias for each of its roles.

    `hidden` holds the placeholders in `tree`. `label` and `is_response` only word the errors.
    """

    def __init__(
        self, tree: ast.expr, hidden: dict[str, Reference], label: str, is_response: bool
    ) -> None:
        self.hidden = hidden
        self.label = label
        self.is_response = is_response
        self.aliases: dict[Reference, str] = {}
        self.contrasts: set[ast.Name] = set()  # such as the Sum of C(g, Sum)
        self.local: set[str] = set()  # the names that a lambda or a comprehension binds
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self.local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self.local.add(node.id)

    def alias(self, node: ast.Name, role: Role) -> ast.Name:
        if node.id in self.local:
            return node
        reference = self.hidden.get(node.id, Reference(node.id, role))
        return self._name(
            reference if reference.role == "column" else Reference(reference.name, role)
        )

    def _name(self, reference: Reference) -> ast.Name:
        alias = self.aliases.setdefault(reference, f"_v{len(self.aliases)}")
        return ast.Name(alias, ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.Name:
        return self.alias(node, "function" if node in self.contrasts else "value")

    def visit_Attribute(self, node: ast.Attribute) -> ast.Attribute:
        owner = node.value
        node.value = (
            self.alias(owner, "owner") if isinstance(owner, ast.Name) else self.visit(owner)
        )
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if isinstance(node.func, ast.Name):
            name = self.hidden.get(node.func.id, Reference(node.func.id, "function")).name
            if name == "Q":
                return self._name(Reference(self._quoted(node), "column"))
            self._refuse(name)
            if name in SUMMARIES and self._calls_async(node) and not self.is_response:
                raise nested_summary(name, self.label)
            if name == "C":
                for argument in [*node.args[1:], *(named.value for named in node.keywords)]:
                    if isinstance(argument, ast.Name) and argument.id in PATSY_CONTRASTS:
                        self.contrasts.add(argument)
            node.func = self.alias(node.func, "function")
        else:
            node.func = self.visit(node.func)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(argument) for argument in node.keywords]
        return node

    def _calls_async(self, node: ast.AST) -> bool:
        calls = [call.func for call in ast.walk(node) if isinstance(call, ast.Call)]
        found = [
            self.hidden.get(function.id) for function in calls if isinstance(function, ast.Name)
        ]
        return Reference("async", "value") in found

    def _quoted(self, node: ast.Call) -> str:
        """The column that ``Q('name')`` stands for."""
        match node:
            case ast.Call(args=[ast.Constant(value=str(name))], keywords=[]):
                return name
        raise FormulaError(f"In {self.label}, Q() takes one name in quotes, as in Q('body mass').")

    def _refuse(self, name: str) -> None:
        """Refuse a call of a marker, or of formulaic's lag(), inside an expression."""
        if name == "lag":
            raise FormulaError(
                f"{self.label} would take values from the row above, which may be another "
                "subject's. For a column on another clock, write async(z, lag=1): z one time unit "
                "earlier. For the value at the previous visit, add it to the table first, as in "
                "frame.sort_values('time').groupby('id')['x'].shift()."
            )
        if name in MARKERS:
            inner = re.sub(rf"\b{name}\(((?:[^()]|\([^()]*\))*)\)", r"\1", self.label)
            lag = _LAG.search(inner)
            inner = _LAG.sub("", inner)
            if self.is_response:
                raise marked_response(inner)
            inner += lag[0] if lag else ""
            raise FormulaError(
                f"{name}() marks whole terms, so it cannot stand inside {self.label}. Write "
                + ("const(1) as a term of its own." if name == "const" else f"{name}({inner}).")
            )
