"""Keeps an outpost running for each attempt on an SSH host."""

import asyncio
import itertools
from typing import Protocol

from adapters.dependencies import HasConfig, HasDataFolder, HasStore
from adapters.hosts.ssh_link import SshLink
from adapters.outpost.spool import Spool
from adapters.outpost.tickets import Ticket
from domain.fleet import ssh_host

_POLL_SECONDS = 0.5
_POLLS_PER_REISSUE = 4


class _Needs(HasConfig, HasDataFolder, HasStore, Protocol):
    pass


async def issue_tickets(resources: _Needs, link: SshLink) -> None:
    """Sends the host a ticket for each of its attempts, again and again.

    A ticket starts the attempt's outpost only if that outpost is not running, so repeating one is
    safe. A fleet member issues its own tickets.
    """
    sandbox = link.settings.sandbox or resources.config.orchestrator.sandbox
    search_path = link.settings.path
    issued: set[str] = set()
    for poll in itertools.count():
        if poll % _POLLS_PER_REISSUE == 0:
            issued.clear()
        for task in await resources.store.fleet.tasks_on(ssh_host(link.name)):
            name = f"{task.alias}-{task.attempt_number}"
            key = Spool(resources.data.work / task.alias).key
            if task.is_away and key and name not in issued:
                caches = resources.data.caches(task.spec.address).name
                ticket = Ticket(task.alias, key, caches, sandbox=sandbox, search_path=search_path)
                link.issue(name, ticket)
                issued.add(name)
        await asyncio.sleep(_POLL_SECONDS)
