"""The deliver stage: pushes the verified commit to the origin, and opens its pull request."""

import contextlib

from activities.forge import pull_requests
from activities.task.context import StageContext
from adapters.git.origin import OriginMoved
from domain.errors import Refusal
from domain.receipts.receipt import Change
from domain.task.commands import BranchMoved, Delivered

_MAX_BRANCH_MOVES = 3


async def deliver(step: StageContext) -> Delivered | BranchMoved:
    """Pushes the receipt's commit to the task's branch on the origin.

    If someone else has pushed to that branch, their commits are joined with the agent's, and
    `BranchMoved` sends the task back to be verified again.
    """
    task = step.task
    branch = step.branch
    receipt = task.receipt
    assert receipt is not None

    if not receipt.files:
        remote_refs = await branch.origin.list()
        if remote_refs.branches.get(task.branch) in (None, receipt.commit):  # nothing to push
            return Delivered(attempt=task.attempt.number, commit=receipt.commit)

    with contextlib.suppress(OriginMoved):
        await branch.origin.push(branch.mirror.path, receipt.commit, task.branch)
        pull = await pull_requests.publish_pull_request(step)
        return Delivered(attempt=task.attempt.number, commit=receipt.commit, pull=pull)

    if task.attempt.times_outrun >= _MAX_BRANCH_MOVES:
        raise Refusal(f"The origin's `{task.branch}` keeps moving while the checks run.")
    assert task.change is not None
    joined = await join_published_commits(step, task.change.but(commit=receipt.commit))
    return BranchMoved(attempt=task.attempt.number, change=joined)


async def join_published_commits(context: StageContext, change: Change) -> Change:
    """Joins the change with what the origin has on the task's branch, and measures the result."""
    branch = context.branch
    remote_refs = await branch.origin.list()
    commit = await branch.catch_up(remote_refs, context.base, change.commit)
    joined = await branch.measure(context.base, commit)
    return joined.but(
        warnings=change.warnings, left_out=change.left_out, objections=change.objections
    )
