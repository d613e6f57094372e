"""Runs a server process: starts its parts, waits for a signal, and stops them."""

import asyncio
import contextlib
import gc
import json
import logging
import os
import resource
import signal
import socket
import sys
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from adapters import config_loader, server_log, tcp_ports, tracing
from adapters.concurrency import alongside, first_of, forever
from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.files import write_atomically
from adapters.network.planning import NetworkPlanner
from adapters.network.support import NetworkSupport
from adapters.resources import Resources, open_resources
from adapters.sandbox.sandbox import Sandbox
from adapters.server_networks import fallback_notice, require_networks, service_addresses
from adapters.terminal import say
from adapters.worker_identity import WorkerIdentity
from api import app
from api.app_state import Service
from domain.config import Config
from domain.errors import ShiftbossError, Unavailable
from domain.reloads import process_name
from server.addresses import url_of
from server.hangups import Hangups
from server.http import serving
from server.port_marks import marking
from server.reloader import Reloader
from services.principals import Operator
from services.reloads import reload_config
from upkeep.worker_slots import offer_slots, until_drained

_DEFAULT_ENGINE = "127.0.0.1:7233"
_SIGNALLER = Operator("signal/SIGHUP")  # whoever can signal the process could also restart it
# macOS can refuse a higher limit, even when its hard limit is infinite.
_MOST_OPEN_FILES = 10_240 if sys.platform == "darwin" else 65_536


def _raise_open_file_limit() -> None:
    """Raises the soft limit on open files, whose usual 1,024 is reached at about 400 agents."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _MOST_OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _MOST_OPEN_FILES)
    if soft != resource.RLIM_INFINITY and soft < wanted:
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


class Process:
    """A server process, which can run the API, a worker, or both.

    Each part that it starts is pushed on `parts`, and so is stopped in the reverse order.
    """

    def __init__(
        self,
        file: ConfigFile,
        config: Config,
        sandbox: Sandbox,
        data: DataFolder,
        station: WorkerIdentity,
        network_support: NetworkSupport | None = None,
    ) -> None:
        self.network_support = network_support or NetworkSupport()
        self.file = file
        self.config = config
        self.sandbox = sandbox
        self.data = data
        self.station = station
        self.parts = contextlib.AsyncExitStack()
        self.stop = asyncio.Event()
        self._wants_reload = asyncio.Event()
        self._reloader: Reloader | None = None

    def run(self, start: Callable[[], Awaitable[None]]) -> None:
        """Calls `start` in a new event loop, and returns when the process has stopped."""

        async def main() -> None:
            loop = asyncio.get_running_loop()
            # Each running git command has a thread waiting on it.
            loop.set_default_executor(ThreadPoolExecutor(512))
            loop.add_signal_handler(signal.SIGINT, self.stop.set)
            loop.add_signal_handler(signal.SIGTERM, self.stop.set)
            hangups = Hangups(self._wants_reload.set, self.stop.set)
            async with alongside(hangups.watch()), self.parts:
                await start()
                # The modules' objects never die, and scanning them would slow every collection.
                gc.freeze()
                gc.set_threshold(20_000)
                await self.stop.wait()

        _raise_open_file_limit()
        server_log.set_up(self.config)
        with tracing.exporting(self.config.orchestrator.otlp_endpoint):
            asyncio.run(main())

    async def patiently(self, start: Callable[[], Awaitable[None]]) -> None:
        """Calls `start`, and retries while the store or the engine is unavailable.

        There is no retry on a data folder where no server has ever run, because a wrong address
        is then the likelier cause.
        """
        while not self.stop.is_set():
            try:
                return await start()
            except Unavailable as error:
                if not self.data.last_start_file.exists():
                    raise
                self.tell(f"{error} Waiting for it.")
                await self.parts.aclose()
                await first_of(asyncio.ensure_future(self.stop.wait()), timeout=2)

    @property
    def engine_elsewhere(self) -> str:
        """The engine's address, for a process that does not run the engine itself."""
        return (
            self.config.engine.address
            or self.data.running_server().get("engine")
            or _DEFAULT_ENGINE
        )

    async def open(self, engine: str, own_api: str | None = None) -> Resources:
        """Opens the store and the other resources, which stay open until the process stops."""
        latest_config = config_loader.follow(self.file, self.config)
        resources = await self.parts.enter_async_context(
            open_resources(
                self.config, self.data, self.station, engine, self.sandbox, latest_config
            )
        )
        engine_settings = self.config.engine.but(address=engine)
        services = service_addresses(self.config.but(engine=engine_settings))
        await self.parts.enter_async_context(marking(services))
        resources.own_api = own_api
        resources.networks = NetworkPlanner(self.network_support, services)
        return resources

    async def follow_reloads(self, resources: Resources, role: str, name: str) -> Reloader:
        """Has this process take part in reloads, under one more name."""
        if self._reloader is None:
            self._reloader = reloader = Reloader(resources, self.file)
            self.parts.callback(setattr, self, "_reloader", None)
            await reloader.join()
            await self.parts.enter_async_context(alongside(forever(reloader.follow)))
            await self.parts.enter_async_context(
                alongside(forever(self._reload_on_request, resources))
            )
        self._reloader.names.append(process_name(role, name))
        return self._reloader

    async def _reload_on_request(self, resources: Resources) -> None:
        """Reloads every process after each SIGHUP, and prints what came of it."""
        while await self._wants_reload.wait():
            self._wants_reload.clear()
            try:
                outcome = await reload_config(resources.store, _SIGNALLER)
            except ShiftbossError as error:
                self.tell(str(error), "red")
                continue
            self.tell(f"Reloaded. Changed: {', '.join(outcome.changed) or 'nothing'}.")
            if outcome.needs_restart:
                self.tell(f"Needs a restart: {', '.join(outcome.needs_restart)}.", "yellow")
            for process in outcome.processes:
                if process.problem:
                    self.tell(f"{process.name} has not reloaded. {process.problem}", "yellow")

    async def serve(self, resources: Resources, listener: socket.socket) -> None:
        """Starts the API, and announces it in the store."""
        service = Service(resources)
        url = url_of(listener, for_other_machines=True)
        await self.parts.enter_async_context(marking([listener.getsockname()[:2]]))
        await self.follow_reloads(resources, "api", url)
        await self.parts.enter_async_context(resources.store.presence.announced("api", url))
        await self.parts.enter_async_context(serving(app.build(service), service, listener))

    async def work(self, resources: Resources) -> None:
        """Starts the worker."""
        await resources.engine.check()
        # Imported late, so that the API answers sooner and an API that runs alone stays smaller.
        from worker import working

        tunnel_port = 0
        if self.config.hosts:
            # SSH hosts reach this process through its own SSH connections, on a port of their own.
            service = Service(resources)
            tunnel = self.parts.enter_context(tcp_ports.listen("127.0.0.1", 0))
            await self.parts.enter_async_context(serving(app.for_hosts(service), service, tunnel))
            tunnel_port = tunnel.getsockname()[1]
        reloader = await self.follow_reloads(resources, "worker", self.station.host)
        reloader.checks.append(partial(require_networks, support=self.network_support))
        await self.parts.enter_async_context(working(resources, tunnel_port))
        reloader.after_reload.append(partial(offer_slots, resources))

    async def stop_when_drained(self, resources: Resources) -> None:
        """Stops the process once its worker has been asked to drain and has no attempt left."""
        await until_drained(resources)
        self.tell("The worker has drained.")
        self.stop.set()

    def publish(self, listener: socket.socket, engine: str, ui: str | None) -> None:
        """Writes the files by which clients find this server, and the next server its port."""
        port = listener.getsockname()[1]
        self._write_last_start(port)

        async def follow_reload() -> None:
            with contextlib.suppress(OSError):  # a full disk costs only a stale warning
                self._write_last_start(port)

        if self._reloader:
            self._reloader.after_reload.append(follow_reload)
        server = {"url": url_of(listener), "engine": engine, "engine_ui": ui, "pid": os.getpid()}
        write_atomically(self.data.server_file, json.dumps(server))
        self.parts.callback(self.data.server_file.unlink, missing_ok=True)

    def _write_last_start(self, port: int) -> None:
        file = self._reloader.file if self._reloader else self.file
        last_start = {
            "port": port,
            "config": str(file.path) if file.path else None,
            "config_digest": file.digest,
            "needs_restart": self._reloader.needs_restart if self._reloader else (),
            "machine": socket.gethostname(),
        }
        write_atomically(self.data.last_start_file, json.dumps(last_start))

    def greet(self, listener: socket.socket, ui: str | None) -> None:
        """Prints the server's addresses, and any notices about its config."""
        self.tell(f"Shiftboss is ready at {url_of(listener)}, with its dashboard", "green")
        locations = f"Data: {self.data.root}"
        if ui:
            locations += f"\nTemporal UI: {ui}"
        self.tell(locations)
        for notice in config_loader.notices(self.config, self.sandbox):
            self.tell(notice, "yellow")
        self.warn_of_shared_network()

    def warn_of_shared_network(self) -> None:
        """Says so if there is a sandbox, but no private network for it."""
        notice = fallback_notice(self.config, self.network_support)
        if notice and self.sandbox.program:
            self.tell(notice, "yellow")

    def tell(self, text: str, style: str | None = None) -> None:
        """Prints a message for the operator, or logs it if the log's format is JSON."""
        if self.config.orchestrator.log_format == "json":
            logging.getLogger("shiftboss").info("%s", text)
        else:
            say(text, style)
