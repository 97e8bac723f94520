"""A pytest plugin that keeps the outcomes of the tests that fail or run any of mvarray's code."""

import sys
from typing import NamedTuple

import pytest

from conformance.suites import BY_MODULE


class Outcome(NamedTuple):
    suite: str
    test: str
    error: str | None


class Tally:
    def __init__(self):
        self.outcomes = []
        self._is_reached = False

    def _watch(self, frame, event, argument):
        if frame.f_globals.get("__name__", "").startswith("mvarray"):
            self._is_reached = True
            sys.settrace(None)

    def pytest_runtest_call(self):
        self._is_reached = False
        sys.settrace(self._watch)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self, item, call):
        sys.settrace(None)
        report = yield
        # Every failure counts: a wrong argument is refused before any of our code runs.
        if report.failed or (call.when == "call" and self._is_reached and not report.skipped):
            text = call.excinfo.exconly() if call.excinfo else str(report.longrepr)
            error = " ".join(text.split()) if report.failed else None
            suite = BY_MODULE[item.module.__name__].name
            self.outcomes.append(Outcome(suite, item.nodeid.partition("::")[2], error))
        return report
