"""The whole config, and what follows from its tables together."""

import re
from collections.abc import Iterable
from typing import Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from domain.config.agents import BUILT_IN_AGENTS, BUILT_IN_TOOLS, Agent, Tool
from domain.config.models import NO_MODEL, Budget, Model, Provider
from domain.config.pipelines import BUILT_IN_PIPELINES, CODE_REVIEW, Pipeline
from domain.config.remotes import Forge, Host, Repo
from domain.config.server import Engine, Limits, Orchestrator, Retention, Store
from domain.errors import BadInput
from domain.llm.budget import Cap
from domain.llm.known_providers import KNOWN, key_variable
from domain.parsing import suggest
from domain.task.model import Spec, Task
from domain.text import redact
from domain.values import Input, Name


class Config(Input):
    orchestrator: Orchestrator = Orchestrator()
    engine: Engine = Engine()
    store: Store = Store()
    limits: Limits = Limits()
    retention: Retention = Retention()
    budget: Budget = Budget()
    repos: dict[str, Repo] = {}
    forges: dict[str, Forge] = {}
    hosts: dict[str, Host] = {}
    providers: dict[str, Provider] = {}
    models: dict[str, Model] = {}
    agents: dict[str, Agent] = Field({}, validate_default=True)
    tools: dict[str, Tool] = {}
    pipelines: dict[Name, Pipeline] = Field({}, validate_default=True)
    _from_environment: tuple[str, ...] = PrivateAttr(())

    def given_by_environment(self, values: Iterable[str]) -> Self:
        config = self.but()
        config._from_environment = tuple(values)
        return config

    @property
    def secrets(self) -> list[str]:
        """Longest first. Whatever the file took from the environment may be one, unless it is short or an address."""
        keys = [
            self.orchestrator.api_key,
            self.orchestrator.http_pull_token,
            self.engine.api_key,
            *self.orchestrator.notify,
        ]
        keys += [secret for provider in self.providers.values() for secret in provider.secrets]
        keys += [
            key for forge in self.forges.values() for key in (forge.token, forge.webhook_secret)
        ]
        keys += [
            value
            for value in self._from_environment
            if not re.fullmatch(r"https?://[^/@?]+/?", value)
        ]
        return sorted({key for key in keys if key and len(key) >= 8}, key=len, reverse=True)

    @field_validator("agents", mode="before")
    @classmethod
    def _with_built_in(cls, given: object) -> object:
        if not isinstance(given, dict) or not all(
            isinstance(entry, dict) for entry in given.values()
        ):
            return given
        agents = BUILT_IN_AGENTS | given
        for (
            name,
            usual,
        ) in BUILT_IN_AGENTS.items():  # an entry amends a built-in agent, unless it is another kind
            if str(agents[name].get("harness", usual["harness"])).lower() == usual["harness"]:
                agents[name] = usual | agents[name]
        return agents

    @field_validator("pipelines", mode="before")
    @classmethod
    def _with_code_review(cls, given: object) -> object:
        return BUILT_IN_PIPELINES | given if isinstance(given, dict) else given

    @field_validator("tools")
    @classmethod
    def _fit_for_a_model(cls, tools: dict[str, Tool]) -> dict[str, Tool]:
        for name in tools:
            if name in BUILT_IN_TOOLS or not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
                raise ValueError(
                    f"has `{name}`: a name is 1 to 64 letters, digits, - or _, and no built-in tool's"
                )
        return tools

    @model_validator(mode="after")
    def _pipelines_can_run(self) -> Self:
        for name, pipeline in self.pipelines.items():
            if len(pipeline.steps) > self.limits.pipeline_steps:
                raise ValueError(
                    f"`pipelines.{name}` has over {self.limits.pipeline_steps} steps (`limits.pipeline_steps`)"
                )
            for step_name, step in pipeline.steps.items():
                if problem := step.problem_with(self.agents):
                    raise ValueError(f"`pipelines.{name}.steps.{step_name}` {problem}")
        return self

    @model_validator(mode="after")
    def _names_exist(self) -> Self:
        uses: list[tuple[str, str, list[str]]] = []
        for name, model in self.models.items():
            if model.provider in KNOWN and model.provider not in self.providers:
                raise ValueError(
                    f"`models.{name}.provider` names `{model.provider}`, which needs "
                    f"{key_variable(model.provider)} in the environment, or [providers.{model.provider}]"
                )
            uses.append((f"models.{name}.provider", model.provider, [*self.providers]))
            if name in model.fallback:
                raise ValueError(f"`models.{name}.fallback` names the model itself")
            uses += [(f"models.{name}.fallback", other, [*self.models]) for other in model.fallback]
        for name, agent in self.agents.items():
            if agent.model != "default" and agent.auth != "login":
                uses.append((f"agents.{name}.model", agent.model, [*self.models]))
            uses += [
                (f"agents.{name}.tools", tool, [*self.tools, *BUILT_IN_TOOLS])
                for tool in agent.tools
            ]
        for name, repo in self.repos.items():
            if repo.forge:
                uses.append((f"repos.{name}.forge", repo.forge, [*self.forges]))
            elif repo.deliver == "pr" and not self.forge_of(repo):
                raise ValueError(f'`repos.{name}` has deliver = "pr", which needs a `forge`')
            elif repo.review and not self.forge_of(repo):
                raise ValueError(f"`repos.{name}` has `review`, which needs a `forge`")
        if default_agent := self.orchestrator.default_agent:
            uses.append(("orchestrator.default_agent", default_agent, [*self.agents]))
        if (default_repo := self.orchestrator.default_repo) and not re.search(
            r"[/:]", default_repo
        ):
            uses.append(("orchestrator.default_repo", default_repo, [*self.repos]))
        for key, name, known in uses:
            if name not in known:
                raise ValueError(
                    f"`{key}` names `{name}`, which is not configured. {suggest(name, known)}"
                )
        return self

    def agent(self, name: str) -> Agent:
        if name not in self.agents:
            raise BadInput(f"There is no agent `{name}`. {suggest(name, self.agents)}")
        return self.agents[name]

    def agent_of(self, task: Task) -> Agent:
        claimant = task.current and task.current.claimant
        return (
            Agent.model_validate(claimant.agent)
            if claimant and claimant.agent
            else self.agent(task.spec.agent)
        )

    def model(self, asked: object, agent: Agent) -> Model:
        """Agents ask for names of their own choosing. One that is not configured means the agent's model."""
        own = self.models.get(agent.model)
        is_another = isinstance(asked, str) and not (own and own.name == asked)
        if model := (self.models.get(str(asked)) if is_another else None) or own:
            return model
        raise BadInput(NO_MODEL)

    @property
    def configured_agents(self) -> list[str]:
        """Those that the file adds or amends."""
        usual = {name: Agent.model_validate(entry) for name, entry in BUILT_IN_AGENTS.items()}
        return [
            name
            for name, agent in self.agents.items()
            if name not in usual or agent.but(model="default") != usual[name]
        ]

    @property
    def invocable(self) -> dict[str, Agent]:
        return {name: agent for name, agent in self.agents.items() if not agent.needs_a_clone}

    def is_code_review(self, pipeline: str) -> bool:
        """One of that name in the config is a pipeline like any other."""
        return pipeline == CODE_REVIEW and self.pipelines[pipeline] == BUILT_IN_PIPELINES[pipeline]

    def caps(self, spec: Spec) -> list[Cap]:
        own = {"task_usd": spec.budget_usd, "task_tokens": spec.budget_tokens}
        return self.budget.but(
            **{name: size for name, size in own.items() if size is not None}
        ).caps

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
        return repo.forge or next(
            (name for name, forge in self.forges.items() if forge.hosts(repo.url)), None
        )

    def repo_at(self, forge: str, full_name: str) -> str:
        """Its configured name, else its URL."""
        named = {name.lower(): repo for name, repo in self.repos_on(forge).items()}
        return named.get(full_name.lower(), f"{self.forges[forge].url}/{full_name}.git")

    def repos_on(self, forge: str) -> dict[str, str]:
        """The configured repos, by their names on the forge."""
        return {
            repo.name_on_forge: name
            for name, repo in self.repos.items()
            if self.forge_of(repo) == forge
        }
