"""Tries each thing that the server depends on, from where the server stands."""

import asyncio
from collections.abc import Awaitable

from fastapi import APIRouter

from adapters.git.runner import GitError
from adapters.llm import diagnosis
from api.control.hosts import list_hosts
from api.errors import answering, problem
from api.service import Service, TheService
from domain.config import LOGINS, NO_MODEL, Repo
from domain.errors import ShiftbossError
from domain.text import plain, redact
from domain.values import Value

router = APIRouter(route_class=answering(problem))

_PATIENCE_SECONDS = 25


class Finding(Value):
    subject: str
    ok: bool
    detail: str  # with the remedy, if it is not ok


class Diagnosis(Value):
    findings: list[Finding]
    programs: dict[
        str, str
    ]  # by agent. Only a process in an agent's own environment can tell if they are there.
    agents_in_use: list[str]


@router.get("/diagnosis")
async def diagnose(service: TheService) -> Diagnosis:
    config = service.config
    in_use = list(dict.fromkeys([config.orchestrator.usual_agent, *config.configured_agents]))
    trials = {"engine": _engine(service), "sandbox": _sandbox(service)}
    trials |= {
        f"model of {name}": _model(service, name)
        for name in in_use
        if not config.agents[name].is_opaque
    }
    gateway = service.resources.gateway
    trials |= {
        f"provider {name}": diagnosis.try_provider(gateway, name) for name in config.providers
    }
    trials |= {f"model {name}": diagnosis.try_model(gateway, name) for name in config.models}
    trials |= {f"forge {name}": _forge(service, name) for name in config.forges}
    trials |= {f"repo {name}": _repo(service, one) for name, one in config.repos.items()}
    trials |= {f"host {name}": _host(service, name) for name in config.hosts}
    programs = {
        name: next(iter(agent.command), LOGINS.get(agent.harness))
        for name, agent in config.agents.items()
    }
    return Diagnosis(
        findings=await asyncio.gather(*(_try(subject, trial) for subject, trial in trials.items())),
        programs={name: program for name, program in programs.items() if program},
        agents_in_use=in_use,
    )


async def _try(subject: str, trial: Awaitable[str]) -> Finding:
    try:
        return Finding(
            subject=subject, ok=True, detail=await asyncio.wait_for(trial, _PATIENCE_SECONDS)
        )
    except (ShiftbossError, GitError) as error:
        return Finding(subject=subject, ok=False, detail=plain(redact(str(error))))
    except TimeoutError:
        return Finding(
            subject=subject,
            ok=False,
            detail="It does not answer. Check its address, and any firewall.",
        )


async def _engine(service: Service) -> str:
    await service.resources.engine.check()
    await service.require_worker()
    return "it answers, and a worker is running"


async def _sandbox(service: Service) -> str:
    sandbox = service.resources.sandbox
    if not sandbox.program and service.config.orchestrator.sandbox != "none":
        raise ShiftbossError(
            f"There is none ({sandbox.why_none}), so agents can reach what you can. Install bubblewrap and run "
            '`shiftboss down`, or accept that with sandbox = "none" under [orchestrator].'
        )
    return sandbox.program or "turned off in the config"


async def _model(service: Service, name: str) -> str:
    agent = service.config.agents[name]
    if agent.auth == "login":
        return "its own login"
    if agent.model not in service.config.models:
        raise ShiftbossError(NO_MODEL)
    return service.config.models[agent.model].name


async def _forge(service: Service, name: str) -> str:
    repos = service.config.repos_on(name)
    for repo in repos:
        await service.resources.forges.project(name, repo).open_pulls()
    return (
        f"its token opens {', '.join(repos)}"
        if repos
        else "no configured repo is on it, so its token is untried"
    )


async def _repo(service: Service, repo: Repo) -> str:
    return f"its base is {(await service.resources.origin(repo).list()).choose_base(None)[0] or 'a commit'}"


async def _host(service: Service, name: str) -> str:
    while f"ssh/{name}" not in await service.resources.store.fleet.host_problems():
        await asyncio.sleep(0.2)
    if away := next(
        host.problem for host in (await list_hosts(service)).hosts if host.name == f"ssh/{name}"
    ):
        raise ShiftbossError(away)
    return "connected"
