"""Runs a change's new tests on its base, where they should fail."""

from collections.abc import Mapping, Sequence

from activities.receipts.checks import run_checks_on_commit
from activities.receipts.examination import Examination, FileEntries, as_changed
from activities.receipts.trials import run_selected
from activities.task.context import StageContext
from adapters.concurrency import in_thread
from adapters.git.commit_reader import CommitReader
from domain.code_review.diffs import Entry, FileDiff
from domain.receipts import project_conventions, restoring, side_effects
from domain.receipts.changed_files import ChangedFiles
from domain.receipts.receipt import Change, Proof
from domain.receipts.results import Case, Results, Selection


def has_new_tests(files: ChangedFiles) -> bool:
    """Tells whether a test was added or edited, and not only moved or deleted."""
    return any(_is_new(file.diff) for file in files.tests)


async def prove(exam: Examination) -> Proof:
    """Returns what the change's new tests show when they are run on the base."""
    base = await exam.base()
    if all(file.role == "test" for file in exam.files.files):
        return "passes_on_base"  # the base with these tests is the very commit that has passed
    concerned = _tests_concerned(exam, base)
    only = await in_thread(_selection, exam.files, concerned)
    results = await _run_on_base(exam, only)
    if results.could_not_run:
        return "inconclusive"
    if not results.having("failed") and not (only and results.cases):
        return _proof_by_exit_codes(results, base)
    commands = {check.command for check in results.checks}
    newly_failing_tests = results.failures - base.failures - exam.now.failures - commands
    if newly_failing_tests:
        return "fails_on_base"
    have_passed = all(results.outcome_of(case.id) == "passed" for case in concerned)
    return "passes_on_base" if concerned and have_passed else "inconclusive"


async def pinned_tests(exam: Examination) -> set[str]:
    """Returns the tests that pass on the change, and whose new version fails on the base."""
    only = await in_thread(_selection, exam.files, _tests_concerned(exam, await exam.base()))
    results = await _run_on_base(exam, only)
    return {case.id for case in exam.now.having("passed") if case.id in results.failures}


async def _run_on_base(exam: Examination, only: Selection | None) -> Results:
    """Runs the change's tests on the base. A second call gets the first one's results."""
    trial = exam.trial("proof-of", exam.change.base_commit, await _new_tests(exam), only=only)
    return await run_selected(exam.context, trial, exam.now)


def _proof_by_exit_codes(results: Results, base: Results) -> Proof:
    failed = [check.command for check in results.checks if not check.passed]
    if not failed:
        return "passes_on_base"
    # `fails` gives None for a check that did not run, which shows nothing.
    passed_before = any(base.fails(command) is False for command in failed)
    return "fails_on_base" if passed_before else "inconclusive"


def _tests_concerned(exam: Examination, base: Results) -> list[Case]:
    """Returns the passing tests of the changed files: only the added ones, if none was edited."""
    paths = {file.path for file in exam.files.tests}
    cases = [case for case in exam.now.having("passed") if case.file in paths]
    if side_effects.only_adds_tests(exam.files):
        return [case for case in cases if case.id not in base.cases]
    return cases


def _selection(files: ChangedFiles, concerned: Sequence[Case]) -> Selection | None:
    if not concerned or not side_effects.tests_keep_to_themselves(files):
        return None
    if side_effects.only_adds_tests(files):
        return Selection(cases=concerned)
    return Selection(files=sorted({case.file for case in concerned}))


async def _new_tests(exam: Examination) -> FileEntries:
    """Returns the entries that give the base the change's tests."""
    entries = as_changed([file for file in exam.files.tests if file.role == "test"])
    for file in exam.files.source:
        if file.changes_inline_tests and file.old_text:
            text = restoring.with_inline_tests(file.path, file.old_text, file.new_text)
            entries[file.diff.old_path] = await exam.entry_for(text, file.diff.old.mode)
    return entries


def _is_new(test: FileDiff) -> bool:
    return test.status == "A" or (test.status != "D" and test.old.blob != test.new.blob)


async def changed_files(step: StageContext, change: Change) -> list[FileDiff]:
    """Returns the diff of each file that differs between the change's base and its commit."""
    if not change.files:
        return []
    reader = CommitReader(step.branch.mirror.git, change.commit)
    return await reader.changes_since(change.base_commit)


def new_tests(step: StageContext, files: Sequence[FileDiff]) -> list[FileDiff]:
    """Returns the test files that were added or edited, and not only moved or deleted."""
    tests = [file for file in files if project_conventions.is_test(file.path, step.repo.tests)]
    return [test for test in tests if _is_new(test)]


async def failures_with(
    step: StageContext, name: str, commit: str, entries: Mapping[str, Entry | None]
) -> list[str]:
    """Returns the checks that fail once the entries are laid over the commit.

    An entry of None removes its path. `name` names the workspace that the checks run in.
    """
    overlaid = await step.branch.history.overlay(commit, entries)
    checks = await run_checks_on_commit(step, name, overlaid, step.task.recipe.checks or ())
    return [check.command for check in checks if not check.passed]
