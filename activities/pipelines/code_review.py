"""What the built-in `code-review` does around its steps: fetches the change, weighs the findings, posts the review."""

import json
import posixpath
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime, timedelta
from pathlib import PurePosixPath
from typing import Any

from sqlalchemy import Connection
from temporalio import activity
from temporalio.exceptions import ApplicationError

from activities.task.context import heartbeating
from adapters.concurrency import locked
from adapters.forges.project import Project
from adapters.git.commit_reader import CommitReader
from adapters.git.history import History
from adapters.git.origin import RemoteRefs
from adapters.git.runner import GitError
from adapters.resources import Resources
from adapters.store import runs
from adapters.store.transaction import Transaction
from domain import workflow_types
from domain.agents.invocation import Shape, Tree
from domain.code_review import diffs, findings, review_text
from domain.code_review.diffs import FileDiff
from domain.code_review.findings import Finding, Material, Subject, Verdict
from domain.errors import BadInput, ForgeAway, ForgeRefusal, ShiftbossError, Unavailable
from domain.forge.model import Comment
from domain.pipelines.run import Run
from domain.text import clip, name_some, plain, storable
from domain.workflow_types import RunRef
from services.forge_events import task_of_branch

_SHAPES: dict[str, Shape] = {
    "analyze": "findings",
    "security": "vulnerabilities",
    "summarize": "confirmed",
}
_TRIES, _MOST_HEADERS, _MOST_FINDINGS = 8, 300, 50


class CodeReviewActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    @activity.defn(name=workflow_types.OPEN_REVIEW)
    async def open(self, ref: RunRef) -> None:
        await self._do(ref, _open)

    @activity.defn(name=workflow_types.POST_REVIEW)
    async def post(self, ref: RunRef) -> None:
        await self._do(ref, _post)

    async def _do(
        self, ref: RunRef, chore: Callable[[Resources, Run, Subject], Awaitable[None]]
    ) -> None:
        run = await self._resources.store.runs.get(ref.run_id)
        try:
            async with heartbeating():
                if run.state == "running" and run.review:
                    await chore(self._resources, run, run.review)
        except (ShiftbossError, GitError) as error:
            passes = isinstance(error, Unavailable) or (
                isinstance(error, GitError) and error.is_the_network
            )
            if passes and activity.info().attempt < _TRIES:
                until = error.until if isinstance(error, ForgeAway) else None
                delay = max(until - datetime.now(UTC), timedelta(seconds=1)) if until else None
                raise ApplicationError(str(error), next_retry_delay=delay) from None
            reason = str(error)
            await self._resources.store.runs.change(
                run.id, lambda _, now: now.ended(reason) if now.state == "running" else now
            )


def questions(connection: Connection, run: Run, step: str) -> tuple[dict[str, Any], list[str]]:
    """The terms of the step's invocations, and the message of each."""
    assert run.review is not None
    found = runs.data(connection, run, [runs.MATERIAL, *map(runs.output_of, _SHAPES)])
    material, parts = Material.model_validate(found[runs.MATERIAL]), found[runs.MATERIAL]["parts"]
    terms = {
        "shape": _SHAPES[step],
        "tree": Tree(address=run.review.address, commit=run.review.commit),
    }
    if step != "summarize":
        return terms, [
            f"{material.heading}\n\nThe diff, part {n} of {len(parts)}:\n{part}"
            for n, part in enumerate(parts, 1)
        ]
    numbered = [
        {"number": n} | one.model_dump(exclude={"in_diff", "neighbours"})
        for n, one in enumerate(_candidates(found)[:_MOST_FINDINGS], 1)
    ]
    diff = (
        f"The diff:\n{parts[0]}"
        if len(parts) == 1
        else "The diff is too long to repeat. Read the files."
    )
    return terms, [
        f"{material.heading}\n\n{diff}\n\nThe findings:\n{json.dumps(numbered, ensure_ascii=False, indent=1)}"
    ]


async def outputs(resources: Resources, run: Run) -> dict[str, Any]:
    """Of the running steps whose invocations have all answered."""
    store, results = resources.store, dict[str, Any]()
    for name, step in run.steps.items():
        parts = (
            [await store.invocations.get(one) for one in step.invocations]
            if step.state == "running"
            else []
        )
        if not parts or any(part.state != "completed" for part in parts):
            continue
        found, tree = (
            await store.runs.data(run, [runs.MATERIAL, *map(runs.output_of, _SHAPES)]),
            parts[0].tree,
        )
        assert tree is not None
        if name == "summarize":
            results[name] = _verdict(found, parts[0].output, tree.commit).model_dump()
            continue
        reader, ranges = (
            CommitReader(resources.mirror(tree.address).git, tree.commit),
            found[runs.MATERIAL]["ranges"],
        )
        claimed = [
            one.but(file=posixpath.normpath(one.file.lstrip("/")))
            for part in parts
            for one in findings.findings_in(part.output)
        ]
        sources = {path: await reader.file(path) or "" for path in {one.file for one in claimed}}
        true = [
            located
            for one in claimed
            if (located := findings.located(one, sources[one.file], ranges))
        ]
        results[name] = {
            _SHAPES[name]: [one.model_dump() for one in findings.merged(true)],
            "dropped": len(claimed) - len(true),
        }
    return results


def _candidates(found: dict[str, Any]) -> list[Finding]:
    lists = (found[runs.output_of(step)][_SHAPES[step]] for step in ("analyze", "security"))
    return findings.merged(Finding.model_validate(one) for own in lists for one in own)


def _verdict(found: dict[str, Any], answer: str, commit: str) -> Verdict:
    said, candidates = findings.confirmation_in(answer), _candidates(found)
    confirmed = [
        one for number, one in enumerate(candidates[:_MOST_FINDINGS], 1) if number in said.confirmed
    ]
    dropped = (
        len(candidates)
        - len(confirmed)
        + sum(found[runs.output_of(step)]["dropped"] for step in ("analyze", "security"))
    )
    return Verdict(
        review=said.review,
        findings=confirmed,
        dropped=dropped,
        not_read=found[runs.MATERIAL]["not_read"],
        commit=commit,
    )


async def _open(resources: Resources, run: Run, subject: Subject) -> None:
    origin, mirror = (
        resources.origin(resources.config.repo(subject.repo)),
        resources.mirror(subject.address),
    )
    listing, history, about = await origin.list(), History(mirror.git, resources.identity), ""
    if subject.forge:
        details = await _project(resources, subject).pull(subject.number)
        subject = subject.but(base=details.base, head=subject.head or details.pull.head)
        about = clip(
            storable(f"The pull request's own words:\n{details.title}\n{details.body}"), 4000
        )
    tips = [_object_id(listing, name) for name in (subject.base, subject.head)]
    await mirror.update(
        origin, listing, tips if all(len(tip) >= 40 for tip in tips) else listing.branches.values()
    )
    base_tip, head = [await history.resolve(f"{tip}^{{commit}}") for tip in tips]
    if not (base_tip and head and (base := await history.common_ancestor(base_tip, head))):
        raise BadInput(
            f"`{subject.head}` and `{subject.base or 'HEAD'}` are not two commits of one history in {subject.address}."
        )

    files = await CommitReader(mirror.git, head).changes_since(base)
    rules = CommitReader(mirror.git, base_tip)
    files = await _as_shown(files, rules)
    reviewers = [resources.config.agent(step.settings.agent) for step in run.steps.values()]
    for reviewer in reviewers:
        await resources.gateway.measure_context(reviewer)
    room = min(map(resources.gateway.room, reviewers))
    parts, not_read = diffs.split(files, min(room // 2, 100_000))
    paths = [path for file in files for path in (file.old_path, file.path)]
    guidance = await _guidance(rules, paths, room // 8)
    changed = f"Changed files: {name_some([file.title for file in files], 100)}"
    heading = "\n\n".join(filter(None, [about, guidance, changed]))
    material = Material(
        heading=heading,
        parts=parts,
        ranges={file.path: file.ranges for file in files},
        not_read=not_read,
    )

    def record(transaction: Transaction, run: Run) -> Run:
        runs.put(transaction.connection, run, runs.MATERIAL, material.model_dump())
        if not parts:  # no model is asked about nothing
            nothing = Verdict(
                review="There is nothing to review.", not_read=not_read, commit=head
            ).model_dump()
            for name, shape in _SHAPES.items():
                runs.put(
                    transaction.connection,
                    run,
                    runs.output_of(name),
                    nothing if name == "summarize" else {shape: []},
                )
                run = run.with_step(name, run.steps[name].ended("completed"))
        return run.but(review=subject.but(commit=head))

    await resources.store.runs.change(run.id, record)


async def _as_shown(files: list[FileDiff], base: CommitReader) -> list[FileDiff]:
    """Makes the names safe to show, and marks the files that the base has as generated.

    Both names of a renamed file count, so that a change cannot hide it by moving it.
    """
    marked = await base.generated({path for file in files for path in (file.old_path, file.path)})
    edited = [file for file in files if file.status == "M" and not file.why_unread]
    for file in edited[:_MOST_HEADERS]:
        if diffs.says_it_is_generated(await base.file(file.path) or ""):
            marked.add(file.path)
    shown = []
    for file in files:
        names = {"path": plain(file.path), "old_path": plain(file.old_path)}
        shown.append(file.but(**names, is_marked_generated={file.old_path, file.path} <= marked))
    return shown


def _object_id(listing: RemoteRefs, name: str | None) -> str:
    try:
        return listing.choose_base(name)[1] or "HEAD"
    except BadInput:
        raise BadInput(
            f"`{name or 'HEAD'}` is not in the repo. Its branches: {name_some(sorted(listing.branches))}."
        ) from None


async def _guidance(base: CommitReader, changed: list[str], room: int) -> str:
    """From the base, so that a change cannot rewrite the rules that it is judged by."""
    folders = {folder for path in changed for folder in PurePosixPath(path).parents}
    paths = [
        path
        for path in map(PurePosixPath, await base.paths())
        if path.name.lower() == "agents.md" and path.parent in folders
    ]
    texts = [
        f"Follow the repo's {path}:\n{await base.file(str(path)) or ''}"
        for path in sorted(paths, key=lambda path: len(path.parts))
    ]
    return clip("\n\n".join(texts), room)


async def _post(resources: Resources, run: Run, subject: Subject) -> None:
    """Looks before it posts, under a lock for the pull request."""
    store, project, name = (
        resources.store,
        _project(resources, subject),
        runs.output_of("summarize"),
    )
    verdict = Verdict.model_validate((await store.runs.data(run, [name]))[name])
    async with locked(resources.data.forge_lock(f"{subject.number % 256:02x}")):
        earlier = await store.runs.reviews_of(subject.url or "")
        known = [one for _, said in earlier for one in said.findings]
        new = [one for one in verdict.findings if not any(map(one.repeats, known))]
        details = await project.pull(subject.number)
        is_stale = subject.automatic and (details.pull.state, details.pull.head) != (
            "open",
            verdict.commit,
        )
        ours = (
            one
            for one in await project.reviews(subject.number)
            if one.text.startswith(review_text.marker(run.id))
        )
        posted = next(ours, None)
        if not posted and not is_stale and (new or not earlier):
            posted = await post_findings(project, subject.number, run.id, verdict, new)
        closed = subject.but(
            is_closed=True, post=bool(posted) or not is_stale, review_url=posted and posted.url
        )
        await store.runs.change(run.id, lambda _, run: run.but(review=closed))
    if task := await task_of_branch(resources, project, details.branch):
        await store.tasks.look_at_forge(task.id)


async def post_findings(
    project: Project, number: int, run_id: str, verdict: Verdict, new: list[Finding]
) -> Comment:
    """Posts one review. If the forge refuses its line comments, all findings go into its body.

    GitHub refuses a whole review for one line outside its own diff, which can differ from git's.
    """
    if comments := review_text.line_comments(new):
        body = review_text.body(run_id, verdict, new)
        try:
            return await project.post_review(number, verdict.commit, body, comments)
        except ForgeRefusal as refusal:
            if refusal.status != 422:
                raise
    body = review_text.body(run_id, verdict, [finding.but(in_diff=False) for finding in new])
    return await project.post_review(number, verdict.commit, body, [])


def _project(resources: Resources, subject: Subject) -> Project:
    if subject.forge not in resources.config.forges:
        raise BadInput(f"The forge `{subject.forge}` is no longer in the config.")
    return resources.forges.project(subject.forge, subject.project)
