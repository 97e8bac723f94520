"""Run every algorithm on every device, against the portable code on NumPy in float64."""

import importlib
import importlib.util
import math
import time
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

import mvarray
from mvarray._doctor.cases import CASES, HALF_PRECISION_CASES, Sample, make_sample
from mvarray._doctor.report import Check, Report
from mvarray._options import check_choice
from mvarray_backends import scope, settings
from mvarray_backends.adapters import Target, adapter_named
from mvarray_backends.arrays import to_host
from mvarray_backends.libraries import LIBRARIES

ARRAY_LIBRARIES = tuple(name for name, entry in LIBRARIES.items() if entry.doctor)
_NARROW_TOLERANCE = 1e-3
_WIDE_TOLERANCE = 1e-7


def run_doctor(
    *,
    libraries: Collection[str] | None = None,
    algorithms: Collection[str] | None = None,
    on_check: Callable[[Check], None] | None = None,
) -> Report:
    """Check the named ``algorithms`` on each device of the ``libraries``; by default all of both.

    ``on_check`` is called as each check ends.
    """
    chosen = [check_choice("algorithms", name, CASES) for name in algorithms or CASES]
    states, targets = discover(
        [check_choice("libraries", name, ARRAY_LIBRARIES) for name in libraries or ARRAY_LIBRARIES]
    )
    checks = []
    for target in targets:
        for dtype in target.dtypes:
            for name in chosen:
                if not dtype.endswith("16") or name in HALF_PRECISION_CASES:
                    checks.append(run_check(target, dtype, name))
                    if on_check is not None:
                        on_check(checks[-1])
    devices = {f"{target.library} {target.device}": target.description for target in targets}
    return Report({"mvarray": mvarray.__version__, **states}, devices, tuple(checks))


def discover(libraries: Collection[str]) -> tuple[dict[str, str], list[Target]]:
    """Each package's version, or why it cannot be used, and every device of the ``libraries``."""
    states: dict[str, str] = {}
    targets: list[Target] = []
    for library in libraries:
        for name in LIBRARIES[library].doctor:
            if importlib.util.find_spec(name) is None:
                states[name] = "not installed"
                continue
            states[name] = "installed"
            try:
                states[name] = importlib.import_module(name).__version__
                if name == library:
                    targets += adapter_named(name).targets()
            except Exception as error:  # missing drivers and mismatched builds fail in many ways
                states[name] += f", but unusable: {' '.join(str(error).split())}"
    return states, targets


def run_check(target: Target, dtype: str, name: str) -> Check:
    served: set[tuple[str, str]] = set()
    error, seconds, problems = None, None, []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            sample = make_sample(target.array, dtype)
            expected = reference(name, sample)
            # The data are small, but it is the kernels for large data that need checking.
            with settings.using(always_compile=True, served=served), scope.around(sample.X):
                first = _on_host(CASES[name](sample))  # this one also compiles
                start = time.perf_counter()
                second = _on_host(CASES[name](sample))  # reading the result waits for the device
                seconds = time.perf_counter() - start
            error = max(relative_error(found, expected) for found in (first, second))
        except Exception as failure:  # one broken algorithm must not hide the others
            problems.append(f"{type(failure).__name__}: {failure}")
    # A kernel that failed its first use gave way to portable code, so only its warning tells.
    problems += [text for warning in caught if "Triton kernel" in (text := str(warning.message))]
    tolerance = _WIDE_TOLERANCE if dtype == "float64" else _NARROW_TOLERANCE
    if error is not None and error > tolerance:
        problems.append(f"differs from NumPy in float64 by more than {tolerance:g}")
    kernels = tuple(sorted(f"{by}:{primitive}" for primitive, by in served if by != "portable"))
    error = None if error == math.inf else error
    place = f"{target.library} {target.device}"
    return Check(place, dtype, name, error, seconds, kernels, "; ".join(problems) or None)


def reference(name: str, sample: Sample) -> list[np.ndarray]:
    """The result on the very numbers of ``sample``."""
    widened = [to_host(x).astype(np.float64) for x in sample[:-1]]
    with settings.using(kernels="portable", served=None):
        return _on_host(CASES[name](Sample._make([*widened, to_host(sample.labels)])))


def _on_host(result: Any) -> list[np.ndarray]:
    parts = result if isinstance(result, tuple) else (result,)
    return [to_host(part).astype(np.float64) for part in parts]


def relative_error(found: list[np.ndarray], expected: list[np.ndarray]) -> float:
    """The largest difference as a share of its array's largest entry; infinite for a NaN."""
    if [x.shape for x in found] != [x.shape for x in expected]:
        return math.inf
    errors = [
        np.abs(ours - theirs).max() / (np.abs(theirs).max() or 1.0)
        for ours, theirs in zip(found, expected, strict=True)
    ]
    return float(max(errors)) if np.isfinite(errors).all() else math.inf
