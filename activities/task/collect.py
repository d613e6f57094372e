"""Collect, deliver and clean: the stages that move the work, and then clear its place."""

import contextlib
import json

from activities.forge import pull_requests
from activities.task import checkpoints, remote_attempt
from activities.task.context import NOT_WORK, StageContext
from activities.task.monitor_agent import read_journal
from adapters import logs
from adapters.concurrency import in_thread
from adapters.files import make_way, unlock_tree
from adapters.git import collect as collection
from adapters.git.origin import OriginMoved
from adapters.git.runner import GitError
from adapters.resources import Resources
from adapters.workspace import ATTEMPT, UNCOLLECTED, Site, Workspace
from domain.errors import Refusal
from domain.receipts.receipt import LOGIN_WARNING, Change, fallback_warning
from domain.task.commands import BranchMoved, Cleaned, Collected, Delivered
from domain.text import name_some

_MOST_TIMES_OUTRUN = 3


async def collect(step: StageContext) -> Collected:
    if not step.site.job("leave").begun:
        await step.site.kill_jobs()
    await read_journal(step)  # the last words of a turn that was halted
    # Collecting alters the workspace and moves the branch, so a second try must not start over.
    if not (collected := step.site.recall("collected")):
        workspace, attempt = step.workspace, step.task.attempt
        if step.is_remote(workspace):
            is_at_hand = await remote_attempt.take_work_back(step)
        else:
            is_at_hand = (
                not attempt.forsaken or attempt.self_run or (workspace.clone / ".git").exists()
            )
        shortfall = None if is_at_hand else await checkpoints.recover(step)
        await in_thread(_make_readable, workspace)
        not_work = json.loads(step.site.recall(NOT_WORK) or "{}")
        change, edited = await collection.collect(
            step.branch,
            workspace.clone,
            step.site.folder / "scratch",
            not_work,
            step.require_current,
        )
        about_models = (
            step.task.spec.login and LOGIN_WARNING,
            fallback_warning(step.task.fallbacks),
        )
        warnings = (*step.task.attempt.notices, *change.warnings, shortfall, *about_models)
        change = change.but(warnings=tuple(filter(None, warnings)))
        if edited:
            lack = f"Edits inside submodules cannot be published: {name_some(edited)}. {step.rescue_note}"
            change = change.but(
                warnings=(*change.warnings, lack),
                objections=change.objections if change.files else (lack,),
            )
        else:
            step.site.forget(UNCOLLECTED)
        collected = step.site.remember("collected", change.model_dump_json())
    change = Change.model_validate_json(collected)
    if (
        step.task.attempt.self_run and not step.task.halt
    ):  # a member may have pushed to the origin instead
        change = await _with_published(step, change)
    return Collected(attempt=step.task.attempt_number, change=change)


async def _with_published(step: StageContext, change: Change) -> Change:
    joined = await step.branch.catch_up(await step.branch.origin.list(), step.base, change.commit)
    notes = {
        "warnings": change.warnings,
        "left_out": change.left_out,
        "objections": change.objections,
    }
    return (await step.branch.measure(step.base, joined)).but(**notes)


def _make_readable(workspace: Workspace) -> None:
    """An agent can even remove its clone, or put a link in its place."""
    if workspace.clone.resolve() != workspace.clone or not workspace.clone.is_dir():
        make_way(workspace.folder.parent, f"{workspace.folder.name}/{workspace.clone.name}").mkdir()
    unlock_tree(workspace.clone)


async def deliver(step: StageContext) -> Delivered | BranchMoved:
    branch, receipt, attempt = step.branch, step.task.receipt, step.task.attempt
    assert receipt is not None
    if not receipt.files and (await branch.origin.list()).branches.get(step.task.branch) in (
        None,
        receipt.commit,
    ):
        return Delivered(attempt=attempt.number, commit=receipt.commit)
    with contextlib.suppress(OriginMoved):
        await branch.origin.push(branch.mirror.path, receipt.commit, step.task.branch)
        return Delivered(
            attempt=attempt.number, commit=receipt.commit, pull=await pull_requests.publish(step)
        )
    if attempt.times_outrun >= _MOST_TIMES_OUTRUN:
        raise Refusal(f"The origin's `{step.task.branch}` keeps moving while the checks run.")
    assert step.task.change is not None
    return BranchMoved(
        attempt=attempt.number,
        change=await _with_published(step, step.task.change.but(commit=receipt.commit)),
    )


async def clean(step: StageContext) -> Cleaned:
    await clear(step.resources, step.site)
    with contextlib.suppress(GitError):  # only speed depends on it
        await step.branch.mirror.compact()
    return Cleaned(attempt=step.task.attempt_number, log_size=logs.size(step.log))


async def clear(resources: Resources, site: Site) -> None:
    await site.clear(resources.data.rescued(site.folder.name, site.recall(ATTEMPT)))
