"""Run a command, and turn whatever goes wrong into one line and an exit code."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from mvarray.cli._arguments import UsageError, make_parser
from mvarray.cli._messages import describe_error, describe_warnings, print_line, verbatim

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    try:
        return _run(make_parser().parse_args(argv))
    except SystemExit as stop:  # --help and --version
        return int(stop.code or 0)
    except UsageError as error:
        print_line(f"mvarray: error: {error}", sys.stderr)
        return MISUSED
    except KeyboardInterrupt:
        print_line("mvarray: interrupted", sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # The reader, such as head, has left. Python would complain again when it flushes.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        print_line(f"mvarray: error: {describe_error(error)}", sys.stderr)
        return FAILED


def _run(options: argparse.Namespace) -> int:
    # These take a while to import, and --help needs none of them.
    if options.command == "doctor":
        from mvarray.cli._doctor import doctor

        return 0 if doctor(options.json, options.speed) else FAILED
    if options.command == "warmup":
        from mvarray.cli._warmup import warmup

        warmup()
        return 0
    from mvarray.cli import _outputs, _summary
    from mvarray.cli._commands import analyse

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            with verbatim():
                _outputs.check_destinations(options)
            data, outcome = analyse(options)
            _outputs.write_all(options, data, outcome)
        finally:  # a warning often explains the error that follows it
            notes = describe_warnings(caught)
            for note in notes:
                print_line(f"mvarray: warning: {note}", sys.stderr)
    if options.json:
        print_line(_summary.as_json(data, outcome, notes), sys.stdout)
    else:
        for line in _summary.as_lines(options, data, outcome):
            print_line(line, sys.stdout)
    return 0
