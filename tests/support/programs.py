"""Run a short program in a fresh interpreter."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
ENVIRONMENT = {**os.environ, "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "backends")])}


def run_python(program, cwd=None, **variables):
    """The program's standard output. It must exit with 0."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(program)],
        env={**ENVIRONMENT, **variables},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
