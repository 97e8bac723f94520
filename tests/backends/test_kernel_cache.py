"""Cached machine code never outlives the source that it came from."""

import shutil

import pytest

from tests.support.programs import ROOT, run_python

KERNEL = """
from mvarray_backends.cpu.compiled.jit import kernel
from mvarray_backends.cpu.compiled.tiny_step import scaled

@kernel
def tiny(x):
    return scaled(x)
"""
STEP = """
from mvarray_backends import (
    tiny_constant,
)
from mvarray_backends.cpu.compiled.jit import step

@step
def scaled(x):
    return x * tiny_constant.FACTOR
"""
CALL = """
from mvarray_backends.cpu.compiled.tiny import tiny
print(tiny(10), "cached" if tiny.stats.cache_hits else "compiled")
"""


@pytest.fixture
def package(tmp_path):
    """A copy of the backends, with a tiny kernel that reaches a constant through another file."""
    copy = tmp_path / "mvarray_backends"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "backends" / "mvarray_backends", copy, ignore=ignored)
    (copy / "cpu/compiled/tiny.py").write_text(KERNEL)
    (copy / "cpu/compiled/tiny_step.py").write_text(STEP)
    (copy / "tiny_constant.py").write_text("FACTOR = 2")
    return copy


def call(package, before=""):
    return run(package, before + CALL)


def run(package, program):
    # Python's own cache could miss an edit of the same size within a second.
    variables = {"NUMBA_CACHE_DIR": str(package.parent / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}
    return run_python(program, cwd=package.parent, **variables)


def test_only_an_edit_to_what_a_kernel_imports_compiles_it_again(package):
    assert call(package) == "20 compiled"
    (package / "cpu/compiled/simd.py").write_text("# unrelated")
    assert call(package) == "20 cached"
    (package / "tiny_constant.py").write_text("FACTOR = 3")
    assert call(package) == "30 compiled"
    assert sorted(path.suffix for path in package.parent.rglob("*.nb?")) == [".nbc", ".nbi"]


def test_an_edit_to_the_classes_of_its_arguments_compiles_it_again(package):
    (package / "cpu/compiled/tiny.py").write_text(KERNEL.replace("scaled(x)", "x.low"))
    caller = """
from collections import namedtuple
from mvarray_backends.cpu.loader import compiled
{name} = namedtuple("{name}", "{fields}")
print(compiled("tiny", work=2**40).tiny({name}(low=1, high=2)))
"""
    for name, fields in [("Pair", "low high"), ("Pair", "high low"), ("Renamed", "high low")]:
        (package / "cpu/tiny.py").write_text(caller.format(name=name, fields=fields))
        assert run(package, "import mvarray_backends.cpu.tiny") == "1"


@pytest.mark.parametrize(
    "change",
    [
        "numba.core.caching.CacheImpl.get_filename_base = lambda *_: 'one-name'",
        "del numba.core.dispatcher.Dispatcher.recompile",
    ],
)
def test_a_changed_numba_costs_time_but_gives_no_stale_result(package, change):
    before = f"import numba\n{change}"
    assert call(package, before) == "20 compiled"
    (package / "tiny_constant.py").write_text("FACTOR = 3")
    assert call(package, before) == "30 compiled"
