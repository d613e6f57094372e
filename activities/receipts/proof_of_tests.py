"""Finds out what passing checks are worth.

The new tests should fail on the base, and the base's tests should pass on the new code.
"""

from collections.abc import Mapping, Sequence

from activities.receipts.checks import run_checks_on_commit
from activities.task.context import StageContext
from adapters.computation import compute
from adapters.concurrency import in_thread
from adapters.git.commit_reader import CommitReader
from domain.code_review.diffs import Entry, FileDiff, text_size
from domain.receipts import diff_warnings, project_conventions
from domain.receipts.receipt import Change, Check, Proof
from domain.text import list_some


async def changed_files(step: StageContext, change: Change) -> list[FileDiff]:
    """Returns the diff of each file that differs between the change's base and its commit."""
    if not change.files:
        return []
    reader = CommitReader(step.branch.mirror.git, change.commit)
    return await reader.changes_since(change.base_commit)


def new_tests(step: StageContext, files: Sequence[FileDiff]) -> list[FileDiff]:
    """Returns the test files that were added or edited, and not only moved or deleted."""
    tests = [file for file in files if _is_test(step, file.path) and file.status != "D"]
    return [test for test in tests if test.status == "A" or test.old.blob != test.new.blob]


async def examine(
    step: StageContext, change: Change, files: Sequence[FileDiff], checks: Sequence[Check]
) -> tuple[Proof | None, list[str]]:
    """Returns what the new tests prove, and the reasons to doubt the checks' pass.

    The proof is None if there are new tests but the checks did not pass, or there are no checks.
    """
    doubts = await _doubts_from_diff(step, change, files)
    checks_passed = bool(checks) and all(check.passed for check in checks)
    if checks_passed:
        doubts += await _doubts_from_old_tests(step, change, files)
    if not await in_thread(new_tests, step, files):
        return "no_new_tests", doubts
    if not checks_passed:
        return None, doubts
    return await _try_new_tests_on_base(step, change, files, doubts)


async def failures_with(
    step: StageContext, name: str, commit: str, entries: Mapping[str, Entry | None]
) -> list[str]:
    """Returns the checks that fail once the entries are laid over the commit.

    An entry of None removes its path. `name` names the workspace that the checks run in.
    """
    checks = await _checks_with(step, name, commit, entries)
    return [check.command for check in checks if not check.passed]


async def _checks_with(
    context: StageContext, name: str, commit: str, entries: Mapping[str, Entry | None]
) -> list[Check]:
    overlaid = await context.branch.history.overlay(commit, entries)
    return await run_checks_on_commit(context, name, overlaid, context.task.recipe.checks or ())


def _could_not_run(context: StageContext, checks: Sequence[Check]) -> bool:
    """Tells whether the install or a service failed, which says nothing about the tests."""
    install = context.task.recipe.install
    return any(one.service or one.command == install for one in checks if not one.passed)


async def _try_new_tests_on_base(
    context: StageContext, change: Change, files: Sequence[FileDiff], doubts: list[str]
) -> tuple[Proof, list[str]]:
    """Runs the checks on the base with only the change's test files. Returns as `examine` does."""
    short_id = change.commit[:12]
    tests = await in_thread(lambda: [file for file in files if _is_test(context, file.path)])
    removed = {test.old_path: None for test in tests}
    added = {test.path: test.new for test in tests if test.status != "D"}
    entries = removed | added

    failed = []
    # If only tests changed, the base with those tests is the commit that has just passed.
    if len(tests) < len(files):
        checks = await _checks_with(context, f"proof-of-{short_id}", change.base_commit, entries)
        if _could_not_run(context, checks):
            return "inconclusive", doubts
        failed = [check.command for check in checks if not check.passed]
    if not failed and doubts:
        return "passes_on_base", doubts

    # The untouched base shows whether the test files made the difference.
    commands = failed or context.task.recipe.checks or ()
    on_base = await run_checks_on_commit(
        context, f"base-for-{short_id}", change.base_commit, commands
    )
    if failed:
        tests_caused_a_failure = any(check.passed for check in on_base)
        return ("fails_on_base" if tests_caused_a_failure else "inconclusive"), doubts
    if all(check.passed for check in on_base):
        return "passes_on_base", []
    names = list_some(list(entries))
    doubt = f"The base fails the checks, and these test files alone make it pass: {names}."
    return "passes_on_base", [doubt]


async def _doubts_from_diff(
    context: StageContext, change: Change, files: Sequence[FileDiff]
) -> list[str]:
    """Returns the doubts that come from reading the diff, without running anything."""
    commands = context.task.recipe.checks or ()
    git = context.branch.mirror.git
    reconfigured = []
    for file in files:
        # In a file such as pyproject.toml, only some of the settings bear on the checks.
        if file.path.rpartition("/")[2].lower() not in project_conventions.MIXED_SETTINGS_FILES:
            continue
        old_text = await CommitReader(git, change.base_commit).file(file.path) or ""
        new_text = await CommitReader(git, change.commit).file(file.path) or ""
        old_settings = project_conventions.check_settings(file.path, old_text, commands)
        new_settings = project_conventions.check_settings(file.path, new_text, commands)
        if old_settings != new_settings:
            reconfigured.append(file.path)
    arguments = (files, commands, context.repo.tests, reconfigured)
    return await compute(text_size(files), diff_warnings.warnings, *arguments)


async def _doubts_from_old_tests(
    context: StageContext, change: Change, files: Sequence[FileDiff]
) -> list[str]:
    """Returns a doubt if the new code fails the base's version of the tests that it changed.

    Each test is put back at its old path, since a move can take a test out of the runner's sight.
    """
    old_files = [file for file in files if file.status != "A"]
    tests = await in_thread(lambda: [one for one in old_files if _is_test(context, one.old_path)])
    if not tests:
        return []
    removed = {test.path: None for test in tests}
    restored = {test.old_path: test.old for test in tests}
    workspace_name = f"old-tests-on-{change.commit[:12]}"
    if not await failures_with(context, workspace_name, change.commit, removed | restored):
        return []
    names = list_some([test.old_path for test in tests])
    return [f"The checks fail with the base's version of these tests: {names}."]


def _is_test(context: StageContext, path: str) -> bool:
    return project_conventions.is_test(path, context.repo.tests)
