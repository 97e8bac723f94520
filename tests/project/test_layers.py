"""Imports go one way: cli and plot, estimators, functions, primitives."""

import ast
import importlib

import pytest

import mvarray
from tests.support.programs import ROOT

FRAMEWORKS = {"numba", "llvmlite", "torch", "triton", "cupy", "cupyx", "jax"}
SOURCES = {
    ".".join(path.relative_to(base).with_suffix("").parts): ast.parse(path.read_text())
    for base, package in [(ROOT, "mvarray"), (ROOT / "backends", "mvarray_backends")]
    for path in (base / package).rglob("*.py")
}


def imports(module):
    """The absolute imports. Only ``__init__`` files use relative ones, for their exports."""
    for node in ast.walk(SOURCES[module]):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(module):
    if module.startswith("mvarray_backends"):
        return 0
    if module.startswith(("mvarray.cli", "mvarray.plot", "mvarray.__")):
        return 3
    # An estimator is whatever builds on the shared base class.
    return 2 if "mvarray._estimator" in {module, *imports(module)} else 1


@pytest.mark.parametrize("module", SOURCES)
def test_imports_go_one_way(module):
    imported = set(imports(module))
    assert all(layer(name) <= layer(module) for name in imported & set(SOURCES))
    roots = {name.partition(".")[0] for name in imported}
    if module.startswith(("mvarray.", "mvarray_backends.portable.")):
        assert not roots & FRAMEWORKS
    if layer(module) == 0:
        assert not roots & {"mvarray", "sklearn"}


@pytest.mark.parametrize("topic", mvarray._TOPICS)
def test_type_checkers_see_the_names_that_exist(topic):
    package = importlib.import_module(f"mvarray.{topic}")
    nodes = ast.walk(SOURCES[f"mvarray.{topic}.__init__"])
    declared = [
        a.asname for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names if a.asname
    ]
    assert sorted(declared) == package.__all__
    assert all(getattr(mvarray, name) is getattr(package, name) for name in declared)
