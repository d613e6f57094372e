"""Posts a finished code review on its pull request, without repeating earlier findings."""

from typing import Protocol

from activities.pipelines.review_steps import SUMMARIZE
from adapters.concurrency import locked
from adapters.dependencies import HasConfig, HasDataFolder, HasForges, HasStore
from adapters.forges.project import Project
from adapters.forges.refusals import ignoring_refusal
from adapters.forges.registry import Forges
from adapters.store import runs
from domain.code_review import review_text
from domain.code_review.findings import Finding, Subject, Verdict
from domain.config import Config
from domain.errors import BadInput
from domain.forge.model import Comment
from domain.pipelines.run import Run
from services.forge_events import task_of_branch


class PostingNeeds(HasConfig, HasDataFolder, HasForges, HasStore, Protocol):
    """The adapters that `post_review` uses."""


async def post_review(resources: PostingNeeds, run: Run, subject: Subject) -> None:
    """Posts the run's review, unless it is already posted, is stale, or has nothing new to say.

    It looks before it posts, under a lock for the pull request, so a retry never posts twice.
    """
    store = resources.store
    project = project_of(resources.forges, resources.config, subject)
    key = runs.output_of(SUMMARIZE)
    run_data = await store.runs.data(run, [key])
    verdict = Verdict.model_validate(run_data[key])

    lock_name = f"{subject.number % 256:02x}"  # forge locks are named by two hex digits
    async with locked(resources.data.forge_lock(lock_name)):
        earlier_reviews = await store.runs.reviews_of(subject.url or "")
        known = [finding for _, earlier in earlier_reviews for finding in earlier.findings]
        new = [finding for finding in verdict.findings if not any(map(finding.repeats, known))]
        details = await project.pull(subject.number)
        is_current = details.pull.state == "open" and details.pull.head == verdict.commit
        is_stale = subject.automatic and not is_current

        posted = await _find_posted(project, subject.number, run.id)
        if not posted and not is_stale and (new or not earlier_reviews):
            posted = await post_findings(project, subject.number, run.id, verdict, new)
        closed = subject.but(
            is_closed=True,
            post=bool(posted) or not is_stale,
            review_url=posted.url if posted else None,
        )
        await store.runs.change(run.id, lambda _, latest: latest.but(review=closed))

    # If the pull request is a task's, that task may now have findings to repair.
    if task := await task_of_branch(resources, project, details.branch):
        await store.tasks.look_at_forge(task.id)


async def _find_posted(project: Project, number: int, run_id: str) -> Comment | None:
    """Returns the review that an earlier try posted for this run, if there is one."""
    for review in await project.reviews(number):
        if review.text.startswith(review_text.marker(run_id)):
            return review
    return None


async def post_findings(
    project: Project, number: int, run_id: str, verdict: Verdict, new: list[Finding]
) -> Comment:
    """Posts one review. If the forge refuses its line comments, all findings go into its body.

    GitHub refuses a whole review for one line outside its own diff, which can differ from git's.
    """
    if comments := review_text.line_comments(new):
        body = review_text.body(run_id, verdict, new)
        with ignoring_refusal(422):
            return await project.post_review(number, verdict.commit, body, comments)
    body = review_text.body(run_id, verdict, [finding.but(in_diff=False) for finding in new])
    return await project.post_review(number, verdict.commit, body, [])


def project_of(forges: Forges, config: Config, subject: Subject) -> Project:
    """Returns the forge's project that has the reviewed pull request."""
    if subject.forge not in config.forges:
        raise BadInput(f"The forge `{subject.forge}` is no longer in the config.")
    return forges.project(subject.forge, subject.project)
