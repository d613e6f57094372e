"""Merges a task into its base, but only if the checks pass on the merged result."""

import contextlib
import secrets
from dataclasses import replace

from temporalio import activity

from activities.forge import pull_requests
from activities.operations.runner import run_operation
from activities.receipts.checks import run_checks
from activities.task.clones import make_clone
from activities.task.context import StageContext, heartbeating
from adapters.concurrency import locked
from adapters.git.advance_base import land
from adapters.git.history import Conflict
from adapters.git.origin import OriginMoved
from adapters.resources import Resources
from domain.errors import Refusal
from domain.receipts.receipt import explain_failures
from domain.task.commands import MergeEnded
from domain.task.recipe import RECIPE_FILE
from domain.task.state_machine import mergeable
from domain.text import name_some
from domain.workflow_types import MERGE, TaskRef

_ROUNDS = 3


class MergeActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    @activity.defn(name=MERGE)
    async def merge(self, ref: TaskRef) -> None:
        async with heartbeating():
            task = await self._resources.store.tasks.get(ref.task_id)
            if commit := task.merging:
                await run_operation(
                    self._resources,
                    task,
                    "merge",
                    _merge,
                    lambda why: MergeEnded(of=commit, error=why),
                )


async def _merge(step: StageContext) -> MergeEnded:
    commit, target = mergeable(step.task).commit, step.base.branch
    if (pull := step.task.open_pull) and (project := step.resources.forges.project_of(step.task)):
        details = await project.pull(pull.number)
        if (
            details.pull.state == "merged" and details.pull.head == commit
        ):  # by a try that was cut off
            return MergeEnded(
                of=commit, commit=details.pull.merge_commit or commit, pull=details.pull
            )
        if target and details.base != target:
            raise Refusal(
                f"{pull.url} is for `{details.base}`, but the task started from `{target}`. Merge it there."
            )
        target = details.base
    if target is None:
        raise Refusal(
            f"The task's base is not a branch. Merge it where you want it: git merge {step.task.branch}"
        )
    # One merge at a time for a repo: each would only outrun the others.
    async with locked(step.branch.mirror.path.with_suffix(".merge")):
        for _ in range(_ROUNDS):
            with contextlib.suppress(OriginMoved):
                return await _merge_once(step, commit, target)
    raise Refusal(f"`{target}` keeps moving while the checks run. Merge again when it is quiet.")


async def _merge_once(step: StageContext, commit: str, target: str) -> MergeEnded:
    branch, alias = step.branch, step.task.alias
    listing = await branch.origin.list()
    tip = listing.branches.get(target)
    if tip is None and listing.candidates:
        raise Refusal(
            f"The base branch `{target}` is gone. Merge it where you want it: git merge {step.task.branch}"
        )
    published = listing.branches.get(step.task.branch)
    await branch.mirror.update(branch.origin, listing, [tip, published])
    await _refuse_surprises(step, target, tip, published)
    try:
        message = f"Merge {step.task.branch}\n\n{step.task.spec.title}\n"
        merged = await branch.history.merge(tip, commit, message) if tip else commit
    except Conflict as conflict:
        raise Refusal(
            f"The branch conflicts with `{target}` in {name_some(conflict.paths)}. Run `shiftboss checkout {alias}`, "
            f"then `git merge {target}`, and push the result; `shiftboss deliver {alias}` checks it."
        ) from None
    if merged != tip:
        await _check(step, merged, tip)
    if (pull := step.task.open_pull) and (project := step.resources.forges.project_of(step.task)):
        if (await branch.origin.list()).branches.get(target) != tip:
            raise OriginMoved
        pull = await pull_requests.merge(project, pull, commit)
        return MergeEnded(of=commit, commit=pull.merge_commit or commit, pull=pull)
    if merged != tip:
        await land(branch.origin, branch.mirror, target, tip, merged)
    return MergeEnded(of=commit, commit=merged)


async def _refuse_surprises(
    step: StageContext, target: str, tip: str | None, published: str | None
) -> None:
    """A merge brings in what the receipt lists: no less than is on the branch, and no more."""
    receipt, history, name = mergeable(step.task), step.branch.history, step.task.branch
    if published and not await history.contains(receipt.commit, published):
        raise Refusal(
            f"`{name}` has newer commits. `shiftboss deliver {step.task.alias}` checks them; then merge."
        )
    if tip and not await history.contains(tip, receipt.base_commit):
        raise Refusal(
            f"`{target}` no longer has {receipt.base_commit[:8]}, which the task started from, and a merge would "
            f"bring it back. Move the work yourself: git rebase --onto {target} {receipt.base_commit[:12]} {name}"
        )


async def _check(step: StageContext, merged: str, tip: str | None) -> None:
    if tip and tip != step.base.commit:  # the base may have gained checks meanwhile
        then, now = [
            await step.branch.mirror.top_level_file(one, RECIPE_FILE)
            for one in (step.base.commit, tip)
        ]
        recipe = step.base.recipe if now == then else await step.branch.recipe_at(tip)
        step = replace(step, task=step.task.but(base=step.base.but(commit=tip, recipe=recipe)))
    if commands := step.task.recipe.checks:
        workspace = step.site.workspace(f"merged-{merged[:12]}-{secrets.token_hex(2)}")
        await make_clone(step, workspace, merged)
        if failures := explain_failures(await run_checks(step, workspace, commands)):
            raise Refusal(
                "The merged result fails its checks, so the base stays where it is. "
                + "\n\n".join(failures)
            )
