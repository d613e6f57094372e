"""Where attempts can run: workers, SSH hosts and fleet members."""

from fastapi import APIRouter

from api.errors import answering, problem
from api.service import TheService
from domain.fleet import MemberStatus, member_host, ssh_host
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
    workers, capacity, hosts = (
        await store.presence.known("worker"),
        await store.fleet.capacity(),
        [],
    )
    working = any(worker.alive for worker in workers)
    for worker in sorted(workers, key=lambda worker: worker.name):
        slots = capacity.get(worker.name, 0)
        is_draining = not slots and config.orchestrator.max_running
        status: MemberStatus = (
            "offline" if not worker.alive else "draining" if is_draining else "online"
        )
        hosts.append(HostView(name=worker.name, status=status, slots=slots))
    for name, host in config.hosts.items():
        away = (
            problems.get(ssh_host(name), "No worker has connected yet.")
            if working
            else "No worker is running."
        )
        terms = {"slots": host.max_running, "capabilities": host.capabilities}
        hosts.append(
            HostView(
                name=ssh_host(name), status="offline" if away else "online", problem=away, **terms
            )
        )
    for member in await store.fleet.members():
        terms = {"slots": member.max_concurrency, "capabilities": member.capabilities}
        hosts.append(HostView(name=member_host(member.id), status=member.status, **terms))
    return HostList(hosts=[host.but(running=load.get(host.name, 0)) for host in hosts])
