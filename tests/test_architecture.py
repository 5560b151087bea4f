"""The layers of the package, and what importing it costs."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "vcasync"

# From the top down. A layer may import itself and the layers after it.
LAYERS = (
    *("cli", "studies", "datasets", "model", "results", "report", "estimates", "visits", "formula"),
    *("data", "document", "plotting", "estimators", "calibration", "inference", "core"),
    *("support", "errors", "_moved", "_version"),
)
NUMERICAL = LAYERS[LAYERS.index("estimators") :]
# These only pass on names from the layers.
FRONTS = ("__init__", "__main__", "adni", "simulation")
# What a result's stored form is called, and those of its keys and arrays that mean nothing else.
STORED_HOLDER = re.compile(
    r"(metadata|record|settings|stored|dataset|\.encoding|to_xarray\(\))(\.(dims|sizes|variables))?$"
)
STORED_KEY = re.compile(
    r"(spline|cv|calibration|test|param)_\w*|visit_(time|count|check)|tested|fixed_df|edf"
    r"|bandwidth_source|method_description|time_scale|usage|entered|spans_intercept|provenance"
)
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(tree):
    """Every dotted name that is imported, in functions and for type checkers too."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "A relative import would hide its layer."
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def defined(tree):
    """The names of a module's functions, classes, variables and the attributes that it sets."""
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node):
            yield node.attr


def is_own(attribute):
    return ast.unparse(attribute.value) in ("self", "cls", "super()")


def borrowed(tree, ours):
    """Which of the private names `ours` a module imports, or uses on another module's object."""
    used = {
        node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and not is_own(node)
    }
    imported = {name.rpartition(".")[2] for name in imports(tree) if name.startswith("vcasync")}
    return {name for name in (used - set(defined(tree)) | imported) & ours if is_private(name)}


def keyed_reads(tree):
    """Each `x["key"]`, `x.get("key")` and `"key" in x` that is read, as the source of x and key."""
    for node in ast.walk(tree):
        match node:
            case ast.Subscript(value=holder, slice=key, ctx=ast.Load()):
                pass
            case ast.Call(func=ast.Attribute(value=holder, attr="get"), args=[key, *_]):
                pass
            case ast.Compare(left=key, ops=[ast.In() | ast.NotIn()], comparators=[holder]):
                pass
            case _:
                continue
        if isinstance(key, ast.JoinedStr):
            key = key.values[0]
        if isinstance(key, ast.Constant) and isinstance(key.value, str):
            yield ast.unparse(holder), key.value


def reads_of_the_stored_form(tree):
    """The keyed reads of a result's metadata or Dataset, known by their holder or by their key."""
    return [
        f"{holder}[{key!r}]"
        for holder, key in keyed_reads(tree)
        if STORED_HOLDER.search(holder)
        or STORED_KEY.fullmatch(key)
        or (holder.endswith("attrs") and key == "vcasync")
    ]


def imports_of(layer):
    return [
        (module, name.split("."))
        for module, tree in MODULES.items()
        if module.split(".")[1:2] == [layer]
        for name in imports(tree)
    ]


def test_imports_are_found_in_functions_and_under_type_checking():
    source = "import a.b\nif TYPE_CHECKING:\n import c\ndef f():\n from d import e, g\n"
    assert sorted(imports(ast.parse(source))) == ["a.b", "c", "d.e", "d.g"]


def test_private_names_are_found_in_imports_and_on_objects():
    source = "from vcasync.a import _b\ndef _f(self, x):\n x._c = x._d + x._f + self._e + x._g\n"
    assert borrowed(ast.parse(source), {"_b", "_c", "_d", "_e", "_f"}) == {"_b", "_c", "_d"}


def test_no_module_uses_the_private_names_of_another():
    ours = {name for tree in MODULES.values() for name in defined(tree)}
    found = {module: borrowed(tree, ours) for module, tree in MODULES.items()}
    assert {module: names for module, names in found.items() if names} == {}


def test_no_modules_import_each_other_in_a_circle():
    def module_of(name):
        return name if name in MODULES else name.rpartition(".")[0]

    graph = {
        module: {module_of(name) for name in imports(tree)} for module, tree in MODULES.items()
    }
    del graph["vcasync"]  # which imports its own namespaces
    order = list(TopologicalSorter(graph).static_order())  # raises on a circle, and names it
    assert order.index("vcasync.results.results") < order.index("vcasync.model.model")


def test_nothing_under_results_imports_the_results_class():
    assert [m for m, name in imports_of("results") if name[1:3] == ["results", "results"]] == []


def test_reads_of_the_stored_form_are_found_and_writes_are_not():
    reads = [
        "fit.metadata['nobs']",
        "record.get('lags')",
        "saved.attrs['vcasync']",
        "'spline_knots' in arrays",
        "'draw' not in fit.stored.dims",
        "arrays[f'calibration_{name}']",
    ]
    for source in reads:
        assert len(reads_of_the_stored_form(ast.parse(source))) == 1, source
    others = "metadata['notes'] = notes; arrays = {'edf': edf}; table['estimate']; record.nobs"
    assert reads_of_the_stored_form(ast.parse(others)) == []


def test_only_storage_reads_metadata_by_key_or_tests_for_a_methods_arrays():
    found = {
        module: reads_of_the_stored_form(tree)
        for module, tree in MODULES.items()
        if not module.startswith("vcasync.results.storage")
    }
    assert {module: reads for module, reads in found.items() if reads} == {}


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


@pytest.mark.parametrize("layer", NUMERICAL)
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
