"""Running a factor's code on columns.

Code that is not trusted never reaches Python's eval(). A small interpreter runs it, which knows
only arithmetic, comparisons, formulaic's transforms and contrasts, and NumPy's mathematics.
"""

import ast
import copy
import operator
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from vcasync.errors import FormulaError, VcasyncError
from vcasync.formula import bridge
from vcasync.formula.arithmetic import Function, Rule, as_zero_and_one
from vcasync.formula.context import STOCK, may_be_column
from vcasync.formula.expression import PATSY_CONTRASTS, Expression
from vcasync.formula.values import Column, plain_values, without_objects
from vcasync.support.warning_filters import silenced

_ARITHMETIC: dict[type, Function] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Invert: operator.invert,
}
_OPERATORS = {f"_{kind.__name__}": function for kind, function in _ARITHMETIC.items()}
_COMPARISONS: dict[type, Function] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
STATISTICS = "statistics"  # the key, in a factor's state, of the values that are kept from the fit
_MAX_EXPONENT = 64  # for two Python integers, whose power has no upper bound

_UFUNCS = {k: v for k, v in vars(np).items() if isinstance(v, np.ufunc) and not v.signature}
_NUMPY = _UFUNCS | {k: getattr(np, k) for k in ("clip", "round", "where", "e", "inf", "nan", "pi")}
# The number of inputs of each function; one more would be an array to write into.
_INPUTS: list[tuple[Any, tuple[int, ...]]] = [
    *((ufunc, (ufunc.nin,)) for ufunc in _UFUNCS.values()),
    (np.clip, (3,)),
    (np.round, (1, 2)),
    (np.where, (3,)),
    (abs, (1,)),
    (bridge.TRANSFORMS["exp10"], (1,)),
]
_OF_A_COLUMN = [
    bridge.TRANSFORMS[name]
    for name in ("C", "I", "bs", "cc", "cr", "center", "poly", "s", "scale", "standardize")
]
_CONTRASTS = [*bridge.CONTRASTS.values(), *(bridge.TRANSFORMS[k] for k in PATSY_CONTRASTS)]


class _RouteCalls(ast.NodeTransformer):
    """Sends every call and operator through ``_call``, with the key of its state.

    A part whose code is among `statistics` is looked up instead.
    """

    def __init__(self, statistics: frozenset[str]) -> None:
        self.statistics = statistics

    def visit(self, node: ast.AST) -> Any:
        if self.statistics and isinstance(node, ast.expr) and ast.unparse(node) in self.statistics:
            kept = ast.Name("_statistics", ast.Load())
            return ast.Subscript(kept, ast.Constant(ast.unparse(node)), ast.Load())
        return super().visit(node)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        key = ast.Constant(ast.unparse(node))
        self.generic_visit(node)
        return ast.Call(ast.Name("_call", ast.Load()), [key, node.func, *node.args], node.keywords)

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        return self._operate(node, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return self._operate(node, node.operand)

    def _operate(self, node: ast.BinOp | ast.UnaryOp, *operands: ast.expr) -> ast.expr:
        """An operator as a call. It has no state, so its key is empty."""
        if type(node.op) not in _ARITHMETIC:
            return node
        function = ast.Name(f"_{type(node.op).__name__}", ast.Load())
        return ast.Call(ast.Name("_call", ast.Load()), [ast.Constant(""), function, *operands], [])


@lru_cache(maxsize=1024)
def _compile(node: ast.expr, statistics: frozenset[str]) -> CodeType:
    tree = ast.Expression(_RouteCalls(statistics).visit(copy.deepcopy(node)))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def evaluate(
    expression: Expression,
    columns: Mapping[str, Column],
    callers: Mapping[str, Any],
    state: dict[str, Any],
    *,
    part: ast.expr | None = None,
    trusted: bool = True,
    rule: Rule = as_zero_and_one,
) -> bridge.Evaluated:
    """Evaluate an expression, and give plain columns with a value for each row.

    Parameters
    ----------
    expression
        The factor.
    columns
        The data that it reads, by column name.
    callers
        The caller's own functions and values, by their alias in the expression.
    state
        What stateful transforms have learnt. They add to it whatever it does not hold yet. Under
        `STATISTICS` it holds the values of parts such as ``np.median(x)``, which are not run again.
    part
        A node of the expression's tree, to evaluate instead of the whole.
    trusted
        Whether Python may run the code. Otherwise the restricted interpreter does.
    rule
        How operators and functions treat booleans; see `arithmetic`.
    """
    if expression.is_column:
        return bridge.Evaluated({"": next(iter(columns.values()))})
    n_rows = len(next(iter(columns.values())))
    with _reporting_failure(expression):
        value = _run(expression, part or expression.tree, columns, callers, state, trusted, rule)
        result = bridge.unwrap(value)
        result.columns.update({k: _one_a_row(v, n_rows) for k, v in result.columns.items()})
    return result


def value_of_part(
    expression: Expression,
    columns: Mapping[str, Column],
    callers: Mapping[str, Any],
    state: dict[str, Any],
    part: ast.expr,
) -> Any:
    """Whatever a part of a trusted expression gives, column or not. See `evaluate`."""
    with _reporting_failure(expression):
        return _run(expression, part, columns, callers, state, True, as_zero_and_one)


def _run(
    expression: Expression,
    node: ast.expr,
    columns: Mapping[str, Column],
    callers: Mapping[str, Any],
    state: dict[str, Any],
    trusted: bool,
    rule: Rule,
) -> Any:
    """The value of one `node` of the expression. The other arguments are those of `evaluate`."""
    names = {}
    for alias, reference in expression.references.items():
        if alias in callers:
            names[alias] = callers[alias]
        elif reference.name in columns and may_be_column(reference, {}):
            names[alias] = pd.Series(columns[reference.name], name=reference.name, copy=True)
        elif reference.name in STOCK:
            names[alias] = STOCK[reference.name]
    statistics = dict(state.get(STATISTICS, {}))

    def call(key: str, function: Function, /, *args: Any, **kwargs: Any) -> Any:
        function, converted = rule(function, args)
        return bridge.call(state, key, function, *converted, **kwargs)

    if not trusted:
        return _Interpreter(names, call, statistics).value(node)
    scope = {**names, **_OPERATORS, "_call": call, "_statistics": statistics}
    return eval(_compile(node, frozenset(statistics)), scope)


@contextmanager
def _reporting_failure(expression: Expression) -> Iterator[None]:
    """Turn whatever goes wrong in a user's code into an error that names the factor."""
    try:
        # What is not finite is reported afterwards, with its row.
        with np.errstate(all="ignore"), silenced():
            yield
    except _NotAllowed:
        raise needs_trust(expression.label, "is outside what is safe to run") from None
    except VcasyncError:
        raise
    except Exception as error:
        raise FormulaError(
            f"Cannot evaluate {expression.label}: {type(error).__name__}: {error}"
        ) from error


def _one_a_row(values: Any, n_rows: int) -> Column:
    """One column of a result, once it is clear that it matches the rows."""
    if np.shape(values) != (n_rows,):
        raise ValueError(f"it must give a value for each of {n_rows:,} rows")
    if isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(n_rows)):
        raise ValueError("it must keep the rows in their order")
    return without_objects(plain_values(pd.Series(values)))


class _NotAllowed(Exception):
    """The interpreter met code that it does not run."""


def needs_trust(label: str, why: str) -> FormulaError:
    """The error for a term that only a trusted file may evaluate."""
    return FormulaError(
        f"The saved formula has {label}, which {why}. A loaded result evaluates only arithmetic, "
        "formulaic's transforms and NumPy's mathematical functions. If you trust the file, "
        "load it with trusted=True."
    )


def _among(value: Any, allowed: list[Any]) -> bool:
    return any(value is item for item in allowed)


def _require(condition: bool) -> None:
    if not condition:
        raise _NotAllowed


def _flat(value: Any) -> Any:
    """One value or one column, so that broadcasting cannot make anything larger."""
    _require(not isinstance(value, list | tuple | dict) and np.ndim(value) <= 1)
    return value


def _number(value: Any) -> Any:
    """One number or one column of numbers, so that ``*`` cannot repeat a text or a list."""
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        raise TypeError("categories are not numbers")
    _require(np.asarray(_flat(value)).dtype.kind in "biuf")
    return value


class _Interpreter:
    """Walks the syntax tree of code from a file that anyone may have made."""

    def __init__(self, names: dict[str, Any], call: Function, statistics: dict[str, Any]) -> None:
        self.statistics = statistics
        self.names = names
        self.apply = call

    def value(self, node: ast.expr | None) -> Any:
        """The value of a node, if it is of a kind that is allowed."""
        if self.statistics and node is not None and ast.unparse(node) in self.statistics:
            return self.statistics[ast.unparse(node)]
        match node:
            case ast.Constant(value=None | bool() | int() | float() | str() as constant):
                return constant
            case ast.Name() | ast.Attribute():
                found = self.lookup(node)
                _require(found is not np and (not callable(found) or _among(found, _CONTRASTS)))
                return found
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self.literal(item) for item in items]
            case ast.Dict(keys=keys, values=items):
                return dict(zip(map(self.literal, keys), map(self.literal, items), strict=True))
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
                return self.apply("", _ARITHMETIC[type(op)], _number(self.value(operand)))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                a = _number(self.value(left))
                b = _number(self.value(right))
                if isinstance(op, ast.Pow) and isinstance(a, int) and isinstance(b, int):
                    _require(b <= _MAX_EXPONENT)
                return self.apply("", _ARITHMETIC[type(op)], a, b)
            case ast.Compare(left=left, ops=[test], comparators=[right]):
                _require(type(test) in _COMPARISONS)
                return _COMPARISONS[type(test)](_flat(self.value(left)), _flat(self.value(right)))
            case ast.Call():
                return self.call(node)
        raise _NotAllowed

    def literal(self, node: ast.expr | None) -> Any:
        """An item of a list of knots, levels or contrasts, which is never a column."""
        value = self.value(node)
        _require(isinstance(node, ast.List | ast.Tuple) or np.ndim(value) == 0)
        return value

    def lookup(self, node: ast.expr) -> Any:
        """What a name, ``np.name`` or ``contr.name`` stands for."""
        match node:
            case ast.Name(id=alias) if alias in self.names:
                return self.names[alias]
            case ast.Attribute(value=ast.Name(id=alias), attr=name):
                owner = self.names.get(alias)
                if owner is np and name in _NUMPY:
                    return _NUMPY[name]
                if owner is bridge.TRANSFORMS["contr"] and name in bridge.CONTRASTS:
                    return bridge.CONTRASTS[name]
        raise _NotAllowed

    def call(self, node: ast.Call) -> Any:
        """Call an element-wise function, a transform of one column, or a contrast coding."""
        function = self.lookup(node.func)
        args = [self.value(argument) for argument in node.args]
        for known, n_inputs in _INPUTS:
            if function is known:
                _require(len(args) in n_inputs and not node.keywords)
                check = _flat if function is np.where else _number
                return self.apply("", function, *map(check, args))
        if not _among(function, _CONTRASTS):
            _require(_among(function, _OF_A_COLUMN) and bool(args))
            _flat(args[0])
        keywords = {}
        for keyword in node.keywords:
            _require(keyword.arg is not None and not keyword.arg.startswith("_"))
            keywords[str(keyword.arg)] = self.value(keyword.value)
        return self.apply(ast.unparse(node), function, *args, **keywords)
