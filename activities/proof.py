"""What a pass is worth: do the new tests fail on the base, and do the base's tests pass on the new code?"""

from collections.abc import Mapping, Sequence

from activities.checks import run_on
from activities.step import Step
from adapters.git.reading import Reader
from domain import conventions, scrutiny
from domain.diffs import Entry, FileDiff
from domain.receipt import Change, Check, Proof
from domain.text import name_some


async def changed_files(step: Step, change: Change) -> list[FileDiff]:
    return await Reader(step.branch.mirror.git, change.commit).changes_since(change.base_commit) if change.files else []


def new_tests(step: Step, files: Sequence[FileDiff]) -> list[FileDiff]:
    """Added or edited, and not only moved."""
    tests = (one for one in files if conventions.is_test(one.path, step.repo.tests))
    return [one for one in tests if one.status != "D" and (one.status == "A" or one.old.blob != one.new.blob)]


async def warnings(step: Step, change: Change, files: Sequence[FileDiff]) -> list[str]:
    checks, git, reconfigured = step.task.recipe.checks or (), step.branch.mirror.git, []
    for file in (one for one in files if one.path.rpartition("/")[2].lower() in conventions.MIXED):
        texts = [await Reader(git, commit).file(file.path) or "" for commit in (change.base_commit, change.commit)]
        before, after = (conventions.check_settings(file.path, text, checks) for text in texts)
        reconfigured += [file.path] * (before != after)
    return scrutiny.warnings(files, checks, step.repo.tests, reconfigured)


async def prove(step: Step, change: Change, files: Sequence[FileDiff], checks: Sequence[Check]) -> Proof | None:
    """None: there are new tests, but no passing checks to try them with."""
    if not (tests := new_tests(step, files)):
        return "no_new_tests"
    if not checks or not all(check.passed for check in checks):
        return None
    if len(tests) == len(files):  # the base with these files is the commit that has just passed
        return "passes_on_base"
    entries = {one.old_path: None for one in tests if one.status == "R"} | {one.path: one.new for one in tests}
    failed = await failures_with(step, f"proof-of-{change.commit[:12]}", change.base_commit, entries)
    if not failed:
        return "passes_on_base"
    on_base = await run_on(step, f"base-for-{change.commit[:12]}", change.base_commit, failed)
    return "fails_on_base" if any(check.passed for check in on_base) else "inconclusive"


async def old_tests_fail(step: Step, change: Change, files: Sequence[FileDiff]) -> list[str]:
    """A warning, if they do."""
    old = (one for one in files if one.status != "A" and conventions.is_test(one.old_path, step.repo.tests))
    entries = {one.path: one.old for one in old if one.old.blob != one.new.blob}
    if entries and await failures_with(step, f"old-tests-on-{change.commit[:12]}", change.commit, entries):
        return [f"The checks fail with the base's version of these tests: {name_some(list(entries))}."]
    return []


async def failures_with(step: Step, name: str, commit: str, entries: Mapping[str, Entry | None]) -> list[str]:
    """The checks that fail once these files are laid over the commit."""
    laid = await step.branch.history.overlay(commit, entries)
    return [
        check.command for check in await run_on(step, name, laid, step.task.recipe.checks or ()) if not check.passed
    ]
