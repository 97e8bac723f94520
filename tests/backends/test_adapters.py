"""A new backend is one folder and one line, and no shared file knows a library."""

import re
import shutil
import textwrap
from pathlib import Path

import array_api_strict
import pytest

from mvarray_backends.libraries import LIBRARIES
from tests.support.programs import ROOT, run_python

PACKAGE = ROOT / "backends" / "mvarray_backends"
SHARED = [*PACKAGE.glob("*.py"), *PACKAGE.glob("portable/*.py")]
# NumPy is also the format of host values, so only asking for it by name counts.
NAMES = re.compile(r"""torch|cupy|jax|triton|array.api.strict|["'.]numpy\b""", re.IGNORECASE)


def test_only_the_table_names_a_library():
    assert [path.name for path in SHARED if NAMES.search(path.read_text())] == ["libraries.py"]
    assert all(NAMES.search(repr(name)) for name in LIBRARIES)


def test_no_framework_is_imported_unasked(tmp_path):
    program = """
        import sys, numpy, mvarray
        mvarray.kmeans(numpy.eye(4), 2)
        print({"torch", "triton", "cupy", "jax", "array_api_strict", "numba"} & set(sys.modules))
    """
    assert run_python(program, NUMBA_CACHE_DIR=str(tmp_path)) == "set()"


@pytest.fixture(scope="module")
def toy_folder(tmp_path_factory):
    """A folder with ``toy``, a conforming library that mvarray has never heard of."""
    folder = tmp_path_factory.mktemp("toy")
    source = Path(array_api_strict.__file__).parent
    shutil.copytree(source, folder / "toy", ignore=shutil.ignore_patterns("__pycache__", "tests"))
    for path in (folder / "toy").glob("*.py"):
        path.write_text(path.read_text("utf-8").replace("array_api_strict", "toy"), "utf-8")
    return folder


FIT = """
    import mvarray, toy
    from mvarray_backends import settings
    from mvarray_backends.arrays import place, to_host
    X = toy.asarray([[0.0], [2], [10], [14]], device=toy.Device(DEVICE))
    with settings.using(served=set()):
        centers = mvarray.kmeans(X, 2, init=X[1:3, :]).centers
        print(to_host(centers).tolist(), place(centers) == place(X))
        print(sorted(pair for pair in settings.current().served if pair[1] != "portable"))
"""


def test_a_conforming_library_needs_no_adapter(toy_folder):
    printed = run_python(FIT.replace("DEVICE", "'CPU_DEVICE'"), cwd=toy_folder)
    assert printed.splitlines() == ["[[1.0], [12.0]] True", "[]"]


def test_a_folder_and_a_line_add_a_backend(toy_folder):
    files = {
        "__init__.py": "",
        "adapter.py": """
            import contextlib, numpy, toy
            from mvarray_backends.adapters import StandardAdapter

            class Adapter(StandardAdapter):
                def to_host(self, x):  # the default cannot read device1
                    return numpy.asarray(x.to_device(toy.Device("CPU_DEVICE")))

                @contextlib.contextmanager
                def computing(self, x):
                    print("enter")
                    yield
                    print("leave")
        """,
        "indexing.py": """
            import toy

            def take_rows(X, indices):
                return toy.take_along_axis(X, indices[:, :, None], axis=1)
        """,
    }
    (toy_folder / "toy_backend").mkdir()
    for name, text in files.items():
        (toy_folder / "toy_backend" / name).write_text(textwrap.dedent(text))
    line = """
    from mvarray_backends.libraries import LIBRARIES, Library
    LIBRARIES["toy"] = Library("toy_backend", scoped=True)"""
    printed = run_python(line + FIT.replace("DEVICE", "'device1'"), cwd=toy_folder)
    expected = ["enter", "leave", "[[1.0], [12.0]] True", "[('take_rows', 'toy')]"]
    assert printed.splitlines() == expected
