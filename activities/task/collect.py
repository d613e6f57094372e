"""The collect stage: turns what the agent left in its clone into a commit on the task's branch."""

import json

from activities.task import checkpoints
from activities.task.context import StageContext
from activities.task.deliver import join_published_commits
from activities.task.monitor_agent import read_journal
from adapters.concurrency import in_thread
from adapters.files import clear_path, unlock_tree
from adapters.git import collect as git_collect
from adapters.site import SET_UP_FILES, UNCOLLECTED
from adapters.workspace import Workspace
from domain.receipts.change_size import SizeLimits
from domain.receipts.receipt import LOGIN_WARNING, Change, fallback_warning
from domain.task.commands import Collected
from domain.task.model import Task
from domain.text import list_some

_COLLECTED_NOTE = "collected"


async def collect(step: StageContext) -> Collected:
    """Ends the agent's processes, commits its work, and reports the change."""
    await step.host.end_processes()
    await read_journal(step)  # a halted turn may have left entries unread

    # Collecting alters the workspace and moves the branch, so a retry must not start over.
    collected = step.site.recall(_COLLECTED_NOTE)
    if not collected:
        change = await _commit_work(step)
        collected = step.site.remember(_COLLECTED_NOTE, change.model_dump_json())
    change = Change.model_validate_json(collected)
    await step.branch.hide_origin()

    if step.task.spec.plan_role == "planner":
        change = await _discard(step, change)
    elif step.task.attempt.self_run and not step.task.halt:
        # A fleet member may have pushed to the origin instead of the mirror.
        change = await join_published_commits(step, change)
    return Collected(attempt=step.task.attempt_number, change=change)


async def _commit_work(context: StageContext) -> Change:
    """Commits the clone's files, or falls back on the last checkpoint if the clone is lost."""
    recovery_warning = None
    if not await context.host.return_work():
        recovery_warning = await checkpoints.recover(context)
    await in_thread(_make_readable, context.workspace)

    not_work = json.loads(context.site.recall(SET_UP_FILES) or "{}")
    limits = context.config.limits
    size_limits = SizeLimits(limits.change_warning_bytes, limits.change_bytes)
    change, edited_submodules = await git_collect.collect(
        context.branch,
        context.workspace.clone,
        context.scratch,
        not_work,
        context.require_current,
        size_limits,
    )
    change = change.but(warnings=_all_warnings(context.task, change, recovery_warning))
    if edited_submodules:
        return _warn_of_submodule_edits(context, change, edited_submodules)
    context.site.forget(UNCOLLECTED)
    return change


async def _discard(context: StageContext, change: Change) -> Change:
    """Puts the branch back on its base, and returns an empty change that says what was dropped."""
    base = context.base.commit
    await context.branch.mirror.set_refs({context.branch.ref: base})
    dropped = f"A planner changes nothing, so this was thrown away: {list_some(change.files)}."
    return Change(commit=base, base_commit=base, warnings=(dropped,) if change.files else ())


def _make_readable(workspace: Workspace) -> None:
    """Makes the clone a real folder that we may read.

    An agent can take away permissions, remove its clone, or put a link in the clone's place.
    """
    clone = workspace.clone
    if clone.resolve() != clone or not clone.is_dir():
        clear_path(workspace.folder.parent, f"{workspace.folder.name}/{clone.name}").mkdir()
    unlock_tree(clone)


def _all_warnings(task: Task, change: Change, recovery_warning: str | None) -> tuple[str, ...]:
    warnings = (
        *task.attempt.notices,
        *change.warnings,
        recovery_warning,
        LOGIN_WARNING if task.spec.login else None,
        fallback_warning(task.fallbacks),
    )
    return tuple(warning for warning in warnings if warning)


def _warn_of_submodule_edits(context: StageContext, change: Change, paths: list[str]) -> Change:
    """Adds a warning, which is also an objection if those edits were all of the work."""
    warning = (
        f"Edits inside submodules cannot be published: {list_some(paths)}. {context.rescue_note}"
    )
    objections = change.objections if change.files else (*change.objections, warning)
    return change.but(warnings=(*change.warnings, warning), objections=objections)
