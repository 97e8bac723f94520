"""The failures that are expected, each with its reason."""

import re
import tomllib
from pathlib import Path
from typing import NamedTuple

REASONS = {
    "private": "reach into the peer's private code",
    "random": "depend on the peer's random stream",
    "difference": "meet a difference listed in docs/differences.md",
}


class Expectation(NamedTuple):
    suite: str
    reason: str
    why: str
    tests: list[str]
    error: str
    marginal: bool = False
    """Whether a last bit decides, so that some CPUs pass."""

    def covers(self, outcome):
        """A listed test that fails with another error is not covered."""
        return (
            outcome.suite == self.suite
            and self.name_of(outcome) is not None
            and re.search(self.error, outcome.error) is not None
        )

    def name_of(self, outcome):
        names = (outcome.test, outcome.test.partition("[")[0])
        return next((name for name in names if name in self.tests), None)


def read_expectations():
    return [
        Expectation(path.stem, reason, **entry)
        for path in sorted(Path(__file__).with_name("expected").glob("*.toml"))
        for reason, entries in tomllib.loads(path.read_text(encoding="utf-8")).items()
        for entry in entries
    ]
