"""Looks over an open pull request, and sends what is wrong back to the agent, or asks a person."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import TypeVar

from adapters.forges.project import Project
from adapters.git.history import Conflict
from adapters.resources import Resources
from domain.errors import Refusal
from domain.forge import comment_text, review_feedback
from domain.forge.model import Comment, FailedRun, LineComment, PullDetails, Review, SubmittedReview
from domain.forge.repair import Findings, ReviewInstruction, decide, instruction_in, key_of
from domain.task.commands import Repair
from domain.task.model import State, Task

Said = TypeVar("Said", Comment, Review)

_MOST_LOGS = 5


async def review(resources: Resources, project: Project, task: Task, details: PullDetails) -> None:
    number, most_rounds = details.pull.number, resources.config.orchestrator.max_repair_rounds
    comments = await project.comments(number)
    found = await _findings(resources, project, task, details, comments)
    if found is None:
        return
    verdict = decide(task, found, most_rounds)
    if isinstance(verdict, Repair):
        verdict = decide(task, await _with_logs(project, found), most_rounds)
    elif verdict.reason == task.repairs.stuck:
        return
    elif verdict.reason and not any(
        one.text.startswith(comment_text.help_request_marker(task)) for one in comments
    ):
        await project.write_comment(
            number, comment_text.help_request(task, verdict.reason)
        )  # an edit would notify nobody
    with contextlib.suppress(Refusal):  # the task has moved on meanwhile
        await resources.store.tasks.command(task.id, verdict, only_from=[task.state])


async def _findings(
    resources: Resources,
    project: Project,
    task: Task,
    details: PullDetails,
    comments: Sequence[Comment],
) -> Findings | None:
    """Gathers what is wrong with the pull request, or returns None if nothing can be decided now."""
    reviews = await project.submitted_reviews(details.pull.number)
    orders = await _new_from_writers(
        project, task, [one for one in comments if instruction_in(one.text)]
    )
    review_orders = await _orders_in_reviews(project, task, reviews)
    if task.state is not State.IN_REVIEW and not (orders or review_orders):
        return None
    requests = await _requests(project, task, details, reviews)
    requests += await _serious_findings(resources, project, task, details)
    breakage = await _breakage(resources, project, task, details)
    if breakage is None:
        return None
    failed, conflicts = breakage
    standing = [key_of(one) for one in reviews if one.requests_changes]
    return Findings(
        head=details.pull.head,
        base=details.base,
        orders=orders,
        review_orders=review_orders,
        reviews=requests,
        still_requested=any(key in task.repairs.handled for key in standing),
        failed=failed,
        conflicts=conflicts,
    )


async def _orders_in_reviews(
    project: Project, task: Task, reviews: Sequence[SubmittedReview]
) -> list[ReviewInstruction]:
    """Returns writers' new orders, each with the comment that it answers if that is a writer's."""
    orders = review_feedback.new_orders(reviews, task.repairs.handled)
    authors = [order.author for order in orders]
    authors += [order.reply_to.author for order in orders if order.reply_to]
    writers = await _writers_among(project, authors)
    return [
        order if order.reply_to and order.reply_to.author in writers else order.but(reply_to=None)
        for order in orders
        if order.author in writers
    ]


async def _requests(
    project: Project, task: Task, details: PullDetails, reviews: Sequence[SubmittedReview]
) -> list[tuple[Review, tuple[LineComment, ...]]]:
    """Returns writers' new requests for changes, each with its line comments."""
    requests = review_feedback.new_requests(reviews, details.author, task.repairs.handled)
    writers = await _writers_among(project, [one.author for one in requests])
    return [(one, review_feedback.remarks_in(one)) for one in requests if one.author in writers]


async def _breakage(
    resources: Resources, project: Project, task: Task, details: PullDetails
) -> tuple[list[FailedRun], list[str]] | None:
    """Returns the failed CI and the files in conflict.

    None means that the forge has yet to notice the latest push.
    """
    head = details.pull.head
    failed, conflicts = await project.failed_runs(head) or [], list[str]()
    if failed or details.may_conflict:
        branch = resources.branch(task)
        listing = await branch.origin.list()
        if listing.branches.get(task.branch) != head:
            return None
        if details.may_conflict and (
            tip := listing.branches.get(details.base)
        ):  # Gitea says so while it checks, too
            await branch.mirror.update(branch.origin, listing, [head, tip])
            try:
                await branch.history.merge(head, tip, "A trial merge")
            except Conflict as conflict:
                conflicts = conflict.paths
    return failed, conflicts


async def _serious_findings(
    resources: Resources, project: Project, task: Task, details: PullDetails
) -> list[tuple[Review, tuple[LineComment, ...]]]:
    """Those of Shiftboss's own review of this very commit, as if a person had requested the changes."""
    if not resources.config.repo_of(task.spec).repair_findings:
        return []
    for run, verdict in await resources.store.runs.reviews_of(
        f"{project.url}/pulls/{details.pull.number}"
    ):
        asked = Review(
            id=-int(run.id.removeprefix("run_"), 16), author="Shiftboss's review", text=""
        )
        serious = [
            one
            for one in verdict.findings
            if one.is_serious and verdict.commit == details.pull.head
        ]
        if serious and key_of(asked) not in task.repairs.handled:
            return [
                (
                    asked,
                    tuple(
                        LineComment(path=one.file, line=one.line, text=one.message)
                        for one in serious
                    ),
                )
            ]
    return []


async def _new_from_writers(project: Project, task: Task, said: Sequence[Said]) -> list[Said]:
    new = [one for one in said if key_of(one) not in task.repairs.handled]
    writers = await _writers_among(project, [one.author for one in new])
    return [one for one in new if one.author in writers]


async def _writers_among(project: Project, authors: Iterable[str]) -> set[str]:
    return {author for author in set(authors) if await project.can_write(author)}


async def _with_logs(project: Project, found: Findings) -> Findings:
    first, rest = found.failed[:_MOST_LOGS], found.failed[_MOST_LOGS:]
    logged = [
        run.but(output=f"{run.output}\n{await project.log_of(run, found.head)}".strip())
        for run in first
    ]
    return found.but(failed=(*logged, *rest))
