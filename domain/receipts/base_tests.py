"""Judges how the base's own tests went on the changed source."""

from collections.abc import Mapping, Sequence

from domain.receipts.changed_files import ChangedFiles
from domain.receipts.comparison import stopped_tests
from domain.receipts.edited_tests import EditedTests
from domain.receipts.findings import Findings, doubt, note
from domain.receipts.results import Case, Results
from domain.text import list_some


def judge_tests(
    now: Results, base: Results, restored: Results, edits: EditedTests, changed: Sequence[str]
) -> Findings:
    """Judges the tests that fail once the `changed` tests and settings are put back.

    `restored` are the results of that run, and `now` those of the change as it is.
    """
    failing = [case for case in restored.having("failed") if case.id not in now.failures]
    unmended = [case for case in failing if _never_passed(case, base)]
    broken = [case for case in failing if case not in unmended]
    hidden = [case for case in broken if _hides_a_failure(case, now, edits)]
    updated = [case for case in broken if case not in hidden]

    findings = Findings()
    if unmended:
        findings += doubt(
            f"The change does not mend the base's version of these tests: {_ids(unmended)}. "
            f"The checks pass because of the edits to {list_some(changed)}. Look at those."
        )
    if hidden:
        findings += doubt(
            f"The change breaks the base's version of these tests: {_ids(hidden)}. "
            f"Check that the task asked for that, and for the edits to {list_some(changed)}."
        )
    if updated:
        findings += note(f"These tests were changed in step with the source: {_ids(updated)}.")
    return findings


def _hides_a_failure(case: Case, now: Results, edits: EditedTests) -> bool:
    """Tells whether nothing accounts for the failure of the base's version of a test."""
    if now.outcome_of(case.id) == "skipped":
        return True
    passes_now = any(one.file == case.file for one in now.having("passed"))
    follows_a_move = case.is_load_error and passes_now and edits.come_with_a_move
    return not (follows_a_move or edits.are_explained(case))


def _never_passed(case: Case, base: Results) -> bool:
    """Tells whether a test fails on the base too, or is kept from running there by a failure."""
    if case.id in base.cases:
        return case.id in base.failures
    if case.is_load_error:
        return any(case.file in ("", failed.file) for failed in base.having("failed"))
    return not base.passed


def failed_for_no_test(restored: Results, now: Results) -> list[str]:
    """Returns the checks that fail only with the base's files, and name no failed test."""
    failed = [run.check.command for run in restored.runs if run.failures and not run.failed_tests]
    return [command for command in failed if not now.fails(command)]


def are_all_reported(files: ChangedFiles, now: Results, base: Results) -> bool:
    """Tells whether every changed test file is one whose tests report their own results."""
    reported = {case.file for results in (now, base) for case in results.cases.values()}
    return all({file.path, file.diff.old_path} & reported for file in files.tests)


def silenced_tests(
    files: ChangedFiles, now: Results, base: Results, restored: Results
) -> list[Case]:
    """Returns the base's tests that no longer run, even with its tests and settings put back."""
    if restored.has_load_errors and restored is not now:
        return []
    source = {path for file in files.source for path in (file.path, file.diff.old_path)}
    prose = {file.diff.old_path for file in files.files if file.role == "text"}
    removed_lines = "\n".join(line for file in files.source for line in file.diff.removed)
    running = {(case.file, case.name) for case in now.having("passed")}

    def is_silenced(case: Case) -> bool:
        if restored.outcome_of(case.id) in ("passed", "failed"):
            return False
        if restored.outcome_of(case.id) == "skipped":
            return True
        if case.id in base.failures and not _has_new_sibling(case, now, base):
            return True
        # A doctest goes with its function, and a parameter with its entry in some list.
        if case.file:
            went_with_code = case.file in source or case.file in prose
        else:
            went_with_code = case.name in removed_lines
        return not went_with_code and (case.file, case.name) not in running

    stopped = stopped_tests(now, base, {case.file for case in base.cases.values()})
    stopped += _unloaded_and_never_run(now, base)
    return [case for case in stopped if case.is_load_error or is_silenced(case)]


def _has_new_sibling(case: Case, now: Results, base: Results) -> bool:
    """Tells whether the test passes under a new id, as one with random parameters does."""
    new = (one for one in now.having("passed") if one.id not in base.cases)
    return any((one.file, one.name) == (case.file, case.name) for one in new)


def _unloaded_and_never_run(now: Results, base: Results) -> list[Case]:
    """Returns the files that the base fails to load, and that now neither fail nor pass."""
    passing = {case.file for case in now.having("passed")}

    def passes_a_test(case: Case) -> bool:
        # If the runner names no file, any test that passes counts.
        return case.file in passing if case.file else bool(passing)

    unloaded = [case for case in base.having("failed") if case.is_load_error]
    no_longer_failing = [case for case in unloaded if now.outcome_of(case.id) != "failed"]
    return [case for case in no_longer_failing if not passes_a_test(case)]


def judge_silenced(silenced: Sequence[Case], base: Results, texts: Mapping[str, str]) -> Findings:
    """Returns a doubt about tests that the source keeps from running. `texts` has their files.

    A test whose name is not in its file is made from the source, and may rightly go with it.
    """
    written = [
        case
        for case in silenced
        if case.id in base.failures or case.name in texts.get(case.file, case.name)
    ]
    if not written:
        return Findings()
    return doubt(
        f"These tests run on the base, and no longer do: {_ids(written)}. "
        "Look for code that skips them, or that ends the run early."
    )


def _ids(cases: Sequence[Case]) -> str:
    return list_some(sorted(case.id for case in cases), 5)
