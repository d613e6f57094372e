"""What a pass is worth: do the new tests fail on the base, and do the base's tests pass on the new code?"""

from collections.abc import Mapping, Sequence

from activities.receipts.checks import run_on
from activities.task.context import StageContext
from adapters.git.commit_reader import CommitReader
from domain.code_review.diffs import Entry, FileDiff
from domain.receipts import diff_warnings, project_conventions
from domain.receipts.receipt import Change, Check, Proof
from domain.text import name_some


async def changed_files(step: StageContext, change: Change) -> list[FileDiff]:
    return (
        await CommitReader(step.branch.mirror.git, change.commit).changes_since(change.base_commit)
        if change.files
        else []
    )


def new_tests(step: StageContext, files: Sequence[FileDiff]) -> list[FileDiff]:
    """Added or edited, and not only moved."""
    tests = (one for one in files if project_conventions.is_test(one.path, step.repo.tests))
    return [
        one
        for one in tests
        if one.status != "D" and (one.status == "A" or one.old.blob != one.new.blob)
    ]


async def _read_over(step: StageContext, change: Change, files: Sequence[FileDiff]) -> list[str]:
    checks, git, reconfigured = step.task.recipe.checks or (), step.branch.mirror.git, []
    for file in (
        one for one in files if one.path.rpartition("/")[2].lower() in project_conventions.MIXED
    ):
        texts = [
            await CommitReader(git, commit).file(file.path) or ""
            for commit in (change.base_commit, change.commit)
        ]
        before, after = (
            project_conventions.check_settings(file.path, text, checks) for text in texts
        )
        reconfigured += [file.path] * (before != after)
    return diff_warnings.warnings(files, checks, step.repo.tests, reconfigured)


async def examine(
    step: StageContext, change: Change, files: Sequence[FileDiff], checks: Sequence[Check]
) -> tuple[Proof | None, list[str]]:
    """The proof, and the reasons to doubt the pass. No proof: there are new tests, but no passing checks."""
    doubts, has_new_tests = await _read_over(step, change, files), bool(new_tests(step, files))
    if not checks or not all(check.passed for check in checks):
        return (None if has_new_tests else "no_new_tests"), doubts
    doubts += await _old_tests_fail(step, change, files)
    if not has_new_tests:
        return "no_new_tests", doubts

    tests = [one for one in files if project_conventions.is_test(one.path, step.repo.tests)]
    entries = {one.old_path: None for one in tests} | {
        one.path: one.new for one in tests if one.status != "D"
    }
    failed = []
    if len(tests) < len(files):  # else the base with these files is the commit that has just passed
        failed = await failures_with(
            step, f"proof-of-{change.commit[:12]}", change.base_commit, entries
        )
    if not failed and doubts:
        return "passes_on_base", doubts
    commands = failed or step.task.recipe.checks or ()
    on_base = [
        one.passed
        for one in await run_on(
            step, f"base-for-{change.commit[:12]}", change.base_commit, commands
        )
    ]
    if failed:
        return ("fails_on_base" if any(on_base) else "inconclusive"), doubts
    silenced = f"The base fails the checks, and these test files alone make it pass: {name_some(list(entries))}."
    return "passes_on_base", [] if all(on_base) else [silenced]


async def _old_tests_fail(
    step: StageContext, change: Change, files: Sequence[FileDiff]
) -> list[str]:
    """Each is put back where it was, since a move can take a test out of the runner's sight."""
    old = [
        one
        for one in files
        if one.status != "A" and project_conventions.is_test(one.old_path, step.repo.tests)
    ]
    entries = {one.path: None for one in old} | {one.old_path: one.old for one in old}
    if old and await failures_with(
        step, f"old-tests-on-{change.commit[:12]}", change.commit, entries
    ):
        return [
            f"The checks fail with the base's version of these tests: {name_some([one.old_path for one in old])}."
        ]
    return []


async def failures_with(
    step: StageContext, name: str, commit: str, entries: Mapping[str, Entry | None]
) -> list[str]:
    """The checks that fail once these files are laid over the commit."""
    laid = await step.branch.history.overlay(commit, entries)
    return [
        check.command
        for check in await run_on(step, name, laid, step.task.recipe.checks or ())
        if not check.passed
    ]
