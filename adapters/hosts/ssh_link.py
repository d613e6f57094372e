"""The worker's links to its SSH hosts. A host has slots only while it is connected."""

import asyncio
import contextlib
import json
import logging
import warnings
from collections.abc import Callable
from dataclasses import asdict

from adapters.outpost.tickets import Ticket
from adapters.store.store import Store
from domain.config import Host
from domain.errors import Unavailable
from domain.fleet import ssh_host

log = logging.getLogger("shiftboss")

_LONGEST_PAUSE_SECONDS = 30


class SshLink:
    def __init__(self, name: str, settings: Host, store: Store, tunnel_port: int) -> None:
        self.name, self.settings, self._store, self._tunnel_port = (
            name,
            settings,
            store,
            tunnel_port,
        )
        self._write: Callable[[str], None] | None = None

    def issue(self, name: str, ticket: Ticket) -> None:
        """Safe to repeat, and lost if no connection is up."""
        if self._write:
            with contextlib.suppress(OSError):
                self._write(json.dumps([name, asdict(ticket)]) + "\n")

    async def keep_connected(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # about kinds of key that it can still read
            from adapters.outpost.ssh import (
                attached,  # asyncssh is large, and most servers have no host
            )

        pause, known, root = 0.25, "", f"{self.settings.folder}/{self._store.id[:12]}"
        while True:
            try:
                async with attached(self.settings, root, self._tunnel_port) as process:
                    self._write, pause, known = process.stdin.write, 0.25, ""
                    await self._offer(self.settings.max_running, None)
                    await process.wait_closed()
                problem = "the connection dropped"
            except Unavailable as error:
                problem = str(error)
            self._write = None
            if known != (known := f"The host `{self.name}` is away: {problem.rstrip('.')}."):
                log.warning("%s", known)
                await self._offer(0, known)
            await asyncio.sleep(pause := min(2 * pause, _LONGEST_PAUSE_SECONDS))

    async def _offer(self, slots: int, problem: str | None) -> None:
        await self._store.fleet.set_host(
            ssh_host(self.name), slots, self.settings.capabilities, problem
        )
