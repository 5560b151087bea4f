"""The names in a formula that are not columns: transforms, and the caller's own."""

import builtins
import copy
import importlib
import pickle
import sys
from collections.abc import Mapping
from types import FrameType, ModuleType
from typing import Any

from vcasync.formula.bridge import TRANSFORMS, is_stock
from vcasync.formula.expression import Reference
from vcasync.formula.parser import parse

STOCK: dict[str, Any] = {**vars(builtins), **TRANSFORMS}


class _Context(dict[str, Any]):
    """A dictionary whose modules are shared by its copies, and pickled by name."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Context":
        memo.update({id(v): v for v in self.values() if isinstance(v, ModuleType)})
        return _Context({name: copy.deepcopy(value, memo) for name, value in self.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        for key, name in modules.items():
            if sys.modules.get(name) is not self[key]:
                raise pickle.PicklingError(f"The module {key!r} cannot be imported as {name!r}.")
        return _restore, ({k: v for k, v in self.items() if k not in modules}, modules)


def _restore(values: dict[str, Any], modules: dict[str, str]) -> _Context:
    """Unpickle a `_Context`, importing its modules by name."""
    return _Context(values | {k: importlib.import_module(v) for k, v in modules.items()})


def _references(formula: str, *scopes: Mapping[str, Any]) -> list[Reference]:
    """Every name that the formula uses, on either side."""
    parsed = parse(formula, *scopes)
    factors = [parsed.response, *parsed.factors]
    return [ref for factor in factors for ref in factor.expression.references.values()]


def is_callers(reference: Reference, context: Mapping[str, Any]) -> bool:
    """Whether `context` has something that the name can mean in this role."""
    name = reference.name
    if reference.role == "column" or name not in context or is_stock(name, context[name]):
        return False
    if reference.role == "owner" and name in ("np", "contr"):
        return isinstance(context[name], ModuleType)
    return reference.role != "function" or callable(context[name])


def is_stock_name(reference: Reference) -> bool:
    """Whether Python or the transforms define the name. ``s`` counts only where it is called."""
    if reference.name == "s":
        return reference.role == "function"
    return reference.role != "column" and reference.name in STOCK


def may_be_column(reference: Reference, context: Mapping[str, Any]) -> bool:
    """Whether a column of this name would be what is meant; `np` in np.log(x) never is."""
    if reference.role == "owner":
        is_module = isinstance(context.get(reference.name), ModuleType)
        return not is_module and reference.name not in ("np", "contr")
    return reference.role != "function"


def capture_context(formula: str, frame: FrameType) -> dict[str, Any]:
    """The names that `formula` takes from the code running in `frame`."""
    return used_context(formula, frame.f_globals, frame.f_locals)


def used_context(formula: str, *scopes: Mapping[str, Any]) -> dict[str, Any]:
    """The names that `formula` takes from `scopes`, in a dictionary that copies and pickles."""
    captured = _Context()
    for reference in _references(formula, *scopes):
        for scope in scopes:
            if is_callers(reference, scope):
                captured[reference.name] = scope[reference.name]
    return captured


def variable_names(formula: str, context: Mapping[str, Any] | None = None) -> set[str]:
    """The names in `formula` that could be columns; a function, or a name in `context`, is not."""
    context = context or {}
    return {
        reference.name
        for reference in _references(formula, context)
        if may_be_column(reference, context) and not is_callers(reference, context)
    }
