"""Merges a completed task into its base, but only if the checks pass on the merged result."""

import contextlib
import secrets
from dataclasses import replace

from temporalio import activity

from activities.clones import fit_out
from activities.receipts import run_checks
from activities.stages import explain
from activities.step import Step, heartbeating, occupy
from adapters.git.history import Conflict
from adapters.git.landing import land
from adapters.git.origin import OriginMoved
from adapters.resources import Resources
from adapters.waiting import in_thread, locked
from domain.commands import MergeEnded
from domain.errors import Refusal
from domain.machine import mergeable
from domain.progress import MERGE, TaskRef
from domain.receipt import explain_failures
from domain.text import name_some

_ROUNDS = 3


class Merging:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    @activity.defn(name=MERGE)
    async def merge(self, ref: TaskRef) -> None:
        tasks = self._resources.store.tasks
        async with heartbeating():
            task = await tasks.get(ref.task_id)
            # One merge at a time for a repo: each would only outrun the others.
            turn = self._resources.data.mirror(task.spec.address).with_suffix(".merge")
            async with locked(turn), occupy(self._resources, f"{task.alias}-merge") as site:
                await site.kill_jobs()
                try:
                    ended = MergeEnded(commit=await _merge(Step(self._resources, await tasks.get(task.id), site)))
                except Exception as error:
                    if (failure := explain(error)) is None:
                        raise
                    ended = MergeEnded(error=failure.reason)
                await in_thread(site.remove)
                await tasks.record(task.id, ended)


async def _merge(step: Step) -> str:
    commit, target = mergeable(step.task).commit, step.base.branch
    if target is None:
        raise Refusal(f"The task's base is not a branch. Merge it where you want it: git merge {step.task.branch}")
    for _ in range(_ROUNDS):
        with contextlib.suppress(OriginMoved):
            return await _merge_once(step, commit, target)
    raise Refusal(f"`{target}` keeps moving while the checks run. Merge again when it is quiet.")


async def _merge_once(step: Step, commit: str, target: str) -> str:
    branch, alias = step.branch, step.task.alias
    listing = await branch.origin.list()
    tip = listing.branches.get(target)
    if tip is None and listing.candidates:
        raise Refusal(f"The base branch `{target}` is gone. Merge it where you want it: git merge {step.task.branch}")
    await branch.mirror.update(branch.origin, listing, [tip])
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
        await land(branch.origin, branch.mirror, target, tip, merged)
    return merged


async def _check(step: Step, merged: str, tip: str | None) -> None:
    if tip and tip != step.base.commit:  # the base may have gained checks meanwhile
        base = step.base.but(commit=tip, recipe=await step.branch.recipe_at(tip))
        step = replace(step, task=step.task.but(base=base))
    if commands := step.task.recipe.checks:
        workspace = step.site.workspace(f"merged-{merged[:12]}-{secrets.token_hex(2)}")
        await fit_out(step, workspace, merged)
        if failures := explain_failures(await run_checks(step, workspace, commands)):
            raise Refusal("The merged result fails its checks, so the base stays where it is. " + "\n\n".join(failures))
