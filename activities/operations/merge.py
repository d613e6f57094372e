"""Merges a task into its base, but only if the checks pass on the merged result."""

from temporalio import activity

from activities.forge import pull_requests
from activities.heartbeat import heartbeating
from activities.merging.batch_checks import is_good_enough, trial_of
from activities.merging.combining import combine, method_on_forge, push
from activities.merging.target import (
    Target,
    on_target,
    require_fit_to_land,
    require_same_base,
    turn_to_merge,
)
from activities.operations.runner import run_operation
from activities.receipts.trials import run_with_reruns
from activities.task.context import StageContext, StageResources
from adapters.forges.legacy import merger
from adapters.git.history import Conflict
from adapters.git.origin import OriginMoved
from domain.errors import Refusal
from domain.forge.merging import NeedsForgeQueue
from domain.merging.commands import LandingChanged
from domain.merging.entry import Landing
from domain.receipts.receipt import explain_failures
from domain.task.commands import MergeEnded
from domain.task.state_machine import mergeable
from domain.text import list_some
from domain.workflow_names import MERGE
from domain.workflow_types import TaskRef

_MAX_TRIES = 3


class MergeActivities:
    """The activity of the Merge workflow."""

    def __init__(self, resources: StageResources) -> None:
        self._resources = resources

    @activity.defn(name=MERGE)
    async def merge(self, ref: TaskRef) -> None:
        """Does the merge that the task's row asks for, if any, and records how it ended."""
        async with heartbeating():
            task = await self._resources.store.tasks.get(ref.task_id)
            commit = task.merging
            if not commit:
                return

            def failed(reason: str) -> MergeEnded:
                return MergeEnded(of=commit, error=reason)

            await run_operation(self._resources, task, "merge", _merge, failed)


async def _merge(context: StageContext) -> MergeEnded:
    """Finds the target branch and merges into it, starting again if the target moves meanwhile."""
    task = context.task
    commit = mergeable(task).commit
    target = context.base.branch
    if (pull := task.open_pull) and (project := context.forges.project_of(task)):
        details = await project.pull(pull.number)
        if details.pull.state == "merged" and details.pull.head == commit:
            # An earlier try merged the pull request, and was cut off before it could say so.
            merge_commit = details.pull.merge_commit or commit
            return MergeEnded(of=commit, commit=merge_commit, pull=details.pull, into=details.base)
        require_same_base(details, target)
        target = details.base
    if target is None:
        raise Refusal(
            f"The task's base is not a branch. Merge it where you want it: git merge {task.branch}"
        )

    async with turn_to_merge(context.branch):
        for _ in range(_MAX_TRIES):
            try:
                fetched = await Target.fetch(context.branch, target)
                return await _merge_once(context, commit, fetched)
            except OriginMoved:
                await context.store.tasks.command(task.id, LandingChanged(landing=None))
            except NeedsForgeQueue:
                return MergeEnded(of=commit, needs_queue=True)
    raise Refusal(f"`{target}` keeps moving while the checks run. Merge again when it is quiet.")


async def _merge_once(context: StageContext, commit: str, target: Target) -> MergeEnded:
    """Merges in the mirror, checks the result, and lands it.

    Raises `OriginMoved` if the target has moved by the time that the checks have passed.
    """
    task = context.task
    if earlier := task.landing:  # an earlier try was cut off as it moved the base
        if target.tip and await context.branch.history.contains(target.tip, earlier.commit):
            return MergeEnded(of=commit, commit=earlier.commit, into=target.name)
        await context.store.tasks.command(task.id, LandingChanged(landing=None))

    await require_fit_to_land(context, target)
    merged = await _merge_in_mirror(context, target)
    if merged != target.tip:
        await _require_checks_pass(await on_target(context, target), merged)
    # This is refused if the merge has been stopped, and from here on it cannot be.
    landing = Landing(onto=target.tip or merged, commit=merged)
    await context.store.tasks.command(task.id, LandingChanged(landing=landing))

    if (pull := task.open_pull) and (project := context.forges.project_of(task)):
        rules = await merger(project).merge_rules(target.name)
        if rules.has_queue:
            return MergeEnded(of=commit, needs_queue=True)
        if (await context.branch.origin.list()).branches.get(target.name) != target.tip:
            raise OriginMoved
        method = await method_on_forge(context, rules)
        pull = await pull_requests.merge(project, pull, commit, method)
        merged = pull.merge_commit or commit
        return MergeEnded(of=commit, commit=merged, pull=pull, into=target.name)
    await push([context], target, merged)
    return MergeEnded(of=commit, commit=merged, into=target.name)


async def _merge_in_mirror(context: StageContext, target: Target) -> str:
    """Returns the commit that the target would move to. Raises `Refusal` on a conflict."""
    try:
        return await combine(context, target.tip or context.base.commit)
    except Conflict as conflict:
        alias = context.task.alias
        raise Refusal(
            f"The branch conflicts with `{target.name}` in {list_some(conflict.paths)}. "
            f"Run `shiftboss checkout {alias}`, then `git merge {target.name}`, "
            f"and push the result; `shiftboss deliver {alias}` checks it. "
            f"Or have its agent do that: shiftboss merge --queue {alias}"
        ) from None


async def _require_checks_pass(context: StageContext, merged: str) -> None:
    """Runs the checks on the merged commit, and raises `Refusal` if any fails.

    Where a red base is accepted, they may fail as they do on the target.
    """
    if not context.task.recipe.checks:
        return
    results = await run_with_reruns(context, await trial_of(context, merged))
    if not await is_good_enough(context, results):
        raise Refusal(
            "The merged result fails its checks, so the base stays where it is. "
            + "\n\n".join(explain_failures(results.checks))
        )
