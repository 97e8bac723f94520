"""The command doctor."""

import json
import sys

from mvarray._doctor.run import run_doctor
from mvarray._reporting import progress_bar
from mvarray.cli._messages import print_line


def doctor(as_json: bool) -> bool:
    """Print the report, and tell whether every check passed."""
    with progress_bar(sys.stderr.isatty(), "checks", None) as advance:
        report = run_doctor(on_check=lambda _: advance())
    for line in [json.dumps(report.as_dict())] if as_json else report.as_text().split("\n"):
        print_line(line, sys.stdout)
    return report.ok
