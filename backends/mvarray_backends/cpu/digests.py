"""Fingerprints of all that a kernel's machine code depends on, taken without importing Numba."""

import hashlib
import importlib.util
import os
import platform
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_PROJECT = __name__.partition(".")[0]
# These decide when a kernel runs and on what, and none of their values is compiled into it.
_PLUMBING = {
    f"{_PROJECT}.{name}" for name in ("arrays", "cpu.loader", "cpu.patience", "dispatch", "tiles")
}
_ROOT = Path(__file__).parents[__name__.count(".")]
# Parsing the files would take tens of milliseconds in every process.
_IMPORT = re.compile(r"\n *(?:from ([\w.]+) )?import (\([^)]*\)|.*)")
_CPU_LINE = re.compile(r"^(?:model name|flags|CPU part|Features)\s*:.*", re.MULTILINE)


def short_hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def machine_digest() -> str:
    """Of the processor, Python and Numba. It only predicts whether cached code will fit."""
    processor = os.environ.get("NUMBA_CPU_NAME")
    if not processor:
        with suppress(OSError), open("/proc/cpuinfo") as file:
            processor = str(_CPU_LINE.findall(file.read(8192).partition("\n\n")[0]))
    spec = importlib.util.find_spec("numba") if sys.modules.get("numba", True) else None
    version = Path(spec.origin).with_name("_version.py") if spec and spec.origin else None
    numba = version.read_bytes() if version and version.is_file() else None
    return short_hash(platform.machine(), processor, sys.version_info[:2], numba)


@cache
def source_digest(module: str) -> str:
    """Of ``module`` and all that it imports from the project, directly or not."""
    hashes: dict[str, bytes] = {}
    pending = {module}
    while pending:
        name = pending.pop()
        hashes[name], imported = _read(name)
        pending |= imported - hashes.keys() - _PLUMBING
    return hashlib.sha256(b"".join(hashes[name] for name in sorted(hashes))).hexdigest()[:16]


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
