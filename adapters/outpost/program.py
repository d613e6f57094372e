"""The outpost itself. It keeps nothing in memory that matters, so a new one can take over from one that was killed."""

import asyncio
import contextlib
import json
import os
import signal
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from adapters import logs
from adapters.concurrency import alongside, first_of, in_thread, locked
from adapters.files import remove
from adapters.harnesses.driver import JOURNAL
from adapters.outpost import clone_commands, tunnel
from adapters.outpost.server_client import AttemptOver, RequestRejected, ServerClient
from adapters.outpost.spool import FORMAT
from adapters.outpost.tickets import Ticket
from adapters.process_launcher import CHORES, ProcessLauncher, ProcessSpec
from adapters.sandbox.bubblewrap import Sandbox
from adapters.supervisor.job import SupervisorLost
from adapters.workspace import ATTEMPT, UNCOLLECTED, Site
from domain.errors import BadInput

_SEND_SECONDS = 0.1
_CHUNK = 1 << 19
_FIRST_ANSWER_SECONDS = 180
_PATIENCE = "patience"  # a note on the site: the silence after which the server gives up
_DONE = {"code": 0, "timed_out": False, "signalled": False, "seconds": 0}


class Outpost:
    def __init__(self, root: Path, ticket: Ticket, site: Site, server: ServerClient) -> None:
        self.root, self.ticket, self.site, self.server = root, ticket, site, server
        self.signals: dict[str, list[int]] = {}

    async def serve(self) -> None:
        """Until it is dismissed."""
        attending: dict[str, asyncio.Task[None]] = {}
        version = ""
        try:
            while True:
                news = await self._news(version)
                version, self.signals = (
                    news["version"],
                    {job["id"]: job["signals"] for job in news["jobs"]},
                )
                for job in news["jobs"]:
                    self._pass_on_signals(job["id"])
                    if job["id"] not in attending:
                        attending[job["id"]] = asyncio.create_task(
                            self._attend(job["id"], job["taken"])
                        )
        finally:
            for task in attending.values():
                task.cancel()
            await asyncio.gather(*attending.values(), return_exceptions=True)

    async def _news(self, version: str) -> Any:
        """Before the server can give the task to another agent, this one is frozen. An answer thaws it."""
        patience = self.site.recall(_PATIENCE)
        async with alongside(self.server.call(f"/jobs?after={version}")) as answer:
            await first_of(answer, timeout=0.7 * float(patience or _FIRST_ANSWER_SECONDS))
            if frozen := not answer.done():
                if not patience:
                    raise AttemptOver
                self.site.signal_jobs(signal.SIGSTOP)
            news = await answer
        if frozen or not version:
            self.site.signal_jobs(signal.SIGCONT)
            self.site.remember(_PATIENCE, str(news["patience"]))
        return news

    async def _attend(self, name: str, taken: bool) -> None:
        try:
            record = await self._do(name, taken)
        except (BadInput, RequestRejected) as error:
            record = {"refused": str(error)}
        except Exception as error:
            record = {"lost": str(error) or type(error).__name__}
        with contextlib.suppress(RequestRejected):  # it was heard the first time
            await self.server.call(f"/jobs/{name}/exit", json.dumps(_DONE | record).encode())
        for leftover in (self._log(name), self.site.handover(name)):
            remove(leftover)

    async def _do(self, name: str, taken: bool) -> dict[str, Any]:
        given = await self.server.call(f"/jobs/{name}")
        if given["format"] != FORMAT:
            raise BadInput(
                "This machine and the server run different versions of Shiftboss. Upgrade the older one."
            )
        order = self._with_own_agent(ProcessSpec(**given["order"]))
        bench = await in_thread(self._workbench, given["log_room"])
        if order.kind == "arrive":
            await self._arrive(bench, order)
            return {}
        if taken and not self.site.job(name).begun:
            raise SupervisorLost("its folder on the host is gone")
        if order.token:
            self.site.remember(UNCOLLECTED)
        async with alongside(bench.run(name, order, self._log(name))) as running:
            await self._send_output(name, running)
            end = running.result()
        if order.kind == "chore" and order.details["name"] == "leave" and end.code == 0:
            await self._send(name, "parcel", self.site.handover(CHORES) / clone_commands.PARCEL, 0)
            self.site.forget(UNCOLLECTED)
        return asdict(end)

    async def _arrive(self, bench: ProcessLauncher, order: ProcessSpec) -> None:
        await self.site.kill_jobs()
        (folder := self.site.handover(CHORES)).mkdir(parents=True, exist_ok=True)
        await self.server.download("/parcel", folder / clone_commands.PARCEL)
        url = self.server.url
        credentials = url.replace("://", f"://agent:{order.details['token']}@", 1)
        await in_thread(
            clone_commands.arrive,
            bench.workspace,
            folder,
            f"{url}/git/{self.ticket.alias}.git",
            credentials,
        )
        for path in order.cache:
            bench.workspace.link_kept(bench.caches, path)

    async def _send_output(self, name: str, running: asyncio.Future[Any]) -> None:
        paths = {"log": self._log(name), "journal": self.site.handover(name) / JOURNAL}
        sent, overflow = dict.fromkeys(paths, 0), -1
        while True:
            over = bool((await asyncio.wait([running], timeout=_SEND_SECONDS))[0])
            self._pass_on_signals(name)  # one may have come before the job had started
            if (job := self.site.job(name)).begun and overflow != (overflow := job.last_overflow):
                await self.server.call(
                    f"/jobs/{name}/log?offset=0", b""
                )  # it has started, or is still printing
            for stream, path in paths.items():
                with contextlib.suppress(RequestRejected):  # the server has had as much as it keeps
                    sent[stream] = await self._send(name, stream, path, sent[stream])
            if over:
                return

    async def _send(self, name: str, stream: str, path: Path, offset: int) -> int:
        while data := logs.read(path, offset, _CHUNK):
            offset = await self.server.call(f"/jobs/{name}/{stream}?offset={offset}", data)
        return offset

    def _pass_on_signals(self, name: str) -> None:
        for number in self.signals.get(name, ()):
            self.site.job(name).signal(signal.Signals(number))

    def _with_own_agent(self, order: ProcessSpec) -> ProcessSpec:
        if self.ticket.command is None or not order.token:
            return order
        details = {**order.details, "command": self.ticket.command}
        return replace(order, details=details, agent_environment=self.ticket.environment)

    def _workbench(self, log_room: int) -> ProcessLauncher:
        ticket, root = self.ticket, self.root
        config_file = Path(ticket.config_file) if ticket.config_file else None
        return ProcessLauncher(
            site=replace(self.site, log_limit=log_room),
            workspace=self.site.workspace("agent"),
            sandbox=Sandbox.find(
                ticket.sandbox, ticket.sandbox_paths, Path(ticket.data or root), config_file
            ),
            caches=root / "caches" / ticket.repo,
            conversation=root / "conversations" / ticket.alias,
            server_url=self.server.url,
            search_path=ticket.search_path,
        )

    def _log(self, name: str) -> Path:
        return self.site.folder / "outputs" / name


async def _serve(root: Path, name: str, ticket: Ticket) -> None:
    """A task's attempts share a folder, so each waits until the one before it has gone, with all its processes."""
    site = Site(root / "work" / ticket.alias, 0)

    async def clear() -> None:
        await site.clear(root / "rescued" / f"{site.recall(ATTEMPT)}")

    async with locked(root / "locks" / ticket.alias):
        if (earlier := site.recall(ATTEMPT)) not in (None, name):
            if _number(earlier) > _number(name):
                return
            await clear()
        site.remember(ATTEMPT, name)
        relay = None if ticket.url else await tunnel.relay(root, site)
        url = ticket.url or f"http://127.0.0.1:{site.recall('port')}"
        with contextlib.suppress(AttemptOver):
            await Outpost(root, ticket, site, ServerClient(url, ticket.alias, ticket.key)).serve()
        if relay:
            relay.close()
        await clear()


def _number(name: str | None) -> int:
    return int(str(name).rpartition("-")[2])


def main(ticket_file: str) -> None:
    path = Path(ticket_file)
    if path.exists():
        asyncio.new_event_loop().run_until_complete(
            _serve(path.parents[1], path.stem, Ticket.read(path))
        )
    for done in (path, path.with_suffix(".lock")):
        done.unlink(missing_ok=True)
    os._exit(0)  # a call that is still waiting for its answer holds a thread
