"""Run scikit-learn's and SciPy's own tests with one import changed to mvarray's.

Suites are named first. Options after them go to pytest, as in: pca -k whiten --tb=short
"""

import contextlib
import itertools
import os
import sys
import tempfile

from conformance.expectations import read_expectations
from conformance.suites import BY_NAME
from conformance.verdict import judge

# No project's settings apply, and nothing is written among the installed packages.
_OPTIONS = f"-p no:cacheprovider -c {os.devnull} -qq --tb=no -rE --disable-warnings".split()
_ENVIRONMENT = {
    "SKLEARN_SKIP_NETWORK_TESTS": "1",
    "SKLEARN_RUN_FLOAT32_TESTS": "1",
    "MPLBACKEND": "agg",
}


def main(arguments):
    names = list(itertools.takewhile(lambda word: not word.startswith("-"), arguments))
    options = arguments[len(names) :]
    if {"-h", "--help"} & set(options) or set(names) - set(BY_NAME):
        sys.exit(f"{__doc__}\nThe suites are {', '.join(BY_NAME)}.")
    chosen = names or list(BY_NAME)

    sys.dont_write_bytecode = True
    os.environ.update(_ENVIRONMENT)
    os.environ.pop("SCIPY_ARRAY_API", None)  # it would add cases under jax.jit and lazy Dask
    import pytest

    from conformance.swap import swapped_imports
    from conformance.tally import Tally

    tally, modules = Tally(), [BY_NAME[name].tests for name in chosen]
    # From the project's root, pytest would load tests/conftest.py too.
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), swapped_imports():
        status = pytest.main([*_OPTIONS, *options, "--pyargs", *modules], plugins=[tally])
    if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
        return status
    expectations = [each for each in read_expectations() if each.suite in chosen]
    lines, is_fine = judge(tally.outcomes, expectations, chosen, every_test=not options)
    print(*lines, sep="\n")
    return 0 if is_fine else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
