"""The operator's configuration."""

import re
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, StringConstraints, field_validator, model_validator

from domain.errors import BadInput
from domain.parsing import suggest
from domain.recipe import Recipe
from domain.task import Spec
from domain.text import redact
from domain.values import AnyCase, Filled, Input, Name, OneOrMany, RepoPath, Seconds, Text, starting_with

MIB = 1024 * 1024

Count = Annotated[int, Field(ge=1)]
Environment = dict[
    Annotated[str, StringConstraints(pattern=r"^[^=\x00]+$")],
    Annotated[Text, BeforeValidator(lambda value: str(value) if type(value) is int else value)],
]
HttpUrl = Annotated[Name, starting_with("http://", "https://")]
Delivery = Annotated[Literal["none", "branch"], AnyCase]


class Orchestrator(Input):
    api_key: Filled | None = None
    public_url: HttpUrl | None = None
    default_agent: str | None = None
    default_repo: Filled | None = None
    max_running: Annotated[int, Field(ge=1, le=5000)] = 4
    max_retries: Annotated[int, Field(ge=0, le=100)] = 2
    timeout_seconds: Seconds = 1800
    retry_window_hours: Annotated[float, Field(ge=0, le=24 * 365)] = 24
    sandbox: Annotated[Literal["auto", "none"], AnyCase] = "auto"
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
    json_depth: Annotated[int, Field(ge=1, le=200)] = 100
    push_bytes: Count = 2048 * MIB
    dependencies: Count = 1000
    open_tasks: Count = 10_000
    log_bytes: Annotated[int, Field(ge=1024)] = 256 * MIB


class Repo(Recipe):
    url: Filled
    copy_files: Annotated[tuple[RepoPath, ...], OneOrMany] = Field((), alias="copy")
    env: Environment = {}
    setup_env: Environment = {}
    cache: Annotated[tuple[RepoPath, ...], OneOrMany] = ()
    deliver: Delivery = "branch"


class Provider(Input):
    api: Annotated[Literal["chat"], AnyCase] = "chat"
    base_url: HttpUrl
    api_key: Text | None = None


class Model(Input):
    provider: str
    name: Filled


class Agent(Input):
    harness: Annotated[Literal["shell", "command"], AnyCase]
    command: tuple[Text, ...] = ()
    model: str = "default"
    env: Environment = {}

    @model_validator(mode="after")
    def _command_fits_harness(self) -> Self:
        if self.harness == "command" and not self.command:
            raise ValueError('needs a `command`, such as ["./my-agent", "{prompt_file}"]')
        if self.harness == "shell" and self.command:
            raise ValueError('has a `command`, which needs harness = "command"')
        return self


BUILT_IN_AGENTS = {"shell": {"harness": "shell"}}


class Config(Input):
    orchestrator: Orchestrator = Orchestrator()
    engine: Engine = Engine()
    store: Store = Store()
    limits: Limits = Limits()
    repos: dict[str, Repo] = {}
    providers: dict[str, Provider] = {}
    models: dict[str, Model] = {}
    agents: dict[str, Agent] = Field({}, validate_default=True)

    @field_validator("agents", mode="before")
    @classmethod
    def _with_built_in(cls, given: object) -> object:
        if not isinstance(given, dict) or not all(isinstance(entry, dict) for entry in given.values()):
            return given
        names = BUILT_IN_AGENTS | given
        return {name: BUILT_IN_AGENTS.get(name, {}) | given.get(name, {}) for name in names}

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        uses: list[tuple[str, str, list[str]]] = []
        for name, model in self.models.items():
            uses.append((f"models.{name}.provider", model.provider, [*self.providers]))
        for name, agent in self.agents.items():
            if agent.model != "default":
                uses.append((f"agents.{name}.model", agent.model, [*self.models]))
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

    def model(self, asked: object, agent: str) -> Model:
        """Agents ask for names of their own choosing. One that is not configured means the agent's model."""
        name = asked if isinstance(asked, str) and asked in self.models else self.agent(agent).model
        if name not in self.models:
            raise BadInput(f"No model is configured. Add [models.{name}] and its provider to Shiftboss's config.")
        return self.models[name]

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


def is_path(url: str) -> bool:
    """Git's rule: a colon before the first slash makes it a URL."""
    return re.match(r"[^/]*:", url) is None
