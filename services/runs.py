"""Starts and steers runs of pipelines, including the automatic reviews of pull requests."""

import asyncio
from typing import Any, Literal, Protocol

from adapters.dependencies import HasConfig, HasStore
from adapters.forges.project import Project
from adapters.store.runs import no_such_run
from adapters.store.store import Store
from domain.code_review.findings import Trigger, Verdict
from domain.config import CODE_REVIEW, NO_MODEL, Config
from domain.errors import BadInput, Forbidden, NotFound
from domain.forge.model import PullDetails
from domain.parsing import parse, suggest
from domain.pipelines.run import Run, StepRun
from domain.task.request import login_refusal
from domain.task.spec import repo_id_of
from domain.text import plain, redact, shorten
from services.developer_requests import permitted_repo
from services.principals import OPERATOR, ForgeUser, Principal, Teammate, author_of, name_of
from services.review_subjects import review_subject
from services.rights import (
    can_see,
    refusals_audited,
    refuse_as_missing,
    require_developer,
    require_owner,
)
from services.task_creation import own_key
from services.waiting import Deadline, require_still_up

_SHORTEST_POLL_SECONDS = 0.05
_LONGEST_POLL_SECONDS = 0.5
_WORKER_CHECK_SECONDS = 1


class _Needs(HasStore, HasConfig, Protocol):
    """What starting or steering a run needs."""


async def launch(
    resources: _Needs,
    name: str,
    trigger: dict[str, Any],
    key: str | None = None,
    head: str | None = None,
    principal: Principal = OPERATOR,
    labels: tuple[str, ...] = (),
) -> Run:
    """Starts a run of the named pipeline. A repeat with the same key returns the first run.

    `head` pins an automatic review to the commit that it was started for. An automatic review is
    the only run that a forge's user can start. `labels` are for the run's tasks.
    """
    is_automatic_review = name == CODE_REVIEW and head is not None
    config = resources.config
    async with refusals_audited(resources.store, principal, "create", "run"):
        if not (isinstance(principal, ForgeUser) and is_automatic_review):
            require_developer(principal)
        if isinstance(principal, Teammate):
            trigger = _permitted_trigger(principal, config, name, trigger)
        run = _draft_run(config, name, trigger, head)
        repos = _repos_of(run, trigger, config)
        if isinstance(principal, Teammate):
            _require_permitted_steps(principal, run, repos, config)
    repo_ids = tuple(repo_id_of(repo, redact(config.repo(repo).url)) for repo in repos if repo)
    run = run.but(labels=labels, owner=author_of(principal).name, repos=repo_ids)
    return await resources.store.runs.create(run, trigger, key and own_key(principal, key))


async def get_run(store: Store, principal: Principal, run_id: str) -> Run:
    """Returns a run. Raises `NotFound` if it is missing or hidden."""
    run = await store.runs.get(run_id)
    if not _can_see_run(principal, run):
        await refuse_as_missing(store, principal, run_id, no_such_run(run_id))
    return run


async def wait_for_run(
    store: Store,
    principal: Principal,
    run_id: str,
    closing: asyncio.Event,
    seconds: float,
    needs_worker: bool = False,
) -> Run:
    """Returns a run once it has ended, or as it is when the time is up.

    With `needs_worker`, raises `Unavailable` if the workers or this server go away meanwhile.
    """
    deadline = Deadline(seconds, closing)
    next_worker_check: float = _WORKER_CHECK_SECONDS
    while (run := await get_run(store, principal, run_id)).state == "running":
        if needs_worker and (deadline.elapsed > next_worker_check or closing.is_set()):
            await require_still_up(store, closing)
            next_worker_check = deadline.elapsed + _WORKER_CHECK_SECONDS
        if deadline.has_passed:
            break
        # The longer a run has taken, the less often it is polled.
        interval = max(_SHORTEST_POLL_SECONDS, deadline.elapsed / 50)
        await asyncio.sleep(min(interval, _LONGEST_POLL_SECONDS))
    return run


async def list_runs(
    store: Store, principal: Principal, limit: int, before: int | None
) -> tuple[list[Run], int | None]:
    """Returns a page of runs, newest first, and the next page's cursor."""
    return await store.runs.page(limit, before, lambda run: _can_see_run(principal, run))


async def latest_review(store: Store, principal: Principal, commit: str) -> Verdict | None:
    """Returns the result of the latest code review of a commit that the principal may see."""
    reviews = await store.runs.reviews_of_commit(commit)
    visible = [verdict for run, verdict in reviews if _can_see_run(principal, run)]
    return visible[-1] if visible else None


async def steer_run(
    resources: _Needs, principal: Principal, run_id: str, verb: Literal["abort", "retry"]
) -> Run:
    """Aborts or retries a run."""
    store = resources.store
    run = await get_run(store, principal, run_id)
    async with refusals_audited(store, principal, verb, run_id):
        require_owner(principal, run.owner, f"Run {run_id}")
        return await store.runs.steer(run_id, verb, name_of(principal))


async def review_if_wanted(
    resources: _Needs, forge: str, project: Project, details: PullDetails
) -> None:
    """Starts a review of a pull request if its repo asks for reviews, once for each head commit."""
    config = resources.config
    pull = details.pull
    repo = config.repo(config.repo_at(forge, project.name))
    if not (repo.review and config.is_code_review(CODE_REVIEW)):
        return
    if pull.state != "open" or details.is_draft:
        return
    key = f"review:{project.url.lower()}/{pull.number}:{pull.head}"
    if await resources.store.runs.has(key):
        return
    trigger = {"pr_url": f"{project.url}/pulls/{pull.number}", "post": True}
    await launch(resources, CODE_REVIEW, trigger, key, pull.head, ForgeUser(forge))


def _can_see_run(principal: Principal, run: Run) -> bool:
    """Tells whether a run is in the principal's repos, or is their own and in no repo."""
    is_own = not run.repos and run.owner == author_of(principal).name
    return can_see(principal, *run.repos) or is_own


def _permitted_trigger(
    principal: Teammate, config: Config, name: str, trigger: dict[str, Any]
) -> dict[str, Any]:
    """Returns a developer's trigger with its repo checked, and given by its configured name."""
    steps = config.pipelines[name].steps.values() if name in config.pipelines else ()
    is_review = bool(steps) and config.is_code_review(name) and not trigger.get("pr_url")
    takes_repo = any(config.agent(step.agent).needs_a_clone and not step.repo for step in steps)
    if not (is_review or takes_repo):
        return trigger
    asked = trigger.get("repo")
    return trigger | {"repo": permitted_repo(principal, str(asked) if asked else None, config)}


def _require_permitted_steps(
    principal: Teammate, run: Run, repos: list[str | None], config: Config
) -> None:
    """Raises `Forbidden` if a step would use a login, or a repo that the developer cannot use."""
    for step in run.steps.values():
        if config.agent(step.settings.agent).auth == "login":
            raise Forbidden(login_refusal(step.settings.agent))
    is_fixed_by_config = not run.review and principal.repos is None
    for repo in repos:
        if not (is_fixed_by_config or (repo in config.repos and can_see(principal, repo))):
            raise Forbidden("This run would work outside the configured repos that you can use.")


def _repos_of(run: Run, trigger: dict[str, Any], config: Config) -> list[str | None]:
    """Returns the repos that a run reads or works on. None stands for a new, empty one."""
    if run.review:
        return [run.review.repo]
    asked = trigger.get("repo") if isinstance(trigger.get("repo"), str) else None
    steps = [step.settings for step in run.steps.values()]
    coding = [step for step in steps if config.agent(step.agent).needs_a_clone]
    repos = (step.repo or asked or config.orchestrator.default_repo for step in coding)
    return list(dict.fromkeys(repos))


def _draft_run(config: Config, name: str, trigger: dict[str, Any], head: str | None) -> Run:
    """Returns a new run of the pipeline, or raises if the config or the trigger rules it out."""
    if name not in config.pipelines:
        raise NotFound(
            f"Pipeline '{shorten(plain(name), 200)}' not found. {suggest(name, config.pipelines)}"
        )
    steps = {
        step_name: StepRun(settings=settings)
        for step_name, settings in config.pipelines[name].steps.items()
    }
    run = Run(pipeline=name, steps=steps)
    if config.is_code_review(name):
        known = {field: value for field, value in trigger.items() if field in Trigger.model_fields}
        subject = review_subject(parse(Trigger, known, "The trigger"), config)
        if head:
            subject = subject.but(head=head, automatic=True)
        run = run.but(review=subject)
    for step in run.steps.values():
        agent = config.agent(step.settings.agent)
        if agent.harness == "builtin" and agent.model not in config.models:
            raise BadInput(NO_MODEL)
    return run
