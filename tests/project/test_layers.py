"""Imports go one way, with no circle."""

import ast
import graphlib
import importlib

import pytest

import mvarray
from tests.support.programs import ROOT

FRAMEWORKS = {"numba", "llvmlite", "torch", "triton", "cupy", "cupyx", "jax"}
LAYERS = ["primitives", "data", "fitting", "functions", "estimators", "cli and plot"]
DATA_PACKAGES = [f"mvarray.data.{name}" for name in ("_checks", "_rows", "_formats", "_storage")]
SOURCES = {
    ".".join(path.relative_to(base).with_suffix("").parts): ast.parse(path.read_text())
    for base, package in [(ROOT, "mvarray"), (ROOT / "backends", "mvarray_backends")]
    for path in (base / package).rglob("*.py")
}


def imports(module):
    """The names imported anywhere in ``module``, but for a package's exports to type checkers."""
    statements = SOURCES[module].body
    if module.endswith(".__init__"):
        statements = [
            part
            for node in statements
            for part in (node.orelse if is_for_type_checkers(node) else [node])
        ]
    for node in (node for statement in statements for node in ast.walk(statement)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = module.split(".")[: -node.level] if node.level else []
            source = ".".join(filter(None, [*parents, node.module]))
            yield from (f"{source}.{alias.name}" for alias in node.names)


def is_for_type_checkers(node):
    return isinstance(node, ast.If) and ast.unparse(node.test).split(".")[-1] == "TYPE_CHECKING"


def file_of(name):
    """The module of ours that holds ``name``, if any."""
    candidates = [name, name.rpartition(".")[0]]
    return next((m for c in candidates for m in (c, f"{c}.__init__") if m in SOURCES), None)


IMPORTED = {module: set(map(file_of, imports(module))) - {None} for module in SOURCES}


def reached_from(module):
    found, waiting = set(), {module}
    while waiting:
        found |= waiting
        waiting = set().union(*map(IMPORTED.get, waiting)) - found
    return found


def layer(module):
    """None for the helpers at the top of the package, which any layer of mvarray may use."""
    package, topic = module.split(".")[:2]
    if package == "mvarray_backends":
        return "primitives"
    if topic in ("cli", "plot", "_doctor", "__main__"):
        return "cli and plot"
    if topic in ("data", "_fitting"):
        return topic.lstrip("_")
    if "estimator" in module or "mvarray._estimator" in IMPORTED[module]:
        return "estimators"
    return "functions" if topic in mvarray._TOPICS else None


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return " -> ".join(reversed(error.args[1]))
    return None


@pytest.mark.parametrize("module", list(filter(layer, SOURCES)))
def test_imports_go_one_way(module):
    higher = LAYERS[LAYERS.index(layer(module)) + 1 :]
    assert {name for name in reached_from(module) if layer(name) in higher} == set()


@pytest.mark.parametrize("module", SOURCES)
def test_libraries_stay_in_their_layers(module):
    roots = {name.partition(".")[0] for name in imports(module)}
    if module.startswith(("mvarray.", "mvarray_backends.portable.")):
        assert not roots & FRAMEWORKS
    if layer(module) == "primitives":
        assert not roots & {"mvarray", "sklearn"}


def test_modules_form_no_circle():
    assert circle_in(IMPORTED) is None


def test_the_packages_of_data_form_no_circle():
    members = {p: {m for m in SOURCES if m.startswith(f"{p}.")} for p in DATA_PACKAGES}
    assert all(members.values())
    reached = {p: set().union(*map(reached_from, members[p])) - members[p] for p in members}
    assert circle_in({p: [q for q in members if members[q] & reached[p]] for p in members}) is None


@pytest.mark.parametrize("topic", mvarray._TOPICS)
def test_type_checkers_see_the_names_that_exist(topic):
    package = importlib.import_module(f"mvarray.{topic}")
    nodes = ast.walk(SOURCES[f"mvarray.{topic}.__init__"])
    declared = [
        a.asname for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names if a.asname
    ]
    assert sorted(declared) == package.__all__
    assert all(getattr(mvarray, name) is getattr(package, name) for name in declared)
