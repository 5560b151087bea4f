"""How to reproduce a result: the versions of the software, and the call as Python source."""

import platform
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from vcasync._version import __version__
from vcasync.core.families import UNWRITTEN_FAMILY
from vcasync.errors import is_number


@cache
def versions() -> dict[str, str]:
    """The versions of the software that a result's numbers depend on."""
    packages = ("numpy", "scipy", "pandas", "xarray", "formulaic", "statsmodels")
    own = {"vcasync": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in packages}


class PythonSource(str):
    """Text that is Python source already."""

    __slots__ = ()


def _source(value: Any) -> str:
    """Python source that evaluates to `value`."""
    if isinstance(value, PythonSource):
        return value
    if is_dataclass(value):  # one of our own classes of options
        given = ((item.name, getattr(value, item.name)) for item in fields(value))
        arguments = (f"{name}={_source(item)}" for name, item in given if item is not None)
        return f"vc.{type(value).__name__}({', '.join(arguments)})"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_source, value))}]"
    if isinstance(value, np.ndarray):
        first = float(value[0])
        last = float(value[-1])
        if len(value) > 5 and np.array_equal(value, np.linspace(first, last, len(value))):
            return f"np.linspace({first!r}, {last!r}, {len(value)})"
        return repr(value.tolist())
    return repr(value.item() if is_number(value) and isinstance(value, np.generic) else value)


def call_source(formula: str, model: Mapping[str, Any], fit: Mapping[str, Any]) -> str:
    """Python source that repeats a fit, once `data` is defined.

    `model` holds the keywords of the model's constructor, and `fit` those of its `fit`. Any that
    is None is left out.
    """

    def arguments(given: Mapping[str, Any]) -> str:
        used = {name: value for name, value in given.items() if value is not None}
        return "".join(f"    {name}={_source(value)},\n" for name, value in used.items())

    body = (
        f"model = vc.VaryingCoefficientModel(\n    {formula!r},\n    data,\n{arguments(model)})\n"
        f"res = model.fit(\n{arguments(fit)})"
    )
    if model.get("family") == UNWRITTEN_FAMILY:
        body = (
            "# This call is not complete: the family was changed, or has parts of your own.\n"
            f"# Set `{UNWRITTEN_FAMILY}` to that object first.\n{body}"
        )
    imports = {"np.linspace(": "numpy as np", "sm.families.": "statsmodels.api as sm"}
    needed = [module for marker, module in imports.items() if marker in body]
    return "".join(f"import {module}\n" for module in (*needed, "vcasync as vc")) + "\n" + body


def pooled_call_source(call: str) -> str:
    """The source of `call_source`, as one call of `fit` that takes a list of data sets."""
    as_one_call = call.replace("\n)\nres = model.fit(\n", "\n")
    return as_one_call.replace("model = vc.VaryingCoefficientModel(\n", "res = vc.fit(\n")
