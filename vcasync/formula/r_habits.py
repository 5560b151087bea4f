"""How to write here what was written for R. Errors quote it, and it never replaces a formula."""

import ast
import re
from collections.abc import Container, Mapping
from functools import reduce

from vcasync.formula.expression import STRING, Reference
from vcasync.support.warning_filters import silenced

# Python's "and", "or" and "not" bind as loosely as R's &, | and !.
_LOGIC = {"&": " and ", "|": " or "}
_SPELLINGS = _LOGIC | {
    **{"&&": " and ", "||": " or ", "!": " not ", "^": "**"},
    **{"%%": "%", "%/%": "//", "%in%": " in "},
    **{"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "pi": "np.pi"},
    **{"as.factor": "factor", "as.character": "factor", "as.ordered": "ordered"},
    **dict.fromkeys(("as.numeric", "as.double", "as.integer"), "as_numeric"),
    "is.na": "is_na",
}
_PIECE = re.compile(
    rf"{STRING}|(?P<quoted>`[^`]*`)|(?P<prefix>[\w.]+(?:::|\$))|(?P<whole>\b\d+)L\b"
    r"|[\w.]+|&&|\|\||!=|%in%|%/?%|.",
    re.DOTALL,
)
# Each function's forms: the names of its arguments in R, and what to write.
_SPLINE = "cr({x}, df={df}, constraints='center')"
_CALLS: dict[str, dict[str, str]] = {
    "factor": {"x": "C({x})", "x levels": "C({x}, levels={levels})"},
    "ordered": {"x": "C({x}, contr.poly)", "x levels": "C({x}, contr.poly, levels={levels})"},
    "relevel": {"x ref": "C({x}, Treatment({ref}))"},
    "ns": {"x df": _SPLINE, "x knots": "cr({x}, knots={knots}, constraints='center')"},
    "ifelse": {"test yes no": "np.where({test}, {yes}, {no})"},
    **{name: {"x base": "I(np.log({x}) / np.log({base}))"} for name in ("log", "np.log")},
    "ceiling": {"x": "np.ceil({x})"},
    "mean": {"x": "np.mean({x})"},
    "median": {"x": "np.median({x})"},
    "sd": {"x": "np.std({x}, ddof=1)"},
}
_FOLDS = {"pmin": "minimum", "pmax": "maximum", "np.minimum": "minimum", "np.maximum": "maximum"}
_ADVICE = {
    **dict.fromkeys(("lo", "pspline"), "Write s(x) for a smooth function of x."),
    **dict.fromkeys(("te", "ti", "t2"), "Write tv(x) for an effect that changes with time."),
    **dict.fromkeys(
        ("cluster", "Error", "frailty"),
        "Leave it out: errors are already clustered by subject. For sites or families, pass "
        'cluster="site" to the model.',
    ),
    **dict.fromkeys(("factor", "ordered"), "Write C(g), or C(g, levels=['b', 'a'])."),
    **dict.fromkeys(("ns", "rcs"), f"Write {_SPLINE.format(x='x', df=3)} for a natural spline."),
    "cbind": (
        "Join covariates with +, and fit a model for each response. For cbind(successes, "
        "failures), make the successes the response, and pass family='binomial' and trials=."
    ),
    "Surv": "The response is a value at each visit; there are no models for a time to an event.",
    "strata": "Write tv(C(g)) to give each stratum a curve of its own.",
    "qlogis": "Write np.log(p / (1 - p)).",
    "interaction": "Write C(a):C(b).",
    "cut": "Write C(np.digitize(x, [60, 70], right=True)), with the inner breaks.",
    "tt": "Write tv(x) for an effect that changes with time.",
    "as_numeric": (
        "Write x alone if it holds numbers or booleans. If it is a score with a label on each "
        "value, read its file with verbatim='x' to keep the numbers, or map the labels to numbers."
    ),
    "is_na": "Rows with a missing value are left out first. Make that column in the table.",
}


def is_from_r(reference: Reference) -> bool:
    """Whether R would know this name, in this role."""
    known = (*_CALLS, *_FOLDS, *_ADVICE, "c") if reference.role == "function" else _SPELLINGS
    return reference.name in known


def advice(written: str, defined: Container[str] = ()) -> str | None:
    """The sentence that mends a factor with R's habits. Names in `defined` are the user's own."""
    spellings = {old: new for old, new in _SPELLINGS.items() if old not in defined}
    translator = _Translator(defined)
    code = translator.translate(written, spellings)
    if translator.advice or code is None or code == _Unchanged().translate(written, {}):
        return translator.advice
    return f"Write {code}."


def regrouped(written: str) -> str | None:
    """The code with the brackets that R implies, where a & x > 1 means a & (x > 1)."""
    return _Logic().translate(written, _LOGIC)


class _Unchanged(ast.NodeTransformer):
    """Parses and writes code again. Its subclasses change the syntax tree in between."""

    def translate(self, written: str, spellings: Mapping[str, str]) -> str | None:
        """Respell the text and transform its tree. None if it is neither R nor Python."""
        quoted: dict[str, str] = {}

        def respell(match: re.Match[str]) -> str:
            if match["quoted"]:
                return quoted.setdefault(match[0], f"_quoted_{len(quoted)}_")
            if match["prefix"] or match["whole"]:
                return (match["whole"] or "") if spellings else match[0]
            return spellings.get(match[0], match[0])

        code = f"I({written[1:-1]})" if written.startswith("{") else written
        try:
            with silenced():  # Python's remarks on escapes such as "\d"
                code = ast.unparse(self.visit(_tree(_PIECE.sub(respell, code))))
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            return None
        for name, alias in quoted.items():
            code = code.replace(alias, name)
        return code


def _tree(code: str) -> ast.expr:
    return ast.parse(f"({code})", mode="eval").body


class _Logic(_Unchanged):
    """Logic on single values becomes logic on columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, operator, right), node.values)


class _Translator(_Logic):
    """R's functions and comparisons become ours. `advice` is for one that has no counterpart."""

    def __init__(self, defined: Container[str]) -> None:
        self.defined = defined
        self.advice: str | None = None

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return ast.UnaryOp(ast.Invert(), node.operand) if isinstance(node.op, ast.Not) else node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        match node:
            case ast.Compare(left=value, ops=[ast.In()], comparators=[choices]):
                return ast.Call(_tree("np.isin"), [value, choices], [])
            case ast.Compare(left=low, ops=[first, second], comparators=[ast.Name() as x, high]):
                above = ast.Compare(low, [first], [x])
                below = ast.Compare(x, [second], [high])
                return ast.BinOp(above, ast.BitAnd(), below)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        if name in self.defined:
            return node
        if name == "c":
            return ast.List(node.args, ast.Load())
        args = [ast.unparse(argument) for argument in node.args]
        if name in _FOLDS and args and not node.keywords:
            return _tree(reduce(lambda a, b: f"np.{_FOLDS[name]}({a}, {b})", args))
        named = {str(keyword.arg): ast.unparse(keyword.value) for keyword in node.keywords}
        for parameters, form in _CALLS.get(name, {}).items():
            names = parameters.split()
            given = dict(zip(names, args, strict=False)) | named
            if len(args) + len(named) == len(names) and set(given) == set(names):
                if name == "relevel":
                    given["x"] = re.sub(r"^C\((\w+)\)$", r"\1", given["x"])
                return _tree(form.format(**given))
        self.advice = _ADVICE.get(name, self.advice)
        return node
