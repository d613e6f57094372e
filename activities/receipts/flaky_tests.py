"""Decides whether a flaky test was flaky on the base too, or the change made it flaky."""

import re
from collections import Counter
from collections.abc import Set

from activities.receipts.examination import Examination
from activities.receipts.trials import run_selected
from adapters.concurrency import in_thread
from domain.receipts import project_conventions, side_effects
from domain.receipts.findings import Findings, doubt, note
from domain.receipts.results import Selection
from domain.text import list_some

_REPEATS = 8
_LEAST_SECONDS = 60  # that the repeats on one commit may take
# How often a test must fail again on the change, and never on the base, to rule out bad luck.
_ENOUGH_FAILURES = 2
_CHANCE = re.compile(
    r"(?i)(?<![a-z])u?rand|shuffle|uuid|\btime\b|\bnow\(|sleep|thread|setTimeout|getpid"
)
_COMMENT = re.compile(r"(^|\s)(#|//)\s.*")


async def judge_flaky(exam: Examination) -> Findings:
    """Returns a doubt for the flaky tests that the change brought, and remembers the others."""
    flaky = set(exam.now.flaky)
    if not flaky:
        return Findings()
    context = exam.context
    known = context.store.known_results
    brought = await _brought_by_change(exam, flaky) if exam.change.files else set()
    await known.remember_flaky(context.task.spec.address, flaky - brought)

    findings = Findings()
    if brought:
        findings += doubt(
            "These failed and then passed, and the change added them or made them flaky: "
            f"{list_some(sorted(brought))}. Look for what depends on chance, time or order."
        )
    if others := sorted(flaky - brought):
        findings += note(f"These are flaky, as they failed and then passed: {list_some(others)}.")
    return findings


async def _brought_by_change(exam: Examination, flaky: Set[str]) -> set[str]:
    """Returns those of the flaky tests and checks that the change added or made flaky.

    One that the base passed is repeated on the base. If it never fails there, it counts when the
    diff has a likely cause, or when it keeps failing on the change.
    """
    base = await exam.base()
    flaky = flaky - set(base.flaky)
    tests = flaky & exam.now.cases.keys()  # the others are checks that name no test
    new = {test for test in tests if base.outcome_of(test) != "passed"} | (flaky & base.failures)
    known = await exam.context.store.known_results.flaky(exam.context.task.spec.address)
    unclear = flaky - new - known
    if not unclear:
        return new

    suspected = await in_thread(_suspected, exam, unclear)
    on_base = await _count_failures(exam, "repeat-before", exam.change.base_commit, unclear, 1)
    steady = {failure for failure in unclear if not on_base[failure]}
    rest = steady - suspected
    on_change = await _count_failures(exam, "repeat-on", exam.change.commit, rest, _ENOUGH_FAILURES)
    confirmed = {failure for failure in rest if on_change[failure] >= _ENOUGH_FAILURES}
    return new | (steady & suspected) | confirmed


def _suspected(exam: Examination, flaky: Set[str]) -> set[str]:
    """Returns the failures for which the diff has a likely cause."""
    files = exam.files
    code = [file for file in files.source if project_conventions.is_code(file.path)]
    if any(_CHANCE.search(_COMMENT.sub("", line)) for file in code for line in file.diff.added):
        return set(flaky)
    edited = set() if side_effects.only_adds_tests(files) else {file.path for file in files.tests}
    cases = exam.now.cases
    in_edited_files = {test for test in flaky if test in cases and cases[test].file in edited}
    whole_checks = flaky - cases.keys()  # which name no test, so any test file could be the cause
    return in_edited_files.union(whole_checks) if files.tests else in_edited_files


async def _count_failures(
    exam: Examination, purpose: str, commit: str, watched: Set[str], enough: int
) -> Counter[str]:
    """Repeats the watched tests on a commit until each has failed often enough, or time is up."""
    cases = exam.now.cases
    only = Selection(cases=[cases[one] for one in watched]) if watched <= cases.keys() else None
    seconds_left = max(_LEAST_SECONDS, exam.now.seconds)
    counts: Counter[str] = Counter()
    for number in range(_REPEATS):
        if seconds_left <= 0 or all(counts[one] >= enough for one in watched):
            break
        trial = exam.trial(f"{purpose}-{number}", commit, only=only)
        results = await run_selected(exam.context, trial, exam.now)
        counts.update(results.failures)
        seconds_left -= results.seconds
    return counts
