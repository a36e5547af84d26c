"""Imports go one way: down these storeys, and into another package only by its front door."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import mktbayes as mb

STOREYS = [
    "_core _types _version _errors _arguments _arrays _description _threads",
    "_files _resources priors",
    "kernels panel results sampling",
    "_collect evidence regression",
    "_estimator",
    "tobit changepoint error_correction strategic supply",
    "_load",
    "_merge",
    "__init__",
    "demo",
]
STOREY_OF = {name: height for height, names in enumerate(STOREYS) for name in names.split()}
ROOT = Path(mb.__file__).parent
MODULES = {
    path.relative_to(ROOT).with_suffix("").parts: path
    for path in sorted(ROOT.rglob("*.py"))
    if "_core" not in path.relative_to(ROOT).parts
}


def imports_of(module):
    """Each as its parts after "mktbayes", wherever in the file it stands."""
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
                whole = tuple(parts[:2]) in MODULES
                yield tuple(parts[: 1 + whole]) or ("__init__",)


@pytest.mark.parametrize("name", sorted({module[0] for module in MODULES}))
def test_a_package_imports_from_lower_storeys_alone_and_none_of_their_private_modules(name):
    outside = {
        target for module in MODULES if module[0] == name for target in imports_of(module)
        if target[0] != name
    }  # fmt: skip
    assert [t for t in outside if STOREY_OF[t[0]] >= STOREY_OF[name] or len(t) > 1] == []


def test_no_modules_import_each_other():
    graph = {module: set(imports_of(module)) for module in MODULES}
    assert ("panel",) in graph["tobit", "_model"]
    # A strategic fit holds its model, which it names for the type checker alone.
    graph["strategic", "_fit"].remove(("strategic", "_model"))
    TopologicalSorter(graph).prepare()
