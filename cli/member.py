"""Runs this machine as a fleet member, which registers, sends heartbeats and pulls tasks.

Each task is handed to an outpost, which is a separate process that outlives the member.
"""

import asyncio
import contextlib
import hashlib
import itertools
import secrets
import shutil
import signal
import socket
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import httpx

from adapters import config_loader
from adapters.concurrency import alongside, first_of, wait_for_event
from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.files import read_regular_file, write_atomically
from adapters.forges.registry import private_key_files
from adapters.locks import try_lock
from adapters.outpost import tickets
from adapters.sandbox.detection import find_sandbox
from adapters.server_networks import fallback_notice, find_network_support
from adapters.terminal import say
from cli.client import normalize_url
from cli.fleet_client import FleetClient
from domain.config import Config
from domain.errors import BadInput, NotFound, Unavailable

_LONGEST_HEARTBEAT_SECONDS = 30


@dataclass(frozen=True)
class JoinOptions:
    """The options of `shiftboss join`."""

    url: str
    token: str | None
    agent: str | None
    slots: int
    capabilities: list[str] | None
    name: str | None


class Member:
    """This machine's membership of one server's fleet.

    `root` is the member's own folder. `blank` is the template for each task's ticket, which tells
    an outpost how to reach the server and run the agent.
    """

    def __init__(
        self,
        terms: JoinOptions,
        config: Config,
        root: Path,
        blank: tickets.Ticket,
        http: httpx.AsyncClient,
    ) -> None:
        self.terms = terms
        self.root = root
        self.blank = blank
        self.http = http
        self.agent_name = terms.agent or config.orchestrator.usual_agent
        self.agent = config.agent(self.agent_name)
        self._require_agent_program()
        self.name = terms.name or _persistent_name(root)
        self.capabilities = terms.capabilities or self._default_capabilities()
        self.draining = asyncio.Event()  # set by the first signal: take no more tasks
        self.leaving = asyncio.Event()  # set by the second signal: hand the tasks back
        self.beat_now = asyncio.Event()  # sends the next heartbeat early
        self._server = FleetClient(http, terms.url, self.name, on_back=self.beat_now.set)

    @property
    def is_away(self) -> bool:
        """Whether the server is unreachable."""
        return self._server.is_away

    @property
    def has_joined(self) -> bool:
        return self._server.has_joined

    async def serve(self) -> None:
        """Joins the fleet, runs tasks until a signal drains the member, and then leaves."""
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal)
        await self._register()
        say(
            f"Joined {self.terms.url} as `{self.name}`, "
            f"with {self.agent_name} in {self.terms.slots} slot(s).",
            "green",
        )
        async with (
            alongside(self._send_heartbeats()) as heartbeats,
            alongside(self._pull_until_drained()) as pulling,
            alongside(self.leaving.wait()) as leaving,
        ):
            await first_of(heartbeats, pulling, leaving)
            for future in (heartbeats, pulling):
                if future.done():
                    future.result()  # raises the error that ended it, if any
                else:
                    future.cancel()  # at once, so that a late error cannot skip deregistering
        with contextlib.suppress(Unavailable, NotFound):
            await self._deregister()

    def _require_agent_program(self) -> None:
        program = self.agent.program
        if program and not shutil.which(program, path=self.agent.env.get("PATH")):
            raise BadInput(
                f"The agent `{self.agent_name}` needs `{program}`, "
                "which this machine does not have."
            )

    def _default_capabilities(self) -> list[str]:
        # Unless it asks for them, a shell never gets issues, which are written for a model.
        if self.agent.harness == "shell":
            return [self.agent_name]
        return [self.agent_name, "code"]

    def _on_signal(self) -> None:
        if self.draining.is_set():
            self.leaving.set()
            return
        say(
            "Draining: running tasks are finished first. Signal again to hand them back now.",
            "yellow",
        )
        self.draining.set()
        self.beat_now.set()

    async def _pull_until_drained(self) -> None:
        """Pulls tasks until the member drains, and then waits for their outposts to finish."""
        while not self.draining.is_set():
            tickets.restart_outposts(self.root)
            try:
                await self._pull_task()
            except Unavailable:
                await asyncio.sleep(1)
        while tickets.restart_outposts(self.root):
            await asyncio.sleep(0.2)

    async def _pull_task(self) -> None:
        """Asks the server for one task, and starts an outpost for it."""
        # The agent's arguments and environment can hold secrets, so they stay on this machine.
        # So do its skills, which are folders here.
        settings = self.agent.model_dump(mode="json", exclude_unset=True, exclude={"env", "skills"})
        settings["command"] = self.agent.command[:1]
        task = await self._server.pull_task(self.agent_name, settings)
        if task is None:
            return
        ticket = replace(
            self.blank,
            alias=task.alias,
            key=task.token,
            repo=task.repo,
            url=task.server_url,
            command=list(self.agent.command),
            environment=self.agent.env,
            skills=list(self.agent.skills),
        )
        tickets.issue(self.root, task.ticket_name, ticket)
        say(f"Took {task.id}: {task.title}")
        await self._warn_if_unreachable(f"{task.server_url}/outpost/")

    async def _warn_if_unreachable(self, url: str) -> None:
        """Prints a warning if outposts cannot reach the URL, since they have no terminal."""
        if not await self._server.reaches_outpost_routes(url):
            say(
                f"warning: {url} cannot be reached from here. "
                "Check the server's `public_url`, and any proxy.",
                "yellow",
            )

    async def _send_heartbeats(self) -> None:
        """Sends at least four heartbeats within each of the server's timeouts, without end."""
        while True:
            interval = 1.0
            try:
                timeout = await self._server.send_heartbeat(self.draining.is_set())
                interval = min(timeout / 4, _LONGEST_HEARTBEAT_SECONDS)
            except NotFound:  # the server has a new store
                with contextlib.suppress(Unavailable):
                    await self._register()
            except Unavailable:
                pass
            await wait_for_event(self.beat_now, interval)

    async def _register(self) -> None:
        await self._server.register(self.capabilities, self.terms.slots, self.agent.harness)

    async def _deregister(self) -> None:
        if requeued := await self._server.deregister():
            say(f"Left the fleet. {requeued} task(s) went back to the queue.")
        else:
            say("Left the fleet.")


def join(terms: JoinOptions, file: ConfigFile, data: DataFolder) -> None:
    """Runs a member until it has drained."""
    config = config_loader.load(file)
    settings = config.orchestrator
    sandbox = find_sandbox(settings.sandbox, settings.sandbox_paths, data.root, file.path)
    if not sandbox.program:
        say(
            f"There is no sandbox ({sandbox.why_none}): agents and set-ups can reach what you can.",
            "yellow",
        )
    networks = find_network_support(config, sandbox)
    networks.is_private(settings.confinement)  # raises if this machine cannot keep its own config
    if sandbox.program and (notice := fallback_notice(config, networks)):
        say(notice, "yellow")
    data.create()
    url = normalize_url(terms.url)
    blank_ticket = tickets.Ticket(
        alias="",
        key="",
        repo="",
        sandbox=settings.sandbox,
        sandbox_paths=list(settings.sandbox_paths),
        data=str(data.root),
        config_file=str(file.path) if file.path else None,
        private_key_files=[str(path) for path in private_key_files(config)],
        confinement=asdict(settings.confinement),
        network_support=asdict(networks),
    )

    async def main() -> None:
        headers = {}
        if terms.token:
            headers[b"Authorization"] = f"Bearer {terms.token.strip()}".encode()
        async with httpx.AsyncClient(base_url=url, headers=headers, timeout=30) as http:
            await Member(terms, config, _claim_folder(data, url), blank_ticket, http).serve()

    try:
        asyncio.run(main())
    except httpx.InvalidURL as error:
        raise BadInput(
            f"`{terms.url}` is not a URL like http://127.0.0.1:8080 ({error})."
        ) from None


def _claim_folder(data: DataFolder, url: str) -> Path:
    """Locks and returns the first folder for this server that no other `join` holds.

    Taking the first means that a member that is restarted finds its tasks again.
    """
    prefix = hashlib.sha256(url.encode()).hexdigest()[:8]
    for number in itertools.count(1):
        folder = data.members / f"{prefix}-{number}"
        folder.mkdir(parents=True, exist_ok=True)
        if try_lock(folder / "lock") is not None:
            return folder
    raise AssertionError


def _persistent_name(root: Path) -> str:
    """Returns the member's name from its folder, where the first start saves a new one."""
    name = read_regular_file(root / "name").decode()
    if not name:
        name = f"{socket.gethostname()}-{secrets.token_hex(2)}"
        write_atomically(root / "name", name)
    return name
