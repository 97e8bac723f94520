"""The verdict on the peers' tests. Those take minutes, and run under ``make conformance``."""

import pytest

from conformance.expectations import REASONS, Expectation, read_expectations
from conformance.suites import BY_NAME
from conformance.tally import Outcome
from conformance.verdict import judge
from tests.support.programs import ROOT

PASSES = [Outcome(suite, "test_fit", None) for suite in BY_NAME]
FAILURE = Outcome("pca", "test_solver[full]", "AttributeError: no attribute '_solver'")
EXPECTED = Expectation("pca", "private", "It reads _solver", ["test_solver"], "'_solver'")


def test_every_expected_failure_has_a_suite_and_a_reason():
    differences = " ".join((ROOT / "docs/differences.md").read_text(encoding="utf-8").split())
    for expectation in read_expectations():
        assert expectation.suite in BY_NAME
        assert expectation.reason in REASONS
        assert expectation.why
        assert expectation.error
        if expectation.reason == "difference":
            assert expectation.why in differences


def test_an_expected_failure_is_counted_under_its_reason():
    lines, is_fine = judge([*PASSES, FAILURE], [EXPECTED], BY_NAME, every_test=True)
    assert is_fine
    assert any(line.startswith(f"{len(PASSES)} of the {len(PASSES) + 1} tests") for line in lines)
    assert "    1 reach into the peer's private code" in lines


@pytest.mark.parametrize(
    ("outcomes", "expectations", "problem"),
    [
        ([*PASSES, FAILURE], [], "UNEXPECTED"),
        ([*PASSES, FAILURE._replace(error="AssertionError")], [EXPECTED], "UNEXPECTED"),
        ([*PASSES, FAILURE._replace(suite="k_means")], [EXPECTED], "UNEXPECTED"),
        ([*PASSES, FAILURE._replace(error=None)], [EXPECTED], "NO LONGER FAILS"),
        ([*PASSES, *[FAILURE] * 9], [EXPECTED], "UNDER THE TARGET"),
        ([*PASSES[1:], FAILURE], [EXPECTED], "NO TEST of k_means"),
        ([], [], "NO TEST"),
    ],
)
def test_a_surprise_fails_the_check(outcomes, expectations, problem):
    lines, is_fine = judge(outcomes, expectations, BY_NAME, every_test=True)
    assert not is_fine
    assert any(line.startswith(problem) for line in lines)
