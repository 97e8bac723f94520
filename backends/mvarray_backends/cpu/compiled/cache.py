"""Key a kernel's cached machine code on all the source that went into it.

Numba checks a kernel's own file alone. But it names the cache files after ``__qualname__``, so a
digest there gives each version of the source its own. A stale index is then never even opened,
which matters because it pickles the classes of the arguments, and those may be gone.
"""

import hashlib
import importlib.util
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

_PROJECT = __name__.partition(".")[0]
_ROOT = Path(__file__).parents[__name__.count(".")]
# Parsing the files would take tens of milliseconds in every process.
_IMPORT = re.compile(r"\n *(?:from ([\w.]+) )?import (\([^)]*\)|.*)")


def cached_kernel(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    stem = f"{function.__qualname__}__"
    function.__qualname__ = key = stem + _digest(function.__module__)
    compiled = numba.njit(cache=True, **options)(function)
    module = function.__module__.rpartition(".")[2]
    files = list(Path(compiled.stats.cache_path).glob(f"{module}.{stem}*.nb[ic]"))
    if not any(key in file.name for file in files):
        # This empties the index that Numba would read. So if it ever names its files otherwise,
        # each process compiles anew, and none runs stale code.
        compiled.recompile()
        for outdated in files:
            outdated.unlink(missing_ok=True)
    return compiled


@cache
def _digest(module: str) -> str:
    """Of ``module``, its callers, and all that they import from the project, directly or not."""
    hashes: dict[str, bytes] = {}
    pending = {module, *_callers(module)}
    while pending:
        name = pending.pop()
        hashes[name], imported = _read(name)
        pending |= imported - hashes.keys()
    return hashlib.sha256(b"".join(hashes[name] for name in sorted(hashes))).hexdigest()[:16]


def _callers(module: str) -> list[str]:
    """The modules that load ``module`` by name. Its kernels read their named tuples by position."""
    package, _, name = module.rsplit(".", 2)
    return [
        f"{package}.{path.stem}"
        for path in _ROOT.joinpath(*package.split(".")).glob("*.py")
        if f'"{name}"'.encode() in path.read_bytes()
    ]


@cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """The hash of a module's source, and the project's modules that it imports."""
    path, package = _ROOT.joinpath(*module.split(".")), module.rpartition(".")[0]
    if path.is_dir():
        path, package = path / "__init__", module
    source, imported = path.with_suffix(".py").read_bytes(), set()
    for origin, listed in _IMPORT.findall("\n" + source.decode()):
        names = re.findall(r"[\w.]+", listed)
        if origin:
            origin = importlib.util.resolve_name(origin, package)
            names = [origin, *(f"{origin}.{name}" for name in names if _is_package(origin))]
        imported |= {name for name in names if _is_module(name) or _is_package(name)}
    return hashlib.sha256(source).digest(), imported


@cache
def _is_package(name: str) -> bool:
    return _is_module(f"{name}.__init__")


@cache
def _is_module(name: str) -> bool:
    return name.startswith(f"{_PROJECT}.") and (_ROOT / f"{name.replace('.', '/')}.py").is_file()
