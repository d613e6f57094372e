"""Starts runs of pipelines: on request, and for the pull requests of repos that have every one reviewed."""

import contextlib
import re
from typing import Any

from adapters.forges.project import Project
from adapters.resources import Resources
from domain.code_review.findings import Subject, Trigger
from domain.config import CODE_REVIEW, NO_MODEL, Config
from domain.errors import BadInput, NotFound, Unavailable
from domain.forge.model import PullDetails
from domain.parsing import parse, suggest
from domain.pipelines.run import Run, StepRun
from domain.text import plain, redact, shorten
from services.submission import existing_repo


async def launch(
    resources: Resources,
    name: str,
    trigger: dict[str, Any],
    key: str | None = None,
    head: str | None = None,
) -> Run:
    """`head` pins an automatic review to the commit that it was started for."""
    config = resources.config
    if name not in config.pipelines:
        raise NotFound(
            f"Pipeline '{shorten(plain(name), 200)}' not found. {suggest(name, config.pipelines)}"
        )
    run = Run(
        pipeline=name,
        steps={step: StepRun(settings=one) for step, one in config.pipelines[name].steps.items()},
    )
    if config.is_code_review(name):
        known = {field: value for field, value in trigger.items() if field in Trigger.model_fields}
        run = run.but(review=_subject(parse(Trigger, known, "The trigger"), config))
    if run.review and head:
        run = run.but(review=run.review.but(head=head, automatic=True))
    agents = (config.agent(step.settings.agent) for step in run.steps.values())
    if any(agent.harness == "builtin" and agent.model not in config.models for agent in agents):
        raise BadInput(NO_MODEL)
    return await wake(resources, await resources.store.runs.create(run, trigger, key))


async def wake(resources: Resources, run: Run) -> Run:
    with contextlib.suppress(Unavailable):  # upkeep wakes every open run, a little later
        await resources.engine.wake_run(run)
    return run


async def review_if_wanted(
    resources: Resources, forge: str, project: Project, details: PullDetails
) -> None:
    """Once for each commit at a pull request's head."""
    config, pull = resources.config, details.pull
    key = f"review:{project.url.lower()}/{pull.number}:{pull.head}"
    is_wanted = config.repo(config.repo_at(forge, project.name)).review and config.is_code_review(
        CODE_REVIEW
    )
    if (
        is_wanted
        and pull.state == "open"
        and not details.is_draft
        and not await resources.store.runs.has(key)
    ):
        await launch(
            resources,
            CODE_REVIEW,
            {"pr_url": f"{project.url}/pulls/{pull.number}", "post": True},
            key,
            pull.head,
        )


def _subject(trigger: Trigger, config: Config) -> Subject:
    if trigger.pr_url:
        return _pull_request(trigger.pr_url, config).but(post=trigger.post)
    repo = trigger.repo or config.orchestrator.default_repo
    if not (repo and trigger.head):
        raise BadInput(
            "The trigger needs a `pr_url`, or a `repo` with a `head` and perhaps a `base`."
        )
    if trigger.post:
        raise BadInput("Only a pull request's review can be posted. Give its `pr_url`.")
    repo = existing_repo(repo, config)
    return Subject(
        repo=repo, address=redact(config.repo(repo).url), base=trigger.base, head=trigger.head
    )


def _pull_request(url: str, config: Config) -> Subject:
    """The URL is only read. What is fetched comes from the forge's own configured address."""
    for name, forge in config.forges.items():
        found = re.fullmatch(
            r"/([\w-][\w.-]*/[\w.-]*[\w-])/pulls?/([0-9]{1,9})([/?#].*)?", url[len(forge.url) :]
        )
        if forge.hosts(url) and found:
            repo = config.repo_at(name, found[1])
            place = {"forge": name, "project": found[1], "number": int(found[2])}
            key = f"{forge.url}/{found[1]}/pulls/{int(found[2])}"
            return Subject(repo=repo, address=redact(config.repo(repo).url), url=key, **place)
    raise BadInput(
        f"{shorten(plain(redact(url)), 300)} is not a pull request on a configured forge. Add one under [forges]."
    )
