"""Where attempts can run: this machine, SSH hosts and fleet members."""

from fastapi import APIRouter

from api.errors import answering, problem
from api.service import TheService
from domain.fleet import MemberStatus, member_host, ssh_host
from domain.task import LOCAL
from domain.values import Value

router = APIRouter(route_class=answering(problem))


class HostView(Value):
    name: str
    status: MemberStatus
    slots: int
    running: int = 0
    capabilities: tuple[str, ...] | None = None  # None: it takes any task
    problem: str | None = None


class HostList(Value):
    hosts: list[HostView]


@router.get("/hosts")
async def list_hosts(service: TheService) -> HostList:
    store, config = service.resources.store, service.config
    load, problems = await store.fleet.load(), await store.fleet.host_problems()
    working = await store.presence.any_alive("worker")
    hosts = [HostView(name=LOCAL, status="online" if working else "offline", slots=config.orchestrator.max_running)]
    for name, host in config.hosts.items():
        away = problems.get(ssh_host(name), "No worker has connected yet.") if working else "No worker is running."
        terms = {"slots": host.max_running, "capabilities": host.capabilities}
        hosts.append(HostView(name=ssh_host(name), status="offline" if away else "online", problem=away, **terms))
    for member in await store.fleet.members():
        terms = {"slots": member.max_concurrency, "capabilities": member.capabilities}
        hosts.append(HostView(name=member_host(member.id), status=member.status, **terms))
    return HostList(hosts=[host.but(running=load.get(host.name, 0)) for host in hosts])
