"""Looks for what is wrong with an open pull request, and starts a repair or asks a person."""

import contextlib
from collections.abc import Iterable, Sequence
from typing import Protocol

from adapters.dependencies import HasConfig, HasRepos, HasStore
from adapters.forges.project import Project
from adapters.git.history import Conflict
from adapters.store.store import Store
from domain.errors import Refusal
from domain.forge import comment_text, review_feedback
from domain.forge.model import Comment, FailedRun, LineComment, PullDetails, Review, SubmittedReview
from domain.forge.repair import (
    Findings,
    ReviewInstruction,
    decide_repair,
    handled_key,
    instruction_in,
)
from domain.task.commands import Repair
from domain.task.model import Task
from domain.task.states import State

_MAX_LOGS = 5

_ChangeRequest = tuple[Review, tuple[LineComment, ...]]


class _Needs(HasConfig, HasRepos, HasStore, Protocol): ...


async def repair_if_needed(
    resources: _Needs, project: Project, task: Task, details: PullDetails
) -> None:
    """Sends the pull request's problems back to the agent, or asks a person to step in."""
    max_rounds = resources.config.orchestrator.max_repair_rounds
    comments = await project.comments(details.pull.number)
    findings = await _gather_findings(resources, project, task, details, comments)
    if findings is None:
        return
    command = decide_repair(task, findings, max_rounds)
    if isinstance(command, Repair):
        # CI logs are costly to fetch, so that is done only once the agent is sure to get them.
        command = decide_repair(task, await _with_logs(project, findings), max_rounds)
    elif command.reason == task.repairs.stuck:
        return
    elif command.reason:
        marker = comment_text.help_request_marker(task)
        if not any(comment.text.startswith(marker) for comment in comments):
            # This is a new comment, because an edit would notify nobody.
            text = comment_text.help_request(task, command.reason)
            await project.write_comment(details.pull.number, text)
    forge = resources.config.forge_of(resources.config.repo_of(task.spec)) or "forge"
    # A refusal means that the task has moved on meanwhile.
    with contextlib.suppress(Refusal):
        await resources.store.tasks.command(task.id, command, only_from=[task.state], by=forge)


async def _gather_findings(
    resources: _Needs,
    project: Project,
    task: Task,
    details: PullDetails,
    comments: Sequence[Comment],
) -> Findings | None:
    """Returns what is wrong with the pull request, or None if nothing can be decided now."""
    reviews = await project.submitted_reviews(details.pull.number)
    instructions = await _instructions_in_comments(project, task, comments)
    review_instructions = await _instructions_in_reviews(project, task, reviews)
    if task.state is not State.IN_REVIEW and not (instructions or review_instructions):
        return None
    requests = await _change_requests(project, task, details, reviews)
    if resources.config.repo_of(task.spec).repair_findings:
        requests += await _own_review_findings(resources.store, project, task, details)
    breakage = await _failures_and_conflicts(resources, project, task, details)
    if breakage is None:
        return None
    failed, conflicts = breakage
    standing = [handled_key(submitted) for submitted in reviews if submitted.requests_changes]
    return Findings(
        head=details.pull.head,
        base=details.base,
        orders=instructions,
        review_instructions=review_instructions,
        reviews=requests,
        still_requested=any(key in task.repairs.handled for key in standing),
        failed=failed,
        conflicts=conflicts,
    )


async def _instructions_in_comments(
    project: Project, task: Task, comments: Sequence[Comment]
) -> list[Comment]:
    """Returns writers' `/shiftboss` comments that the agent has not had yet."""
    new = [
        comment
        for comment in comments
        if instruction_in(comment.text) and handled_key(comment) not in task.repairs.handled
    ]
    writers = await _writers_among(project, [comment.author for comment in new])
    return [comment for comment in new if comment.author in writers]


async def _instructions_in_reviews(
    project: Project, task: Task, reviews: Sequence[SubmittedReview]
) -> list[ReviewInstruction]:
    """Returns writers' new instructions, each with any writer's comment that it replies to."""
    instructions = review_feedback.new_instructions(reviews, task.repairs.handled)
    authors = [instruction.author for instruction in instructions]
    authors += [instruction.reply_to.author for instruction in instructions if instruction.reply_to]
    writers = await _writers_among(project, authors)
    trusted = []
    for instruction in instructions:
        if instruction.reply_to and instruction.reply_to.author not in writers:
            instruction = instruction.but(reply_to=None)
        if instruction.author in writers:
            trusted.append(instruction)
    return trusted


async def _change_requests(
    project: Project, task: Task, details: PullDetails, reviews: Sequence[SubmittedReview]
) -> list[_ChangeRequest]:
    """Returns writers' new requests for changes, each with its line comments."""
    requests = review_feedback.new_requests(reviews, details.author, task.repairs.handled)
    writers = await _writers_among(project, [request.author for request in requests])
    return [
        (request, review_feedback.remarks_in(request))
        for request in requests
        if request.author in writers
    ]


async def _own_review_findings(
    store: Store, project: Project, task: Task, details: PullDetails
) -> list[_ChangeRequest]:
    """Returns the serious findings of Shiftboss's own review of the head, as a change request."""
    pull_url = f"{project.url}/pulls/{details.pull.number}"
    for run, verdict in await store.runs.reviews_of(pull_url):
        # The id is negative, so that it cannot equal the id of a review on the forge.
        review_id = -int(run.id.removeprefix("run_"), 16)
        request = Review(id=review_id, author="Shiftboss's review", text="")
        if verdict.commit != details.pull.head or handled_key(request) in task.repairs.handled:
            continue
        comments = tuple(
            LineComment(path=finding.file, line=finding.line, text=finding.message)
            for finding in verdict.findings
            if finding.is_serious
        )
        if comments:
            return [(request, comments)]
    return []


async def _failures_and_conflicts(
    repos: HasRepos, project: Project, task: Task, details: PullDetails
) -> tuple[list[FailedRun], list[str]] | None:
    """Returns the failed CI runs and the files in conflict.

    None means that the forge has yet to notice the latest push.
    """
    head = details.pull.head
    failed = await project.failed_runs(head) or []
    if not failed and not details.may_conflict:
        return [], []
    branch = repos.branch(task)
    refs = await branch.origin.list()
    if refs.branches.get(task.branch) != head:
        return None
    base_tip = refs.branches.get(details.base)
    if details.may_conflict and base_tip:
        # Gitea also reports a conflict while it is still checking, so try the merge here.
        await branch.mirror.update(branch.origin, refs, [head, base_tip])
        try:
            await branch.history.merge(head, base_tip, "A trial merge")
        except Conflict as conflict:
            return failed, conflict.paths
    return failed, []


async def _writers_among(project: Project, authors: Iterable[str]) -> set[str]:
    return {author for author in set(authors) if await project.can_write(author)}


async def _with_logs(project: Project, findings: Findings) -> Findings:
    """Returns the findings with a log added to each of the first few failed runs."""
    logged = []
    for run in findings.failed[:_MAX_LOGS]:
        log = await project.log_of(run, findings.head)
        logged.append(run.but(output=f"{run.output}\n{log}".strip()))
    return findings.but(failed=(*logged, *findings.failed[_MAX_LOGS:]))
