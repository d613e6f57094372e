"""A request for a new task, and the task that it becomes."""

import re
from datetime import datetime
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, StrictBool, field_validator

from domain.access.names import THE_ADMIN, Author
from domain.config import LOGIN_PROGRAMS, Amount, Config, Count, Repo, is_path
from domain.errors import BadInput, Forbidden, TooLarge
from domain.fleet import required_capabilities
from domain.task.attachments import NewAttachments, references
from domain.task.branch_names import BranchName, branch_for, slug_of
from domain.task.model import Task
from domain.task.recipe import Checks, ImageName, OnRedBase, Patterns, ProofLevel, Recipe, Services
from domain.task.spec import Mode, PriorityName, Spec
from domain.task.state_machine import admitted
from domain.task.states import State
from domain.text import hide, one_line, redact, shorten
from domain.values import Input, Name, NonBlank, RepoPath, Seconds, ShellCommand, Text

__all__ = ["NewTask", "new_task", "slug_of", "title_of", "uses_login"]

_ALIAS = re.compile(r"[0-9a-f]{8}")


class NewTask(Input):
    """A request for a new task. Whatever it leaves out comes from the config."""

    prompt: NonBlank
    id: Name | None = None
    title: Text | None = None
    repo: Annotated[NonBlank, Field(max_length=4000)] | None = None
    base: Name | None = Field(
        None, description="A branch, tag or commit. Default: the repo's `base`, or else its HEAD."
    )
    base_commit: Annotated[str, Field(pattern=r"^([0-9a-f]{40}|[0-9a-f]{64})$")] | None = Field(
        None, description="Start here, even if the branch `base` moves while the task waits."
    )
    branch: BranchName | None = Field(None, description="The whole name of a new branch.")
    agent: Name | None = None
    setup: Text | None = None
    checks: Checks = None
    install: Text | None = None
    install_inputs: Patterns = None
    image: ImageName | None = None
    services: Services = None
    reports: Patterns = None
    on_red_base: OnRedBase | None = None
    proof: ProofLevel | None = None
    repo_file: Recipe | None = Field(
        None, description="Stands in for the base commit's .shiftboss.toml."
    )
    copy_files: tuple[RepoPath, ...] | None = Field(None, alias="copy")
    search_path: ShellCommand | None = Field(
        None, description="PATH for the set-up, agent and checks."
    )
    folder: RepoPath | None = Field(None, description="Where in the clone the agent starts.")
    priority: PriorityName | int | None = None
    labels: tuple[Name, ...] | None = Field(None, max_length=100)
    depends_on: tuple[Name, ...] | None = None
    mode: Mode | None = None
    timeout_seconds: Seconds | None = None
    max_retries: Annotated[int, Field(ge=0, le=100, strict=True)] | None = None
    require_change: StrictBool | None = None
    budget_usd: Amount | None = None
    budget_tokens: Count | None = None
    auth: Literal["gateway", "login"] | None = None
    stack_on: Name | None = Field(
        None, description="A task whose accepted commit this one starts from, and lands after."
    )
    auto_merge: StrictBool | None = Field(
        None, description="Join the merge queue once verified with no doubt."
    )
    attachments: NewAttachments | None = Field(
        None, description="Files for the agent, which are never committed."
    )

    @property
    def own_alias(self) -> str | None:
        """The requested id, if it has the form of an alias and so serves as the alias too."""
        return self.id if self.id and _ALIAS.fullmatch(self.id) else None

    @property
    def recipe(self) -> Recipe:
        """The request's own settings for the environment, the set-up and the checks."""
        shared = Recipe.model_fields.keys() & NewTask.model_fields.keys()
        return Recipe(**{name: getattr(self, name) for name in shared})

    @field_validator("id")
    @classmethod
    def _fits_in_a_url(cls, value: str | None) -> str | None:
        if value in (".", ".."):
            raise ValueError("cannot be `.` or `..`")
        return value

    @field_validator("labels")
    @classmethod
    def _agent_labels_fit_a_queue_key(cls, value: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if len("".join(required_capabilities(value or ())).encode()) > 1000:
            raise ValueError("has over 1,000 bytes of `agent:` labels")
        return value

    @field_validator("priority", mode="before")
    @classmethod
    def _known_priority(cls, value: Any) -> Any:
        if isinstance(value, str) and value.lower() in get_args(PriorityName):
            return value.lower()
        if value is None or (type(value) is int and abs(value) <= 1_000_000):
            return value
        raise ValueError(
            "must be low, normal, high, urgent, or a whole number within a million of 0"
        )


def new_task(
    request: NewTask,
    config: Config,
    repo: str,
    alias: str,
    now: datetime,
    author: Author = THE_ADMIN,
) -> Task:
    """Builds the task for a request, with the config's defaults filled in.

    `repo` is the name, URL or path that the task works on.
    """
    defaults = config.orchestrator
    settings = config.repo(repo)
    agent = request.agent or defaults.usual_agent
    if request.stack_on and (request.base or request.base_commit):
        raise BadInput("A task with `stack_on` starts from that task's commit. Leave out `base`.")
    if request.stack_on and request.stack_on in (request.id, alias):
        raise BadInput(f"Task `{request.stack_on}` cannot be stacked on itself: that is a cycle.")
    base = request.base or (None if request.base_commit or request.stack_on else settings.base)
    if request.branch and base and request.branch == base.removeprefix("refs/heads/"):
        raise BadInput(f"`{request.branch}` is the task's base. Give `branch` a new name.")
    spec = Spec(
        title=alias,
        agent=agent,
        login=uses_login(request, config, agent),
        budget_usd=request.budget_usd,
        budget_tokens=request.budget_tokens,
        repo=repo,
        address=redact(settings.url),
        base=base,
        base_commit=request.base_commit,
        branch=request.branch,
        branch_template=settings.branch,
        recipe=request.recipe.over(settings),
        required_checks=settings.required_checks,
        repo_file=request.repo_file,
        copy_files=_copy_files(request, settings),
        search_path=request.search_path,
        folder=request.folder or "",
        deliver=settings.deliver != "none",
        pull_request=settings.deliver in (None, "pr") and config.forge_of(settings) is not None,
        mode=request.mode or "ssh_cli",
        priority=_priority(request),
        labels=request.labels or (),
        depends_on=_dependencies(request, config),
        timeout_seconds=request.timeout_seconds or defaults.timeout_seconds,
        max_retries=defaults.max_retries if request.max_retries is None else request.max_retries,
        require_change=bool(request.require_change),
        stack_on=request.stack_on,
        auto_merge=settings.auto_merge if request.auto_merge is None else request.auto_merge,
        repair_rounds=defaults.max_repair_rounds,
        owner=author.name,
        checks_source="config" if request.checks is None else "request",
        attachments=references(request.attachments, config.limits.attachment_bytes),
    )
    if author.is_developer:
        spec = _for_a_developer(spec, request, settings)
    secrets = config.secrets_of(spec)
    title = title_of(hide(request.title or "", secrets)) or title_of(hide(request.prompt, secrets))
    spec = spec.but(title=title or alias)
    task = Task(
        id=request.id or alias,
        alias=alias,
        branch=branch_for(request.id or alias, alias, spec),
        spec=spec,
        state=State.QUEUED,
        created_at=now,
        updated_at=now,
    )
    return admitted(task)


def _for_a_developer(spec: Spec, request: NewTask, settings: Repo) -> Spec:
    """Returns the spec with the repo's checks put back, and the request's own added to them."""
    if spec.login:
        raise Forbidden(login_refusal(spec.agent))
    return spec.but(
        recipe=spec.recipe.but(checks=settings.checks),
        checks_source="config",
        added_checks=request.checks or (),
        recipe_from=settings.base or "HEAD",
    )


def login_refusal(agent: str) -> str:
    """Says why a developer cannot have an agent that uses a login."""
    return f"Only an admin may let `{agent}` use the server's own login, for which no budget holds."


def _priority(request: NewTask) -> PriorityName | int:
    """Returns the priority that was asked for, or else the highest that a label names."""
    if request.priority is not None:
        return request.priority
    labels = {label.lower().replace(" ", "") for label in request.labels or ()}
    names: tuple[PriorityName, ...] = get_args(PriorityName)
    return next((name for name in reversed(names) if f"priority:{name}" in labels), "normal")


def title_of(text: str, limit: int = 100) -> str:
    """Returns the first line of a text that is neither blank nor a shebang, fit to be a title."""
    for line in text.lstrip()[:4000].splitlines():
        title = one_line(line)
        if title and not title.startswith("#!"):
            return shorten(title, limit)
    return ""


def uses_login(request: NewTask, config: Config, name: str) -> bool:
    """Tells whether the agent will use the user's own login, and refuses if it cannot."""
    agent = config.agent(name)
    if (request.auth or agent.auth) != "login":
        return False
    if agent.harness not in LOGIN_PROGRAMS:
        raise BadInput(
            f"The agent `{name}` has no login of its own. These do: {', '.join(LOGIN_PROGRAMS)}."
        )
    if request.budget_usd is not None or request.budget_tokens is not None:
        raise BadInput(
            "A budget cannot hold for an agent that uses its own login: "
            "its calls pass Shiftboss by."
        )
    return True


def _copy_files(request: NewTask, settings: Repo) -> tuple[str, ...]:
    files = tuple(dict.fromkeys((*settings.copy_files, *(request.copy_files or ()))))
    if files and not is_path(settings.url):
        raise BadInput(
            "`copy` takes files from a local checkout, but this repo is a URL. Give its path."
        )
    return files


def _dependencies(request: NewTask, config: Config) -> tuple[str, ...]:
    wanted = tuple(dict.fromkeys(request.depends_on or ()))
    limit = config.limits.dependencies
    if len(wanted) > limit:
        raise TooLarge(f"A task can have {limit} dependencies at most (`limits.dependencies`).")
    if request.id in wanted:
        raise BadInput(f"Task `{request.id}` cannot depend on itself: that is a cycle.")
    return wanted
