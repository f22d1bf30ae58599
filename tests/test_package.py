"""The package's shape: its layers, and where it may reach into other libraries."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_iot as iot

PACKAGE = Path(iot.__file__).parent
LAYERS = [
    *("tables", "backend", "kernels", "ops", "gravity", "model", "matching", "results"),
    *("inference", "batch", "analysis", "reporting", "cli"),
]
INTERNALS = ("numba.core", "numba.np", "llvmlite", "nutpie.compile_pymc", "pytensor.link.numba")
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in PACKAGE.rglob("*.py")
}


def imported(tree):
    """The dotted name of all that a module imports when it runs, in its functions too."""
    for node in ast.iter_child_nodes(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{x.name}" for x in node.names)
        elif isinstance(node, ast.Import):
            yield from (x.name for x in node.names)
        elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            yield from imported(node)


def own_imports(module):
    names = (x if x in TREES else x.rpartition(".")[0] for x in imported(TREES[module]))
    return {x for x in names if x in TREES and x != "pymc_iot"}


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    for module in (x for x in TREES if f"{x}.".startswith(f"pymc_iot.{layer}.")):
        used = {name.split(".")[1] for name in own_imports(module)}
        assert not used & set(LAYERS[LAYERS.index(layer) + 1 :]), module


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: own_imports(module) for module in TREES})
    assert set(order.static_order()) == set(TREES)


def test_the_gravity_model_needs_no_pymc():
    for module in (x for x in TREES if x.startswith("pymc_iot.gravity")):
        assert all(x.startswith("pymc_iot.gravity") for x in own_imports(module))
        assert not any(x.startswith(("pymc.", "pytensor")) for x in imported(TREES[module]))


def test_other_libraries_private_names_are_used_in_the_backend_alone():
    nodes = [node for tree in TREES.values() for node in ast.walk(tree)]
    ours = {x.name for x in nodes if isinstance(x, ast.FunctionDef)} | {
        "_replace",
        "_asdict",
        "_exit",
    }
    ours |= {
        x.attr
        for x in nodes
        if isinstance(x, ast.Attribute) and isinstance(x.ctx, ast.Store)
        if ast.unparse(x.value) == "self"
    }
    for module, tree in TREES.items():
        if not module.startswith("pymc_iot.backend"):
            names = [x for x in imported(tree) if not x.startswith(("pymc_iot", "__future__"))]
            assert not [x for x in names if "._" in x or x.startswith(INTERNALS)], module
            used = {x.attr for x in ast.walk(tree) if isinstance(x, ast.Attribute)} - ours
            assert not [x for x in used if x.startswith("_") and not x.endswith("__")], module


def test_importing_the_package_leaves_numba_as_it_was():
    program = """
import pytensor.link.numba.cache  # It has a patch of its own.
from numba.core import bytecode, caching
state = lambda: (bytecode.FunctionIdentity._unique_ids, caching.IndexDataCacheFile)
before = state()
import pymc_iot as iot
iot.ops, iot.sample
print(state() == before)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "True"
