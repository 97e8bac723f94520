"""Compare the outcomes with the expected failures."""

from collections import Counter

from conformance.expectations import REASONS
from conformance.suites import BY_NAME

TARGET = 0.9
_LONGEST_ERROR = 240


def judge(outcomes, expectations, suites, *, every_test):
    """The lines of the report, and whether all is as it should be."""
    failures = [outcome for outcome in outcomes if outcome.error]
    covering = {f: next((e for e in expectations if e.covers(f)), None) for f in failures}
    problems = [
        f"UNEXPECTED {failure.suite} {failure.test}: {failure.error[:_LONGEST_ERROR]}"
        for failure, expectation in covering.items()
        if expectation is None
    ]
    if every_test:
        seen = {(e.suite, e.name_of(failure)) for failure, e in covering.items() if e}
        problems += [
            f"NO LONGER FAILS SO {expectation.suite} {test}"
            for expectation in expectations
            for test in expectation.tests
            if (expectation.suite, test) not in seen and not expectation.marginal
        ]
    n_passed = len(outcomes) - len(failures)
    if not outcomes:
        problems.append("NO TEST reached mvarray")
    elif every_test and (unreached := set(suites) - {outcome.suite for outcome in outcomes}):
        problems.append(f"NO TEST of {', '.join(sorted(unreached))} reached mvarray")
    elif every_test and set(suites) == set(BY_NAME) and n_passed < TARGET * len(outcomes):
        problems.append(f"UNDER THE TARGET of {TARGET:.0%}")

    reached, failed = (Counter(each.suite for each in group) for group in (outcomes, failures))
    reasons = Counter(expectation.reason for expectation in covering.values() if expectation)
    lines = [f"{suite:20}{n - failed[suite]:5} of {n}" for suite, n in reached.items()]
    share = n_passed / max(len(outcomes), 1)
    lines.append(
        f"{n_passed:,} of the {len(outcomes):,} tests that reach mvarray pass: {share:.1%}"
    )
    lines += [f"{reasons[reason]:5} {words}" for reason, words in REASONS.items()]
    return [*lines, *problems], not problems
