"""The public names, their signatures and their docstrings.

After a change that is meant, ``python -m tests.test_public_api`` rewrites the snapshot.
"""

import ast
import inspect
import re
from pathlib import Path

import pandas as pd
import pytest

import vcasync as vc
from vcasync.document.table import Table
from vcasync.results.summary import Summary

SNAPSHOT = Path(__file__).with_name("public_api.txt")
REFERENCE = Path(__file__).parent.parent / "docs" / "api.md"


def exported(module):
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            yield from exported(item)
        elif name != "__version__":
            yield f"{module.__name__}.{name}", item


def members(cls):
    """Methods, properties, and the attributes that instances set on themselves."""
    assigned = (
        node.attr
        for node in ast.walk(ast.parse(inspect.getsource(cls)))
        if isinstance(node, ast.Attribute)
        and isinstance(node.ctx, ast.Store)
        and ast.unparse(node.value) == "self"
    )
    of_pandas = set(dir(pd.DataFrame)) if issubclass(cls, pd.DataFrame) else set()
    return {name for name in (*dir(cls), *assigned) if not name.startswith("_")} - of_pandas


# Summary and Table are never imported by name, but users hold them.
HELD = {f"{cls.__module__}.{cls.__name__}": cls for cls in (Summary, Table)}
TOP_LEVEL = dict(exported(vc)) | HELD
MEMBERS = {
    f"{owner}.{name}": getattr(item, name, None)
    for owner, item in TOP_LEVEL.items()
    if inspect.isclass(item) and not issubclass(item, Exception)
    for name in members(item)
}
PUBLIC = dict(sorted({**TOP_LEVEL, **MEMBERS}.items()))
DOCUMENTED = [
    name for name, item in PUBLIC.items() if callable(item) or inspect.isdatadescriptor(item)
]
# Classes that only the package makes: their constructors are not public.
RETURNED = (
    vc.VaryingCoefficientResults,
    vc.Comparison,
    vc.Contrast,
    vc.Derivative,
    vc.Difference,
    vc.Profiles,
    vc.Prediction,
    vc.adni.Analysis,
    Summary,
    Table,
)


def parameters(item):
    """The parameters that a user passes, without annotations, whose text varies by version."""
    is_error = inspect.isclass(item) and issubclass(item, Exception)
    if is_error or item in RETURNED or not callable(item):
        return None
    given = inspect.signature(item).parameters.values()
    return [p.replace(annotation=p.empty) for p in given if p.name != "self"]


def snapshot():
    lines = []
    for name, item in PUBLIC.items():
        if (given := parameters(item)) is not None:
            name += str(inspect.Signature(given))
        elif inspect.isclass(item) and issubclass(item, Exception):
            name += f" < {', '.join(base.__name__ for base in item.__bases__)}"
        lines.append(name)
    return lines


def sections(docstring):
    """The text under each NumPy-style heading."""
    parts = re.split(r"^(\S.*)\n-{3,}\n", docstring, flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def test_names_and_signatures_are_those_of_the_snapshot():
    assert snapshot() == SNAPSHOT.read_text(encoding="utf-8").splitlines()


def test_the_api_reference_lists_every_name():
    text = REFERENCE.read_text(encoding="utf-8")
    listed = re.findall(r"^\.\. auto(?:class|exception|function):: ([\w.]+)", text, re.MULTILINE)
    assert sorted(listed) == sorted(TOP_LEVEL)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_docstring_is_numpy_style_and_names_every_parameter(name):
    item = PUBLIC[name]
    docstring = inspect.cleandoc(item.__doc__ or "")
    assert docstring.split("\n\n")[0].endswith(".")
    if isinstance(item, property):
        assert ":" not in docstring.splitlines()[0]  # Sphinx would take what precedes it as a type
    found = sections(docstring)
    if (given := parameters(item)) is None:
        return
    heads = re.findall(r"^(\S[^:\n]*?)(?: :.*)?$", found.get("Parameters", ""), re.MULTILINE)
    described = [word.strip("* ") for head in heads for word in head.split(",")]
    assert sorted(described) == sorted(parameter.name for parameter in given)
    if not inspect.isclass(item) and inspect.signature(item).return_annotation not in (
        None,
        "None",
    ):
        assert "Returns" in found


if __name__ == "__main__":
    SNAPSHOT.write_text("\n".join(snapshot()) + "\n", encoding="utf-8")
