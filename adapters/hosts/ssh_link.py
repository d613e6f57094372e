"""Keeps the worker connected to an SSH host."""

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

_BASE_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 30


class SshLink:
    """The connection to one SSH host. The host has slots only while it is connected."""

    def __init__(
        self,
        name: str,
        settings: Host,
        store: Store,
        tunnel_port: int,
        wants_private_network: bool = False,
    ) -> None:
        self._wants_private_network = wants_private_network
        self._notice: str | None = None
        self.name = name
        self.settings = settings
        self._store = store
        self._tunnel_port = tunnel_port
        self._write: Callable[[str], None] | None = None

    def issue(self, name: str, ticket: Ticket) -> None:
        """Sends a ticket, for which the host starts an outpost.

        Sending a ticket again is harmless. A ticket is lost if no connection is up.
        """
        if self._write:
            with contextlib.suppress(OSError):
                self._write(json.dumps([name, asdict(ticket)]) + "\n")

    async def keep_connected(self) -> None:
        """Runs forever, and reconnects with backoff whenever the connection fails."""
        # asyncssh is imported late, because it is large and most servers have no SSH host.
        # Its import warns about kinds of key that it can still read.
        with warnings.catch_warnings(action="ignore"):
            from adapters.outpost.ssh import attached

        root = f"{self.settings.folder}/{self._store.id[:12]}"
        pause = _BASE_PAUSE_SECONDS
        last_warning = ""
        while True:
            try:
                self._notice = None
                connecting = attached(self.settings, root, self._tunnel_port, self._note_network)
                async with connecting as process:
                    self._write = process.stdin.write
                    pause = _BASE_PAUSE_SECONDS
                    last_warning = ""
                    await self._offer_slots(self.settings.max_running, None, self._notice)
                    await process.wait_closed()
                problem = "the connection dropped"
            except Unavailable as error:
                problem = str(error)
            self._write = None
            warning = f"The host `{self.name}` is away: {problem.rstrip('.')}."
            if warning != last_warning:
                last_warning = warning
                log.warning("%s", warning)
                await self._offer_slots(0, warning)
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            await asyncio.sleep(pause)

    def _note_network(self, problem: str) -> None:
        if self._wants_private_network:
            self._notice = f"Tasks on `{self.name}` cannot have a network of their own: {problem}."
            log.warning("%s", self._notice)

    async def _offer_slots(
        self, slots: int, problem: str | None, notice: str | None = None
    ) -> None:
        await self._store.fleet.set_host(
            ssh_host(self.name), slots, self.settings.capabilities, problem, notice
        )
