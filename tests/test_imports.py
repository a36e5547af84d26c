"""Imports go one way: down these layers, and into another package only through its `__init__`."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mktbayes as mb

LAYERS = [
    "_core _utils",
    "_io.files _io.description priors",
    "_io.migration",
    "kernels panel results sampling",
    "evidence regression",
    "_estimator",
    "tobit changepoint error_correction strategic supply",
    "_io.load",
    "_io.merge",
    "__init__",
    "demo",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}
ROOT = Path(mb.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted(ROOT.rglob("*.py"))
    if "_core" not in path.relative_to(ROOT).parts and path != ROOT / "_io" / "__init__.py"
} | {"_core": Path(mb.get_include(), "__init__.py")}


def package_of(module):
    return module if module in HEIGHT else module.partition(".")[0]


def imports_of(module):
    """The package's own modules, wherever in the file they are imported."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for root, *parts in (name.split(".") for name in names):
            if root == "mktbayes":
                prefixes = (".".join(parts[:n]) for n in range(len(parts), 0, -1))
                yield next((name for name in prefixes if name in MODULES), "__init__")


@pytest.mark.parametrize("package", sorted(set(map(package_of, MODULES)) - {"_core"}))
def test_a_package_imports_from_lower_layers_alone_and_none_of_their_private_modules(package):
    outside = {
        target
        for module in MODULES
        if package_of(module) == package
        for target in imports_of(module)
        if package_of(target) != package
    }
    assert [name for name in outside if HEIGHT[package_of(name)] >= HEIGHT[package]] == []
    assert [name for name in outside if name not in HEIGHT and package_of(name) != "_utils"] == []


def test_no_modules_import_each_other():
    graph = {name: set(imports_of(name)) for name in MODULES if package_of(name) != "_core"}
    assert "panel" in graph["tobit._model"]
    TopologicalSorter(graph).prepare()
