"""The outpost's program, which fetches one attempt's jobs from the server and runs them.

It keeps nothing that matters in memory, so a new outpost can take over from one that was killed.
"""

import asyncio
import contextlib
import json
import os
import signal
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from adapters import logs
from adapters.concurrency import alongside, first_of, in_thread, locked
from adapters.environment.jobs import run_job
from adapters.files import remove
from adapters.harnesses.journal_writer import JOURNAL
from adapters.network.own_ports import PortMarks
from adapters.network.planning import NetworkPlanner
from adapters.network.support import NetworkSupport, find_support
from adapters.outpost import clone_commands, protocol, tunnel
from adapters.outpost.server_client import AttemptOver, RequestRejected, ServerClient
from adapters.outpost.spool import CONFINED_FORMAT, ENVIRONMENT_FORMAT, FORMAT, SandboxRules
from adapters.outpost.tickets import Ticket
from adapters.process_launcher import ProcessLauncher
from adapters.process_spec import CLONE_COMMANDS_FOLDER, ProcessSpec
from adapters.sandbox.detection import find_sandbox
from adapters.sandbox.sandbox import Sandbox
from adapters.site import ATTEMPT, UNCOLLECTED, Site
from adapters.supervisor.job import SupervisorLost
from domain.errors import BadInput
from domain.sandbox.confinement import Confinement

_SEND_SECONDS = 0.1
_CHUNK = 1 << 19
_FIRST_ANSWER_SECONDS = 180
_FREEZE_AT = 0.7  # of the server's limit on silence, so that jobs freeze before the server gives up
# A note on the site. Its name is fixed, because a newer outpost can take a site over.
_SILENCE_LIMIT_NOTE = "patience"  # seconds without a call after which the server gives up

_DEFAULT_EXIT = {"code": 0, "timed_out": False, "signalled": False, "seconds": 0}


class Outpost:
    """The runner of one attempt's jobs, which reports their output and exits to the server."""

    def __init__(self, root: Path, ticket: Ticket, site: Site, server: ServerClient) -> None:
        self.root = root
        self.ticket = ticket
        self.site = site
        self.server = server
        self.signals: dict[str, list[int]] = {}
        self.extensions: dict[str, float] = {}

    async def serve(self) -> None:
        """Runs each job that the server lists. Raises AttemptOver when the attempt has ended."""
        job_tasks: dict[str, asyncio.Task[None]] = {}
        version = ""
        try:
            while True:
                listing = await self._poll_jobs(version)
                version = listing["version"]
                self.signals = {job["id"]: job["signals"] for job in listing["jobs"]}
                self.extensions = {job["id"]: job.get("extension", 0) for job in listing["jobs"]}
                for job in listing["jobs"]:
                    name = job["id"]
                    self._pass_on_signals(name)
                    if name not in job_tasks:
                        job_tasks[name] = asyncio.create_task(
                            self._run_and_report(name, job["taken"])
                        )
        finally:
            for task in job_tasks.values():
                task.cancel()
            await asyncio.gather(*job_tasks.values(), return_exceptions=True)

    async def _poll_jobs(self, version: str) -> Any:
        """Long-polls the server for a list of jobs that is newer than `version`.

        If the server stays silent, the jobs are frozen before the server can give the task to
        another agent. They continue when the server answers.
        """
        silence_limit = self.site.recall(_SILENCE_LIMIT_NOTE)
        route = protocol.JOB_LIST_ROUTE.format(version=version)
        async with alongside(self.server.call(route)) as answer:
            limit = float(silence_limit or _FIRST_ANSWER_SECONDS)
            await first_of(answer, timeout=_FREEZE_AT * limit)
            is_late = not answer.done()
            if is_late:
                if not silence_limit:  # the server has never answered
                    raise AttemptOver
                self.site.signal_jobs(signal.SIGSTOP)
            listing = await answer
        # On the first poll, the jobs may have been frozen by an earlier outpost.
        if is_late or not version:
            self.site.signal_jobs(signal.SIGCONT)
            self.site.remember(_SILENCE_LIMIT_NOTE, str(listing[protocol.SILENCE_LIMIT_KEY]))
        return listing

    async def _run_and_report(self, name: str, taken: bool) -> None:
        """Runs a job, tells the server how it ended, and removes its files."""
        try:
            record = await self._run_job(name, taken)
        except (BadInput, RequestRejected) as error:
            record = {"refused": str(error)}
        except Exception as error:
            record = {"lost": str(error) or type(error).__name__}
        body = json.dumps(_DEFAULT_EXIT | record).encode()
        # The server rejects a repeat of a report that it has already received.
        with contextlib.suppress(RequestRejected):
            await self.server.call(protocol.EXIT_ROUTE.format(job=name), body)
        for leftover in (self._log(name), self.site.handover(name)):
            remove(leftover)

    async def _run_job(self, name: str, taken: bool) -> dict[str, Any]:
        """Fetches a job's spec, runs it or reattaches to it, and returns its exit record.

        `taken` says that the server has already seen this job start.
        """
        request = await self.server.call(protocol.JOB_ROUTE.format(job=name))
        if request["format"] not in (FORMAT, CONFINED_FORMAT, ENVIRONMENT_FORMAT):
            raise BadInput(
                "This machine and the server run different versions of Shiftboss. "
                "Upgrade the older one."
            )
        spec = self._with_own_agent(ProcessSpec(**request[protocol.SPEC_KEY]))
        rules = SandboxRules.of_request(request)
        launcher = await in_thread(self._launcher, request["log_room"], rules)
        if spec.kind == protocol.RECEIVE_CLONE:
            await self._receive_clone(launcher, spec)
            return {}
        if taken and not self.site.job(name).begun:
            raise SupervisorLost("its folder on the host is gone")
        if spec.token:
            self.site.remember(UNCOLLECTED)
        async with alongside(run_job(launcher, name, spec, self._log(name))) as running:
            await self._upload_output(name, running)
            end = running.result()
        packs_changes = (
            spec.kind == protocol.CLONE_COMMAND and spec.details["name"] == protocol.PACK_CHANGES
        )
        if packs_changes and end.code == 0:
            archive = self.site.handover(CLONE_COMMANDS_FOLDER) / clone_commands.ARCHIVE_FILE
            await self._upload(name, protocol.ARCHIVE_STREAM, archive, 0)
            self.site.forget(UNCOLLECTED)
        return asdict(end)

    async def _receive_clone(self, launcher: ProcessLauncher, spec: ProcessSpec) -> None:
        """Downloads and unpacks the workspace, links its caches, and adds a member's skills."""
        url = launcher.url_inside
        await self.site.kill_jobs()
        self.site.discard(launcher.workspace)
        folder = self.site.handover(CLONE_COMMANDS_FOLDER)
        folder.mkdir(parents=True, exist_ok=True)
        await self.server.download(protocol.ARCHIVE_ROUTE, folder / clone_commands.ARCHIVE_FILE)
        credentials = url.replace("://", f"://agent:{spec.details['token']}@", 1)
        remote = f"{url}/git/{self.ticket.alias}.git"
        await in_thread(
            clone_commands.unpack_clone, launcher.workspace, folder, remote, credentials
        )
        launcher.link_caches(spec.cache)
        if problems := await in_thread(launcher.workspace.add_skills, self.ticket.skills):
            raise BadInput(problems[0])

    async def _upload_output(self, name: str, running: asyncio.Future[Any]) -> None:
        """Uploads the job's log and journal as they grow, until the job has ended."""
        paths = {
            protocol.LOG_STREAM: self._log(name),
            protocol.JOURNAL_STREAM: self.site.handover(name) / JOURNAL,
        }
        sent = dict.fromkeys(paths, 0)
        reported_overflow = -1
        while True:
            await first_of(running, timeout=_SEND_SECONDS)
            has_ended = running.done()
            self._pass_on_signals(name)  # a signal may have come before the job had started
            job = self.site.job(name)
            overflow = job.last_overflow if job.begun else reported_overflow
            if overflow != reported_overflow:
                reported_overflow = overflow
                # An empty upload says that the job has started, or still prints to a full log.
                route = protocol.UPLOAD_ROUTE.format(job=name, stream=protocol.LOG_STREAM, offset=0)
                await self.server.call(route, b"")
            for stream, path in paths.items():
                with contextlib.suppress(RequestRejected):  # the server has had as much as it keeps
                    sent[stream] = await self._upload(name, stream, path, sent[stream])
            if has_ended:
                return

    async def _upload(self, name: str, stream: str, path: Path, offset: int) -> int:
        """Uploads a file from the offset on, and returns how much of it the server has."""
        while data := logs.read(path, offset, _CHUNK):
            route = protocol.UPLOAD_ROUTE.format(job=name, stream=stream, offset=offset)
            offset = await self.server.call(route, data)
        return offset

    def _pass_on_signals(self, name: str) -> None:
        """Passes the job's signals, and the extension of its timeout, to its supervisor."""
        self.site.job(name).extend(self.extensions.get(name, 0))
        for number in self.signals.get(name, ()):
            self.site.job(name).signal(signal.Signals(number))

    def _with_own_agent(self, spec: ProcessSpec) -> ProcessSpec:
        """Puts a fleet member's own command and variables into the spec of an agent's process."""
        if self.ticket.command is None or not spec.token:
            return spec
        details = {**spec.details, "command": self.ticket.command}
        return replace(spec, details=details, agent_environment=self.ticket.environment)

    @cached_property
    def _sandbox(self) -> Sandbox:
        ticket = self.ticket
        config_file = Path(ticket.config_file) if ticket.config_file else None
        data = Path(ticket.data or self.root)
        sandbox = find_sandbox(ticket.sandbox, ticket.sandbox_paths, data, config_file)
        for key_file in ticket.private_key_files:
            sandbox = sandbox.hiding(Path(key_file))
        return sandbox

    def _launcher(self, log_room: int, rules: SandboxRules) -> ProcessLauncher:
        ticket = self.ticket
        support = NetworkSupport(**ticket.network_support)
        if not self._sandbox.program:
            support = find_support(self._sandbox, None)
        return ProcessLauncher(
            site=replace(self.site, log_limit=log_room),
            workspace=self.site.workspace("agent"),
            sandbox=self._sandbox,
            caches=self.root / "caches" / ticket.repo,
            conversation=self.root / "conversations" / ticket.alias,
            server_url=self.server.url,
            search_path=ticket.search_path,
            confinement=rules.confinement.within(Confinement(**ticket.confinement)),
            networks=NetworkPlanner(support, rules.services),
            snapshots_folder=self.root / "snapshots",
        )

    def _log(self, name: str) -> Path:
        return self.site.output_file(name)


async def _serve(root: Path, name: str, ticket: Ticket) -> None:
    """Serves one attempt, and clears its site afterwards.

    A task's attempts share a folder, so each attempt waits until the one before it has gone, with
    all its processes.
    """
    site = Site(root / "work" / ticket.alias, 0)

    async def clear() -> None:
        await site.clear(root / "rescued" / f"{site.recall(ATTEMPT)}")

    async with locked(root / "locks" / ticket.alias):
        earlier = site.recall(ATTEMPT)
        if earlier not in (None, name):
            if _attempt_number(earlier) > _attempt_number(name):
                return
            await clear()
        site.remember(ATTEMPT, name)
        relay = None if ticket.url else await tunnel.relay(root, site)
        port = site.recall(tunnel.PORT_NOTE)
        url = ticket.url or f"http://127.0.0.1:{port}"
        marks = PortMarks({int(port or 0)} if relay else set())
        with contextlib.suppress(AttemptOver), contextlib.closing(marks):
            marks.refresh()
            await Outpost(root, ticket, site, ServerClient(url, ticket.alias, ticket.key)).serve()
        if relay:
            relay.close()
        await clear()


def _attempt_number(name: str | None) -> int:
    return int(str(name).rpartition("-")[2])


def main(ticket_file: str) -> None:
    """Serves the attempt that the ticket names, and then removes the ticket."""
    path = Path(ticket_file)
    if path.exists():
        asyncio.new_event_loop().run_until_complete(
            _serve(path.parents[1], path.stem, Ticket.read(path))
        )
    path.unlink(missing_ok=True)
    path.with_suffix(".lock").unlink(missing_ok=True)
    os._exit(0)  # a normal exit would wait for the thread of any unanswered call
