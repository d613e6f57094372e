"""The whole config, with the look-ups that span several of its tables."""

import functools
from collections.abc import Iterable, Mapping
from datetime import datetime
from typing import Any, Self

from pydantic import PrivateAttr, model_validator

from domain.config.agents import BUILT_IN_AGENTS, BUILT_IN_TOOLS, Agent
from domain.config.cross_checks import check_tables_agree
from domain.config.models import NO_MODEL, Model
from domain.config.pipelines import BUILT_IN_PIPELINES, CODE_REVIEW
from domain.config.remotes import Repo, same_repo
from domain.config.secret_values import secrets_in, secrets_of_repo
from domain.config.tables import Tables
from domain.errors import BadInput
from domain.llm.budget import Cap
from domain.parsing import suggest
from domain.sandbox.confinement import Confinement
from domain.sandbox.proxy_logins import proxy_secrets
from domain.task.model import Task
from domain.task.spec import Spec
from domain.task.states import Stage
from domain.text import redact

_KEPT_FOR_RUNNING_WORK = ("repos", "forges", "providers", "models", "agents", "pipelines")


class Config(Tables):
    """The operator's whole config file."""

    _from_environment: tuple[str, ...] = PrivateAttr(())
    _proxy_secrets: tuple[str, ...] = PrivateAttr(())
    # What the configs before a reload had. The secrets of repos are by the repo's address.
    _former_secrets: frozenset[str] = PrivateAttr(frozenset())
    _former_repo_secrets: dict[str, frozenset[str]] = PrivateAttr({})
    # For each reload that removed entries, oldest first: its time, and this config with the entries
    # that it and the later ones removed.
    _removals: "tuple[tuple[datetime, Config], ...]" = PrivateAttr(())

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        check_tables_agree(self)
        return self

    def given_by_environment(self, values: Iterable[str]) -> Self:
        """Returns a copy that knows which values came from the environment, to hide them."""
        config = self.but()
        config._from_environment = tuple(values)
        return config

    def behind_proxies(self, environment: Mapping[str, str]) -> Self:
        """Returns a copy that knows the passwords in the server's proxy variables, to hide them."""
        config = self.but()
        config._proxy_secrets = tuple(proxy_secrets(environment))
        return config

    def remembering(self, running: "Config", from_file: "Config", now: datetime) -> Self:
        """Returns a copy that still hides both configs' secrets, and knows what was removed."""
        config = self.but()
        config._former_secrets = frozenset((*running.secrets, *from_file.secrets))
        by_address = dict(running._former_repo_secrets)
        for repo in running.repos.values():
            address = redact(repo.url)
            by_address[address] = by_address.get(address, frozenset()) | secrets_of_repo(repo)
        config._former_repo_secrets = by_address
        config._removals = ()  # so that the copies below have none
        removals = running._removals
        if config._with_entries_of(running) != config:
            removals += ((now, running),)
        config._removals = tuple((at, config._with_entries_of(former)) for at, former in removals)
        return config

    def _with_entries_of(self, former: "Config") -> Self:
        return self.but(
            **{
                table: _with_missing(getattr(self, table), getattr(former, table))
                for table in _KEPT_FOR_RUNNING_WORK
            }
        )

    @property
    def with_removed(self) -> "Config":
        """This config plus the entries that reloads have removed, for work that is under way."""
        return self._removals[0][1] if self._removals else self

    def for_task(self, task: Task) -> "Config":
        """Returns the config as a task sees it.

        Once prepared, an attempt keeps the entries that have been removed since it began.
        """
        if task.stage in (None, Stage.PREPARE):
            return self
        # A worker that reloads a moment late can still prepare an attempt with a removed agent.
        if not task.current or task.spec.agent not in self.agents:
            return self.with_removed
        return next((kept for at, kept in self._removals if at > task.current.started_at), self)

    @property
    def needs_sign_in(self) -> bool:
        """Whether a request must say who sends it. If not, anyone on loopback is the admin."""
        return bool(self.orchestrator.api_key or self.sso)

    @property
    def secrets(self) -> list[str]:
        """The values that must never be stored or shown, longest first.

        Any value that the file took from the environment counts, unless it is short or an address.
        """
        secrets = secrets_in(self, self._from_environment)
        secrets.update(self._proxy_secrets, self._former_secrets)
        return sorted(secrets, key=len, reverse=True)

    def secrets_of(self, spec: Spec) -> list[str]:
        """Returns the secrets to mask for one task: `secrets`, and its repo's `setup_env`."""
        former = self._former_repo_secrets.get(spec.address, ())
        own = secrets_of_repo(self.repo_of(spec)).union(former)
        return sorted([*self.secrets, *own], key=len, reverse=True)

    def agent(self, name: str) -> Agent:
        """Returns the named agent, or raises `BadInput` with the nearest name."""
        if name not in self.agents:
            raise BadInput(f"There is no agent `{name}`. {suggest(name, self.agents)}")
        return self.agents[name]

    def agent_of(self, task: Task) -> Agent:
        """Returns the agent that runs a task: a fleet member's own, or else the configured one."""
        claimant = task.current.claimant if task.current else None
        if claimant and claimant.agent:
            # These settings come from the store, where a newer release may have added to them.
            agent = Agent.model_validate(claimant.agent, extra="ignore")
            # A grant can be withdrawn while an attempt runs.
            withheld = self.tools_withheld_from_member(agent)
            return agent.but(tools=tuple(tool for tool in agent.tools if tool not in withheld))
        return self.for_task(task).agent(task.spec.agent)

    def tools_withheld_from_member(self, agent: Agent) -> list[str]:
        """Returns those of the tools of a fleet member's agent that the config does not grant."""
        granted = (*set(BUILT_IN_TOOLS) - self.tools.keys(), *self.orchestrator.member_tools)
        return [tool for tool in agent.tools if tool not in granted]

    def model(self, asked: object, agent: Agent) -> Model:
        """Returns the model that answers when an agent asks for the model named `asked`.

        Agents ask for names of their own choosing. A name that is not configured means the
        agent's own model.
        """
        own = self.models.get(agent.model)
        if own and own.name == asked:
            return own
        if isinstance(asked, str) and asked in self.models:
            return self.models[asked]
        if own:
            return own
        raise BadInput(NO_MODEL)

    @property
    def configured_agents(self) -> list[str]:
        """The names of the agents that the file adds or amends."""
        built_in = {name: Agent.model_validate(entry) for name, entry in BUILT_IN_AGENTS.items()}
        return [
            name
            for name, agent in self.agents.items()
            if name not in built_in or agent.but(model="default") != built_in[name]
        ]

    @property
    def invocable(self) -> dict[str, Agent]:
        """The agents that can answer a message with no task, by name."""
        return {name: agent for name, agent in self.agents.items() if not agent.needs_a_clone}

    def is_code_review(self, pipeline: str) -> bool:
        """Tells whether a pipeline is the built-in code review.

        A pipeline that the config defines under that name is a pipeline like any other.
        """
        return pipeline == CODE_REVIEW and self.pipelines[pipeline] == BUILT_IN_PIPELINES[pipeline]

    def caps(self, spec: Spec) -> list[Cap]:
        """Returns the caps that hold for a task. Its own budget replaces the config's per task."""
        own = {"task_usd": spec.budget_usd, "task_tokens": spec.budget_tokens}
        overrides = {name: size for name, size in own.items() if size is not None}
        budget = self.budget.but(**overrides) if overrides else self.budget
        return budget.caps

    def repo(self, name_or_url: str) -> Repo:
        """Returns a repo's settings, given its name or its URL. An unknown URL gets defaults."""
        if name_or_url in self.repos:
            return self.repos[name_or_url]
        configured = (repo for repo in self.repos.values() if repo.url == name_or_url)
        return next(configured, None) or _unconfigured_repo(name_or_url)

    def repo_of(self, spec: Spec) -> Repo:
        """Returns the settings of a task's repo.

        A task whose repo has left the config goes on with the address that it had.
        """
        still_named = spec.repo in self.repos or redact(spec.repo) == spec.address
        return self.repo(spec.repo if still_named else spec.address)

    def confinement_of(self, repo: Repo) -> Confinement:
        """Returns a repo's network and limits: its own, or else those of `[orchestrator]`.

        A task cannot escape a repo's settings by writing the repo's address in another way.
        """
        if not any(known is repo for known in self.repos.values()):
            alike = (known for known in self.repos.values() if same_repo(known.url, repo.url))
            repo = next(alike, repo)
        return repo.confinement.over(self.orchestrator.confinement)

    def repo_at(self, forge: str, full_name: str) -> str:
        """Returns the configured name of a forge's `owner/name` repo, or else the repo's URL."""
        named = {name.lower(): repo for name, repo in self.repos_on(forge).items()}
        return named.get(full_name.lower(), f"{self.forges[forge].url}/{full_name}.git")

    def repos_on(self, forge: str) -> dict[str, str]:
        """Maps the `owner/name` of each configured repo on a forge to its name in the config."""
        return {
            repo.name_on_forge: name
            for name, repo in self.repos.items()
            if self.forge_of(repo) == forge
        }


@functools.lru_cache(maxsize=64)
def _unconfigured_repo(url: str) -> Repo:
    return Repo(url=url)


def _with_missing(table: dict[str, Any], former: dict[str, Any]) -> dict[str, Any]:
    """Adds the former entries after the table's own, so that a search finds those first."""
    return table | {name: entry for name, entry in former.items() if name not in table}
