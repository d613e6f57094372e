"""Decides when a failed check is run again, and what several runs of it add up to."""

from collections.abc import Sequence, Set

from domain.receipts.receipt import CANNOT_START
from domain.receipts.results import CheckRun, Results

_MOST_RUNS = 4


def deserves_another_run(runs: Sequence[CheckRun], known_flaky: Set[str]) -> bool:
    """Tells whether a check with these runs behind it might still pass.

    Every failure gets a second run. Only failures that come and go get more.
    """
    last = runs[-1].check
    if any(run.check.passed for run in runs) or len(runs) >= _MOST_RUNS:
        return False
    if last.timed_out or last.exceeded or last.exit_code in CANNOT_START:
        return False
    failed_every_time = frozenset.intersection(*(run.failures for run in runs))
    return len(runs) == 1 or failed_every_time <= known_flaky


def combine(runs_of_each_check: Sequence[Sequence[CheckRun]]) -> Results:
    """Returns the best run of each check, and names what failed only in some runs."""
    best = [min(runs, key=_badness) for runs in runs_of_each_check]
    flaky = {failure for runs in runs_of_each_check for failure in _flaky_in(runs)}
    return Results(runs=tuple(best), flaky=tuple(sorted(flaky)))


def _badness(run: CheckRun) -> tuple[bool, int, int]:
    """Ranks a run. One that crashed has few failures, but it also passed few tests."""
    passed = sum(case.outcome == "passed" for case in run.cases)
    return not run.check.passed, -passed, len(run.failures)


def _flaky_in(runs: Sequence[CheckRun]) -> frozenset[str]:
    failed = frozenset[str]().union(*(run.failures for run in runs))
    if any(run.check.passed for run in runs):
        return failed
    return failed & {case.id for run in runs for case in run.cases if case.outcome == "passed"}
