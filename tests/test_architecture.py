"""The layers of the package, and what importing it costs."""

import ast
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "vcasync"

# From the top down. A layer may import itself and the layers after it.
LAYERS = (
    *("cli", "workflows", "model", "results", "formula", "data", "plotting"),
    *("inference", "estimators", "smoothing", "support", "errors", "_version"),
)
# These only pass on names from the layers.
FRONTS = ("__init__", "__main__", "adni", "datasets", "simulation")


def imports(node):
    """The dotted names that are imported under `node`, apart from those for type checkers."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "A relative import would hide its layer."
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    else:
        typing_only = isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING")
        for child in node.orelse if typing_only else ast.iter_child_nodes(node):
            yield from imports(child)


@cache
def imports_of(layer):
    paths = sorted((PACKAGE / layer).rglob("*.py")) or [PACKAGE / f"{layer}.py"]
    return [
        (path.relative_to(ROOT).as_posix(), name.split("."))
        for path in paths
        for name in imports(ast.parse(path.read_text(encoding="utf-8")))
    ]


def test_imports_are_found_in_functions_but_not_under_type_checking():
    source = "import a.b\nif TYPE_CHECKING:\n import c\ndef f():\n from d import e, g\n"
    assert list(imports(ast.parse(source))) == ["a.b", "d.e", "d.g"]


def test_every_module_is_in_a_layer():
    found = {Path(path.relative_to(PACKAGE).parts[0]).stem for path in PACKAGE.rglob("*.py")}
    assert found == {*LAYERS, *FRONTS}


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_downward(layer):
    allowed = [[name] for name in LAYERS[LAYERS.index(layer) :]]
    upward = [
        (path, ".".join(name))
        for path, name in imports_of(layer)
        if name[0] == "vcasync" and name[1:2] not in allowed
    ]
    assert upward == []


@pytest.mark.parametrize("layer", ["inference", "estimators", "smoothing", "support"])
def test_the_numerical_layers_know_no_frames_formulas_or_plots(layer):
    foreign = {"formulaic", "matplotlib", "pandas", "xarray"}
    assert [(path, name[0]) for path, name in imports_of(layer) if name[0] in foreign] == []


def test_importing_the_package_loads_no_heavy_library():
    # Names load on first use, so ask for the two that every program needs.
    code = "import sys; from vcasync import LongitudinalData, VaryingCoefficientModel"
    command = [sys.executable, "-c", f"{code}; print(*sys.modules)"]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "vcasync.model.model" in loaded
    heavy = {"h5netcdf", "jinja2", "joblib", "matplotlib", "scipy.stats", "statsmodels"}
    assert loaded & heavy == set()
