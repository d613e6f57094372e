"""Looks over an open pull request, and sends what is wrong back to the agent, or asks a person."""

import contextlib
from collections.abc import Sequence
from typing import TypeVar

from adapters.forges.project import Project
from adapters.git.history import Conflict
from adapters.resources import Resources
from domain import write_up
from domain.commands import Repair
from domain.errors import Refusal
from domain.forge import Comment, LineComment, PullDetails, Review
from domain.repair import Findings, decide, key_of, order_in
from domain.task import State, Task

Said = TypeVar("Said", Comment, Review)

_MOST_LOGS = 5


async def review(resources: Resources, project: Project, task: Task, details: PullDetails) -> None:
    number, most_rounds = details.pull.number, resources.config.orchestrator.max_repair_rounds
    comments = await project.comments(number)
    orders = await _new_from_writers(project, task, [one for one in comments if order_in(one.text)])
    if task.state is not State.IN_REVIEW and not orders:
        return
    found = await _findings(resources, project, task, details, orders)
    if found is None:
        return
    verdict = decide(task, found, most_rounds)
    if isinstance(verdict, Repair):
        verdict = decide(task, await _with_logs(project, found), most_rounds)
    elif verdict.reason == task.repairs.stuck:
        return
    elif verdict.reason and not any(one.text.startswith(write_up.plea_marker(task)) for one in comments):
        await project.write_comment(number, write_up.plea(task, verdict.reason))  # an edit would notify nobody
    with contextlib.suppress(Refusal):  # the task has moved on meanwhile
        await resources.store.tasks.command(task.id, verdict, only_from=[task.state])


async def _findings(
    resources: Resources, project: Project, task: Task, details: PullDetails, orders: list[Comment]
) -> Findings | None:
    """None if the forge has yet to notice the latest push."""
    number, head = details.pull.number, details.pull.head
    standing = await project.change_requests(number)
    requests = await _new_from_writers(project, task, standing)
    reviews = [(one, tuple(await project.line_comments(number, one))) for one in requests]
    reviews += await _serious_findings(resources, project, task, details)
    failed, conflicts = await project.failed_runs(head) or [], list[str]()
    if failed or details.may_conflict:
        branch = resources.branch(task)
        listing = await branch.origin.list()
        if listing.branches.get(task.branch) != head:
            return None
        if details.may_conflict and (tip := listing.branches.get(details.base)):  # Gitea says so while it checks, too
            await branch.mirror.update(branch.origin, listing, [head, tip])
            try:
                await branch.history.merge(head, tip, "A trial merge")
            except Conflict as conflict:
                conflicts = conflict.paths
    said = {
        "orders": orders,
        "reviews": reviews,
        "still_requested": any(key_of(one) in task.repairs.handled for one in standing),
    }
    return Findings(head=head, base=details.base, failed=failed, conflicts=conflicts, **said)


async def _serious_findings(
    resources: Resources, project: Project, task: Task, details: PullDetails
) -> list[tuple[Review, tuple[LineComment, ...]]]:
    """Those of Shiftboss's own review of this very commit, as if a person had requested the changes."""
    if not resources.config.repo_of(task.spec).repair_findings:
        return []
    for run, verdict in await resources.store.runs.reviews_of(f"{project.url}/pulls/{details.pull.number}"):
        asked = Review(id=-int(run.id.removeprefix("run_"), 16), author="Shiftboss's review", text="")
        serious = [one for one in verdict.findings if one.is_serious and verdict.commit == details.pull.head]
        if serious and key_of(asked) not in task.repairs.handled:
            return [(asked, tuple(LineComment(path=one.file, line=one.line, text=one.message) for one in serious))]
    return []


async def _new_from_writers(project: Project, task: Task, said: Sequence[Said]) -> list[Said]:
    new = [one for one in said if key_of(one) not in task.repairs.handled]
    writers = {author for author in {one.author for one in new} if await project.can_write(author)}
    return [one for one in new if one.author in writers]


async def _with_logs(project: Project, found: Findings) -> Findings:
    first, rest = found.failed[:_MOST_LOGS], found.failed[_MOST_LOGS:]
    logged = [run.but(output=f"{run.output}\n{await project.log_of(run, found.head)}".strip()) for run in first]
    return found.but(failed=(*logged, *rest))
