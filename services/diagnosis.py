"""Checks each thing that the server depends on, from the server's own machine."""

import asyncio
from collections.abc import Awaitable
from typing import Protocol

from adapters.concurrency import in_thread
from adapters.dependencies import (
    HasConfig,
    HasEngine,
    HasForges,
    HasGateway,
    HasRepos,
    HasSandbox,
    HasStore,
)
from adapters.git.runner import GitError
from adapters.llm import diagnosis
from adapters.sandbox.bubblewrap import describe
from adapters.sandbox.user_tools import describe_settings
from adapters.server_networks import fallback_notice, require_networks
from domain.config import NO_MODEL, Config, Repo
from domain.errors import BadInput, ShiftbossError
from domain.fleet import ssh_host
from domain.text import list_some, plain, redact
from domain.values import Value
from services.hosts import list_hosts
from services.principals import Principal
from services.rights import require_admin
from services.waiting import require_worker

_TIMEOUT_SECONDS = 25


class _Needs(HasConfig, HasEngine, HasForges, HasGateway, HasRepos, HasSandbox, HasStore, Protocol):
    """The things that are checked."""


class Finding(Value):
    """The result of one check. If it is not ok, `detail` includes the remedy."""

    subject: str
    ok: bool
    detail: str


class Diagnosis(Value):
    """What the server found, and what it leaves for the client to check."""

    findings: list[Finding]
    # Each agent's program. Only a process in the agent's own environment can tell if it is there.
    programs: dict[str, str]
    agents_in_use: list[str]


async def diagnose(resources: _Needs, principal: Principal) -> Diagnosis:
    """Checks the engine, the sandbox, and each configured provider, model, forge, repo and host."""
    await require_admin(resources.store, principal, "read", "diagnosis")
    config = resources.config
    in_use = list(dict.fromkeys([config.orchestrator.usual_agent, *config.configured_agents]))
    checks = _checks(resources, in_use)
    findings = await asyncio.gather(*(_run(subject, check) for subject, check in checks.items()))
    programs = {name: agent.program for name, agent in config.agents.items() if agent.program}
    return Diagnosis(findings=findings, programs=programs, agents_in_use=in_use)


def _checks(resources: _Needs, agents_in_use: list[str]) -> dict[str, Awaitable[str]]:
    """Returns the checks by subject. Each returns what it found, or raises with the remedy."""
    config = resources.config
    checks: dict[str, Awaitable[str]] = {
        "engine": _check_engine(resources),
        "search attributes": _check_search_attributes(resources),
        "sandbox": _check_sandbox(resources),
        "connection settings": in_thread(describe_settings),
    }
    if resources.sandbox.program:
        checks["network"] = _check_network(resources)
    for name in agents_in_use:
        if not config.agents[name].is_opaque:
            checks[f"model of {name}"] = _check_agents_model(config, name)
    for name in config.providers:
        checks[f"provider {name}"] = diagnosis.try_provider(resources.gateway, name)
    for name in config.models:
        checks[f"model {name}"] = diagnosis.try_model(resources.gateway, name)
    for name in config.forges:
        checks[f"forge {name}"] = _check_forge(resources, name)
    for name, repo in config.repos.items():
        checks[f"repo {name}"] = _check_repo(resources, repo)
    for name in config.hosts:
        checks[f"host {name}"] = _check_host(resources, ssh_host(name))
    return checks


async def _run(subject: str, check: Awaitable[str]) -> Finding:
    try:
        detail = await asyncio.wait_for(check, _TIMEOUT_SECONDS)
    except (ShiftbossError, GitError) as error:
        return Finding(subject=subject, ok=False, detail=plain(redact(str(error))))
    except TimeoutError:
        advice = "It does not answer. Check its address, and any firewall."
        return Finding(subject=subject, ok=False, detail=advice)
    return Finding(subject=subject, ok=True, detail=detail)


async def _check_engine(resources: _Needs) -> str:
    await resources.engine.check()
    await require_worker(resources.store)
    return "it answers, and a worker is running"


async def _check_search_attributes(resources: _Needs) -> str:
    if advice := await resources.engine.register_search_attributes():
        raise BadInput(advice)
    return "they are registered, so the Temporal UI can search tasks"


async def _check_sandbox(resources: _Needs) -> str:
    sandbox = resources.sandbox
    if not sandbox.program and resources.config.orchestrator.sandbox != "none":
        raise ShiftbossError(
            f"There is none ({sandbox.why_none}), so agents can reach what you can. "
            "Install bubblewrap and run `shiftboss down`, "
            'or accept that with sandbox = "none" under [orchestrator].'
        )
    if not sandbox.program:
        return "turned off in the config"
    return await in_thread(describe, sandbox.program)


async def _check_network(resources: _Needs) -> str:
    support = resources.networks.support
    require_networks(resources.config, support)
    if notice := fallback_notice(resources.config, support):
        raise ShiftbossError(notice)
    confinement = resources.config.orchestrator.confinement
    if not support.is_private(confinement):
        return "the machine's own, as the config says"
    if confinement.allow_list is None:
        return f"each task has its own, through {support.pasta}"
    return f"each task has its own, which reaches {list_some(confinement.allow_list) or 'no host'}"


async def _check_agents_model(config: Config, agent_name: str) -> str:
    agent = config.agents[agent_name]
    if agent.auth == "login":
        return "its own login"
    if agent.model not in config.models:
        raise ShiftbossError(NO_MODEL)
    return config.models[agent.model].name


async def _check_forge(resources: _Needs, name: str) -> str:
    repos = resources.config.repos_on(name)
    if not repos and (app := resources.forges.app(name)):
        return f"its key is that of {await app.login()}, but no configured repo is on it"
    if not repos:
        return "no configured repo is on it, so its token is untried"
    for repo in repos:
        await resources.forges.project(name, repo).open_pulls()
    return f"its token opens {', '.join(repos)}"


async def _check_repo(repos: HasRepos, repo: Repo) -> str:
    """Checks that the origin can be read, and has the base from which tasks start."""
    refs = await repos.origin(repo).list()
    branch, _ = refs.choose_base(repo.base)
    return f"its base is {branch or repo.base or 'a commit'}"


async def _check_host(resources: _Needs, name: str) -> str:
    """Waits until a worker has tried to connect to the SSH host, and reports how that went."""
    while name not in await resources.store.fleet.host_problems():
        await asyncio.sleep(0.2)
    hosts = await list_hosts(resources.store, resources.config)
    host = next(host for host in hosts if host.name == name)
    if host.problem or host.notice:
        raise ShiftbossError(host.problem or host.notice)
    return "connected"
