"""The operator's configuration."""

import re
from collections.abc import Iterable
from typing import Annotated, Literal, Self, get_args

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PrivateAttr,
    StringConstraints,
    field_validator,
    model_validator,
)

from domain.budget import Cap
from domain.coder import CODER_PROMPT, ToolName
from domain.dialogue import Api
from domain.errors import BadInput
from domain.parsing import suggest
from domain.recipe import Recipe
from domain.task import Mode, Spec, Task
from domain.text import redact
from domain.values import AnyCase, Filled, Input, Name, OneOrMany, RepoPath, Seconds, Text, starting_with

MIB = 1024 * 1024
NO_MODEL = (
    "No model is configured. Start the server with ANTHROPIC_API_KEY, OPENAI_API_KEY or OPENROUTER_API_KEY set "
    "(`shiftboss down` first, if one is running), or add [models.default] to the config."
)

Count = Annotated[int, Field(ge=1)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
Environment = dict[
    Annotated[str, StringConstraints(pattern=r"^[^=\x00]+$")],
    Annotated[Text, BeforeValidator(lambda value: str(value) if type(value) is int else value)],
]
HttpUrl = Annotated[Name, starting_with("http://", "https://")]
WebOrigin = Annotated[str, AfterValidator(lambda text: _web_origin(text.lower().rstrip("/")))]
ContractName = Literal["agent", "queue", "threads", "fleet", "runtime"]
Delivery = Annotated[Literal["none", "branch", "pr"], AnyCase]
SandboxChoice = Annotated[Literal["auto", "bubblewrap", "none"], AnyCase]
_SSH_ADDRESS = re.compile(r"(ssh://)?((?P<user>[^\s:/]+)@)?(?P<host>\w[\w.-]*|\[[\w:.%]+\])(:(?P<port>\d{1,5}))?")


def _web_origin(text: str) -> str:
    if not re.fullmatch(r"\*|[a-z][\w+.-]*://[^/\s*]+", text):
        raise ValueError("must look like http://localhost:5173, with no path")
    return text


def _ssh_address(text: str) -> str:
    if not (found := _SSH_ADDRESS.fullmatch(text)) or int(found["port"] or 0) > 65535:
        raise ValueError("must look like user@host:22")
    return text


def _fit_for_a_header(key: str) -> str:
    if not (key.strip().isascii() and key.strip().isprintable()):
        raise ValueError("has a character that no key has")
    return key.strip()


Key = Annotated[str, AfterValidator(_fit_for_a_header)]


class Orchestrator(Input):
    api_key: Filled | None = None
    http_pull_token: Annotated[Filled, AfterValidator(_fit_for_a_header)] | None = None
    default_execution_mode: Annotated[Mode, AnyCase] = "ssh_cli"
    heartbeat_timeout_seconds: Seconds = 180
    max_repair_rounds: Annotated[int, Field(ge=0, le=100)] = 3
    public_url: HttpUrl | None = None
    cors_origins: Annotated[tuple[WebOrigin, ...], OneOrMany] = ()
    open_contracts: Annotated[tuple[Annotated[ContractName, AnyCase], ...], OneOrMany] = ()
    default_agent: str | None = None
    default_repo: Filled | None = None
    max_running: Annotated[int, Field(ge=0, le=5000)] = 4
    max_retries: Annotated[int, Field(ge=0, le=100)] = 2
    timeout_seconds: Seconds = 1800
    retry_window_hours: Annotated[float, Field(ge=0, le=24 * 365)] = 24
    sandbox: SandboxChoice = "auto"
    sandbox_paths: Annotated[tuple[Filled, ...], OneOrMany] = ()
    stall_seconds: Seconds = 600
    git_user_name: Filled = "Shiftboss"
    git_user_email: Filled = "shiftboss@localhost"


class Engine(Input):
    address: Filled | None = None
    namespace: Filled = "default"
    binary: Filled | None = None


class Store(Input):
    url: Annotated[str, starting_with("postgresql://", "postgres://", "postgresql+asyncpg://", "sqlite:///")] | None = (
        None
    )


class Limits(Input):
    json_body_bytes: Count = 8 * MIB
    model_request_bytes: Count = 64 * MIB
    webhook_bytes: Count = 25 * MIB
    json_depth: Annotated[int, Field(ge=1, le=200)] = 100
    push_bytes: Count = 2048 * MIB
    dependencies: Count = 1000
    open_tasks: Count = 10_000
    socket_events: Count = 10_000
    socket_stall_seconds: Seconds = 30
    log_bytes: Annotated[int, Field(ge=1024)] = 256 * MIB


class Repo(Recipe):
    url: Filled
    copy_files: Annotated[tuple[RepoPath, ...], OneOrMany] = Field((), alias="copy")
    env: Environment = {}
    setup_env: Environment = {}
    cache: Annotated[tuple[RepoPath, ...], OneOrMany] = ()
    deliver: Delivery | None = None
    forge: str | None = None
    full_name: Annotated[str, Field(pattern=r"^[\w.-]+/[\w.-]+$")] | None = None

    @property
    def name_on_forge(self) -> str:
        return self.full_name or "/".join(re.split(r"[/:]", self.url.rstrip("/").removesuffix(".git"))[-2:])


class Forge(Input):
    kind: Annotated[Literal["gitea", "forgejo", "github"], AnyCase]
    url: Annotated[HttpUrl, AfterValidator(lambda url: url.rstrip("/"))]
    api_url: HttpUrl | None = None
    token: Annotated[Filled, AfterValidator(_fit_for_a_header)]
    webhook_secret: Filled | None = None
    poll_seconds: Annotated[float, Field(ge=0, le=86400, strict=True)] = 60
    merge_method: Annotated[Literal["merge", "squash", "rebase"], AnyCase] = "merge"

    def hosts(self, url: str) -> bool:
        return url.lower().startswith(f"{self.url.lower()}/")


class Host(Input):
    ssh: Annotated[str, AfterValidator(_ssh_address)]
    max_running: Annotated[int, Field(ge=0, le=5000)] = 4
    capabilities: Annotated[tuple[Name, ...] | None, OneOrMany] = None
    key: Filled | None = None
    known_hosts: Filled | None = None
    python: Filled = "python3"
    folder: Filled = "~/.local/share/shiftboss-host"
    path: Filled | None = None
    sandbox: SandboxChoice | None = None

    @property
    def address(self) -> tuple[str | None, str, int | None]:
        """The user, the host and the port."""
        found = _SSH_ADDRESS.fullmatch(self.ssh)
        assert found is not None
        return found["user"], found["host"].strip("[]"), int(found["port"]) if found["port"] else None


class Budget(Input):
    task_usd: Amount | None = None
    daily_usd: Amount | None = None
    monthly_usd: Amount | None = None
    task_tokens: Count | None = None
    daily_tokens: Count | None = None
    monthly_tokens: Count | None = None

    @property
    def caps(self) -> list[Cap]:
        sizes = ((*name.split("_"), size) for name, size in self if size is not None)
        caps = [Cap.model_validate({"scope": scope, "unit": unit, "size": size}) for scope, unit, size in sizes]
        return sorted(caps, key=lambda cap: ("task", "monthly", "daily").index(cap.scope))  # the longest wait first

    @property
    def shared_caps(self) -> list[Cap]:
        return [cap for cap in self.caps if cap.scope != "task"]


class Provider(Input):
    api: Annotated[Api, AnyCase] = "chat"
    base_url: HttpUrl
    api_key: Key | None = None
    drop: Annotated[tuple[str, ...], OneOrMany] = ()


class Model(Input):
    provider: str
    name: Name
    input_usd_per_mtok: Amount | None = None
    output_usd_per_mtok: Amount | None = None
    cached_usd_per_mtok: Amount | None = None
    context_tokens: Annotated[int, Field(ge=2048)] | None = None
    max_output_tokens: Count | None = None

    @property
    def default_output(self) -> int:
        """For a request that sets no limit, where a budget or the provider needs one."""
        return self.max_output_tokens or min(16_384, self.most_output)

    @property
    def most_output(self) -> int:
        return self.max_output_tokens or (self.context_tokens or 10**9) // 4

    @model_validator(mode="after")
    def _priced_both_ways(self) -> Self:
        if (self.input_usd_per_mtok is None) != (self.output_usd_per_mtok is None):
            raise ValueError("needs both `input_usd_per_mtok` and `output_usd_per_mtok`, or neither")
        return self


class Agent(Input):
    harness: Annotated[Literal["shell", "command", "builtin", "codex", "claude-code", "acp"], AnyCase]
    command: tuple[Text, ...] = ()
    model: str = "default"
    auth: Annotated[Literal["gateway", "login"], AnyCase] = "gateway"
    env: Environment = {}
    keep: Annotated[tuple[RepoPath, ...], OneOrMany] = ()
    stall_seconds: Seconds | None = None
    prompt: Text | None = None
    tools: tuple[ToolName, ...] = ()
    max_turns: Count = 200

    @model_validator(mode="after")
    def _settings_fit_the_harness(self) -> Self:
        if self.harness in ("command", "acp") and not self.command:
            raise ValueError('needs a `command`, such as ["./my-agent", "{prompt_file}"]')
        if self.harness in ("shell", "builtin") and self.command:
            raise ValueError('has a `command`, which needs harness = "command"')
        if self.auth == "login" and self.harness not in LOGINS:
            raise ValueError(f'has auth = "login", which only these harnesses have: {", ".join(LOGINS)}')
        if self.harness != "builtin" and (stray := sorted({"prompt", "tools", "max_turns"} & self.model_fields_set)):
            raise ValueError(f'has `{stray[0]}`, which needs harness = "builtin"')
        if any(not path.startswith("~/") for path in self.keep):
            raise ValueError("has a `keep` folder that does not start with ~/")
        return self


LOGINS = {"codex": "codex", "claude-code": "claude"}  # the harnesses that can use one, and their programs
BUILT_IN_AGENTS: dict[str, dict[str, object]] = {
    "shell": {"harness": "shell"},
    "coder": {"harness": "builtin", "prompt": CODER_PROMPT, "tools": get_args(ToolName)},
    "codex": {"harness": "codex"},
    "claude-code": {"harness": "claude-code"},
    "opencode": {"harness": "acp", "command": ["opencode", "acp"]},
}


class Config(Input):
    orchestrator: Orchestrator = Orchestrator()
    engine: Engine = Engine()
    store: Store = Store()
    limits: Limits = Limits()
    budget: Budget = Budget()
    repos: dict[str, Repo] = {}
    forges: dict[str, Forge] = {}
    hosts: dict[str, Host] = {}
    providers: dict[str, Provider] = {}
    models: dict[str, Model] = {}
    agents: dict[str, Agent] = Field({}, validate_default=True)
    _from_environment: tuple[str, ...] = PrivateAttr(())

    def given_by_environment(self, values: Iterable[str]) -> Self:
        config = self.but()
        config._from_environment = tuple(values)
        return config

    @property
    def secrets(self) -> list[str]:
        """Longest first. Whatever the file took from the environment may be one, unless it is short or an address."""
        keys = [self.orchestrator.api_key, self.orchestrator.http_pull_token]
        keys += [provider.api_key for provider in self.providers.values()]
        keys += [key for forge in self.forges.values() for key in (forge.token, forge.webhook_secret)]
        keys += [value for value in self._from_environment if not re.fullmatch(r"https?://[^/@?]+/?", value)]
        return sorted({key for key in keys if key and len(key) >= 8}, key=len, reverse=True)

    @field_validator("agents", mode="before")
    @classmethod
    def _with_built_in(cls, given: object) -> object:
        if not isinstance(given, dict) or not all(isinstance(entry, dict) for entry in given.values()):
            return given
        agents = BUILT_IN_AGENTS | given
        for name, usual in BUILT_IN_AGENTS.items():  # an entry amends a built-in agent, unless it is another kind
            if str(agents[name].get("harness", usual["harness"])).lower() == usual["harness"]:
                agents[name] = usual | agents[name]
        return agents

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        uses: list[tuple[str, str, list[str]]] = []
        for name, model in self.models.items():
            uses.append((f"models.{name}.provider", model.provider, [*self.providers]))
        for name, agent in self.agents.items():
            if agent.model != "default" and agent.auth != "login":
                uses.append((f"agents.{name}.model", agent.model, [*self.models]))
        for name, repo in self.repos.items():
            if repo.forge:
                uses.append((f"repos.{name}.forge", repo.forge, [*self.forges]))
            elif repo.deliver == "pr" and not self.forge_of(repo):
                raise ValueError(f'`repos.{name}` has deliver = "pr", which needs a `forge`')
        if default_agent := self.orchestrator.default_agent:
            uses.append(("orchestrator.default_agent", default_agent, [*self.agents]))
        if (default_repo := self.orchestrator.default_repo) and not re.search(r"[/:]", default_repo):
            uses.append(("orchestrator.default_repo", default_repo, [*self.repos]))
        for key, name, known in uses:
            if name not in known:
                raise ValueError(f"`{key}` names `{name}`, which is not configured. {suggest(name, known)}")
        return self

    def agent(self, name: str) -> Agent:
        if name not in self.agents:
            raise BadInput(f"There is no agent `{name}`. {suggest(name, self.agents)}")
        return self.agents[name]

    def agent_of(self, task: Task) -> Agent:
        claimant = task.current and task.current.claimant
        return Agent.model_validate(claimant.agent) if claimant and claimant.agent else self.agent(task.spec.agent)

    def model(self, asked: object, agent: Agent) -> Model:
        """Agents ask for names of their own choosing. One that is not configured means the agent's model."""
        own = self.models.get(agent.model)
        is_another = isinstance(asked, str) and not (own and own.name == asked)
        if model := (self.models.get(str(asked)) if is_another else None) or own:
            return model
        raise BadInput(NO_MODEL)

    def caps(self, spec: Spec) -> list[Cap]:
        own = {"task_usd": spec.budget_usd, "task_tokens": spec.budget_tokens}
        return self.budget.but(**{name: size for name, size in own.items() if size is not None}).caps

    def repo(self, name_or_url: str) -> Repo:
        """A configured repo's settings apply whether it is named or its URL is given."""
        if name_or_url in self.repos:
            return self.repos[name_or_url]
        configured = (repo for repo in self.repos.values() if repo.url == name_or_url)
        return next(configured, Repo(url=name_or_url))

    def repo_of(self, spec: Spec) -> Repo:
        """A task whose repo has left the config goes on with the address that it had."""
        still_named = spec.repo in self.repos or redact(spec.repo) == spec.address
        return self.repo(spec.repo if still_named else spec.address)

    def forge_of(self, repo: Repo) -> str | None:
        return repo.forge or next((name for name, forge in self.forges.items() if forge.hosts(repo.url)), None)

    def repos_on(self, forge: str) -> dict[str, str]:
        """The configured repos, by their names on the forge."""
        return {repo.name_on_forge: name for name, repo in self.repos.items() if self.forge_of(repo) == forge}


def is_path(url: str) -> bool:
    """Git's rule: a colon before the first slash makes it a URL."""
    return re.match(r"[^/]*:", url) is None
