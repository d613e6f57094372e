"""Verify: the checks, in a fresh clone of the very commit that would be delivered."""

import json
from collections.abc import Sequence

from activities.clones import changed_files, fit_out, run_command, set_up
from activities.step import Step
from adapters import logs
from adapters.git.program import join_paths
from adapters.workspace import UNCOLLECTED, Workspace
from domain.commands import Verified
from domain.receipt import Change, Check, judge
from domain.text import name_some


async def verify(step: Step) -> Verified:
    change, recipe, attempt = step.task.change, step.task.recipe, step.task.attempt
    assert change is not None
    checks: list[Check] = []
    if not change.objections and (recipe.checks or change.submodules):
        workspace = step.site.workspace(f"commit-{change.commit[:12]}")
        change = _object_to_dangling(step, change, missing=await fit_out(step, workspace, change.commit))
        checks = await _compare_with_base(step, change, await run_checks(step, workspace, recipe.checks or ()))
    summary = attempt.claim.description if attempt.claim else ""
    return Verified(attempt=attempt.number, receipt=judge(change, summary, checks, recipe.protected or ()))


async def run_checks(step: Step, workspace: Workspace, commands: Sequence[str]) -> list[Check]:
    """A set-up that fails stands in for the checks."""
    if commands and (failed := await set_up(step, workspace, step.checks_log)):
        return [failed]
    checks = []
    for number, command in enumerate(commands):
        if len(commands) > 1 and not step.site.job(f"{workspace.folder.name}-check-{number}").begun:
            await _undo_edits(step, workspace)
        checks.append(await run_command(step, workspace, f"check-{number}", command, step.checks_log))
    return checks


async def _undo_edits(step: Step, workspace: Workspace) -> None:
    """Each check must see the commit as the set-up left it, not as a formatter among the checks rewrote it."""
    git, files = await changed_files(step, workspace)
    note = f"{workspace.folder.name}-set-up"
    by_set_up = json.loads(step.site.recall(note) or step.site.remember(note, json.dumps(files.changed)))
    if edited := [path for path in files.changed if path not in by_set_up]:
        await git.run("checkout-index", "--force", "-z", "--stdin", stdin=join_paths(edited))
        logs.note(step.checks_log, f"The last check edited {name_some(edited)}. That was undone.")


async def _compare_with_base(step: Step, change: Change, checks: list[Check]) -> list[Check]:
    failed = [check.command for check in checks if not check.passed]
    on_base = checks
    if failed and change.files:
        workspace = step.site.workspace(f"base-for-{change.commit[:12]}")
        await fit_out(step, workspace, change.base_commit, on_branch=False)
        on_base = await run_checks(step, workspace, failed)
    fails = {check.command: not check.passed for check in on_base}
    return [check if check.passed else check.but(fails_on_base=fails.get(check.command)) for check in checks]


def _object_to_dangling(step: Step, change: Change, missing: list[str]) -> Change:
    if dangling := [path for path in change.submodules if path in missing]:
        objection = (
            f"These submodules now point at commits that their repos do not have: {name_some(dangling)}. "
            f"Only submodules that the base declares can be moved, and only to published commits. {step.rescue_note}"
        )
        step.site.remember(UNCOLLECTED)
        return change.but(objections=(*change.objections, objection))
    return change
