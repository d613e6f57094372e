"""Runs a repo's checks in a fresh clone of some commit."""

import json
from collections.abc import Sequence

from activities.task.clones import changed_files, make_clone, run_command, set_up
from activities.task.context import StageContext
from adapters import logs
from adapters.git.runner import join_paths
from adapters.workspace import Workspace
from domain.receipts.receipt import Check
from domain.text import name_some


async def run_on(
    step: StageContext, name: str, commit: str, commands: Sequence[str]
) -> list[Check]:
    workspace = step.site.workspace(name)
    await make_clone(step, workspace, commit, on_branch=False)
    return await run_checks(step, workspace, commands)


async def run_checks(
    step: StageContext, workspace: Workspace, commands: Sequence[str]
) -> list[Check]:
    """A set-up that fails stands in for the checks."""
    if commands and (failed := await set_up(step, workspace, step.checks_log)):
        return [failed]
    checks = []
    for number, command in enumerate(commands):
        if len(commands) > 1 and not step.site.job(f"{workspace.folder.name}-check-{number}").begun:
            await _undo_edits(step, workspace)
        checks.append(
            await run_command(step, workspace, f"check-{number}", command, step.checks_log)
        )
    return checks


async def _undo_edits(step: StageContext, workspace: Workspace) -> None:
    """Each check must see the commit as the set-up left it, not as a formatter among the checks rewrote it."""
    git, files = await changed_files(step, workspace)
    note = f"{workspace.folder.name}-set-up"
    by_set_up = json.loads(
        step.site.recall(note) or step.site.remember(note, json.dumps(files.changed))
    )
    if edited := [path for path in files.changed if path not in by_set_up]:
        await git.run("checkout-index", "--force", "-z", "--stdin", stdin=join_paths(edited))
        logs.note(step.checks_log, f"The last check edited {name_some(edited)}. That was undone.")
