"""A request for a new task, and the task that it becomes."""

import re
import unicodedata
from datetime import datetime
from typing import Annotated, Any, Literal, get_args

from pydantic import Field, StrictBool, field_validator

from domain.config import LOGINS, Amount, Config, Count, Repo, is_path
from domain.errors import BadInput, TooLarge
from domain.fleet import needs
from domain.forge.model import IssueSnapshot
from domain.parsing import parse
from domain.task.model import Mode, PriorityName, Spec, State, Task
from domain.task.recipe import Checks, Recipe
from domain.task.state_machine import admitted
from domain.text import plain, redact, shorten, storable
from domain.values import Filled, Input, Name, RepoPath, Seconds, ShellCommand, Text

_ALIAS = re.compile(r"[0-9a-f]{8}")


class NewTask(Input):
    prompt: Filled
    id: Name | None = None
    title: Text | None = None
    repo: Annotated[Filled, Field(max_length=4000)] | None = None
    base: Name | None = Field(
        None, description="A branch, tag or commit. Default: the origin's HEAD."
    )
    base_commit: Annotated[str, Field(pattern=r"^([0-9a-f]{40}|[0-9a-f]{64})$")] | None = Field(
        None, description="Start here, even if the branch `base` moves while the task waits."
    )
    agent: Name | None = None
    setup: Text | None = None
    checks: Checks = None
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

    @property
    def own_alias(self) -> str | None:
        """An id that looks like an alias is its own."""
        return self.id if self.id and _ALIAS.fullmatch(self.id) else None

    @field_validator("id")
    @classmethod
    def _fits_in_a_url(cls, value: str | None) -> str | None:
        if value in (".", ".."):
            raise ValueError("cannot be `.` or `..`")
        return value

    @field_validator("labels")
    @classmethod
    def _fit_for_a_lane(cls, value: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if len("".join(needs(value or ())).encode()) > 1000:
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


def new_task(request: NewTask, config: Config, repo: str, alias: str, now: datetime) -> Task:
    """`repo` is the name, URL or path that the task works on."""
    defaults, settings = config.orchestrator, config.repo(repo)
    agent = request.agent or defaults.usual_agent
    spec = Spec(
        title=title_of(request.title or "") or title_of(request.prompt) or alias,
        agent=agent,
        login=_uses_login(request, config, agent),
        budget_usd=request.budget_usd,
        budget_tokens=request.budget_tokens,
        repo=repo,
        address=redact(settings.url),
        base=request.base,
        base_commit=request.base_commit,
        recipe=Recipe(setup=request.setup, checks=request.checks).over(settings),
        repo_file=request.repo_file,
        copy_files=_copy_files(request, settings),
        search_path=request.search_path,
        folder=request.folder or "",
        deliver=settings.deliver != "none",
        pull_request=settings.deliver in (None, "pr") and config.forge_of(settings) is not None,
        mode=request.mode or "ssh_cli",
        priority=_labelled_priority(request.labels or ())
        if request.priority is None
        else request.priority,
        labels=request.labels or (),
        depends_on=_dependencies(request, config),
        timeout_seconds=request.timeout_seconds or defaults.timeout_seconds,
        max_retries=defaults.max_retries if request.max_retries is None else request.max_retries,
        require_change=bool(request.require_change),
    )
    branch = f"task/{alias}-{slug_of(spec.title)}"
    names = {"id": request.id or alias, "alias": alias, "branch": branch}
    return admitted(Task(**names, spec=spec, state=State.QUEUED, created_at=now, updated_at=now))


def request_for(news: IssueSnapshot, config: Config, repo: str) -> NewTask:
    """The label `agent:NAME` chooses a configured agent. Any other `agent:` label leaves that to the config."""
    defaults, known = config.orchestrator, {name.lower(): name for name in config.agents}
    agent = next(
        (known[need] for need in needs(news.labels) if need in known), defaults.usual_agent
    )
    is_script = config.agent(agent).harness == "shell"
    prompt = news.body.replace("\r\n", "\n") if is_script else f"{news.title}\n\n{news.body}"
    labels = sorted(map(title_of, news.labels), key=lambda label: not needs([label]))[:100]
    request = {
        "id": news.issue.task_id,
        "title": storable(news.title),
        "repo": repo,
        "agent": agent,
    }
    rest = {"prompt": storable(prompt).strip() or ":", "labels": [*filter(None, labels)]}
    return parse(
        NewTask,
        request | rest | {"mode": defaults.default_execution_mode},
        f"Issue {news.issue.task_id}",
    )


def _labelled_priority(labels: tuple[str, ...]) -> PriorityName:
    given = {label.lower().replace(" ", "") for label in labels}
    names: tuple[PriorityName, ...] = get_args(PriorityName)
    return next((name for name in reversed(names) if f"priority:{name}" in given), "normal")


def title_of(text: str, limit: int = 100) -> str:
    lines = (" ".join(plain(line).split()) for line in text.lstrip()[:4000].splitlines())
    return shorten(next((line for line in lines if line and not line.startswith("#!")), ""), limit)


def slug_of(title: str) -> str:
    unaccented = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode()
    return re.sub(r"[^a-z0-9]+", "-", unaccented.lower()).strip("-")[:40].rstrip("-") or "task"


def _uses_login(request: NewTask, config: Config, name: str) -> bool:
    agent = config.agent(name)
    if (request.auth or agent.auth) != "login":
        return False
    if agent.harness not in LOGINS:
        raise BadInput(
            f"The agent `{name}` has no login of its own. These do: {', '.join(LOGINS)}."
        )
    if request.budget_usd is not None or request.budget_tokens is not None:
        raise BadInput(
            "A budget cannot hold for an agent that uses its own login: its calls pass Shiftboss by."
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
    wanted, limit = tuple(dict.fromkeys(request.depends_on or ())), config.limits.dependencies
    if len(wanted) > limit:
        raise TooLarge(f"A task can have {limit} dependencies at most (`limits.dependencies`).")
    if request.id in wanted:
        raise BadInput(f"Task `{request.id}` cannot depend on itself: that is a cycle.")
    return wanted
