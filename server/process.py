"""A server process: the parts that it can have, and its life until it is told to stop."""

import asyncio
import contextlib
import gc
import json
import logging
import os
import signal
import socket
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from adapters import config_loader, ports, server_log, tracing
from adapters.concurrency import first_of
from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.files import write_whole
from adapters.resources import Resources, open_resources
from adapters.sandbox.bubblewrap import Sandbox
from adapters.terminal import say
from adapters.worker_identity import WorkerIdentity
from api import app
from api.service import Service
from domain.config import Config
from domain.errors import Unavailable
from server.addresses import url_of
from server.http import serving
from upkeep.worker_slots import until_drained

_DEFAULT_ENGINE = "127.0.0.1:7233"


class Process:
    def __init__(
        self,
        file: ConfigFile,
        config: Config,
        sandbox: Sandbox,
        data: DataFolder,
        station: WorkerIdentity,
    ) -> None:
        self.file, self.config, self.sandbox, self.data, self.station = (
            file,
            config,
            sandbox,
            data,
            station,
        )
        self.parts, self.stop = contextlib.AsyncExitStack(), asyncio.Event()

    def run(self, start: Callable[[], Awaitable[None]]) -> None:
        async def main() -> None:
            loop = asyncio.get_running_loop()
            loop.set_default_executor(
                ThreadPoolExecutor(512)
            )  # each running git command has a thread waiting on it
            for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                if (
                    number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN
                ):  # as under nohup
                    loop.add_signal_handler(number, self.stop.set)
            async with self.parts:
                await start()
                gc.freeze()  # the modules' objects never die, and scanning them would cost every collection
                gc.set_threshold(20_000)
                await self.stop.wait()

        server_log.set_up(self.config)
        with tracing.exporting(self.config.orchestrator.otlp_endpoint):
            asyncio.run(main())

    async def patiently(self, start: Callable[[], Awaitable[None]]) -> None:
        """Waits for the store and the engine. Where no server has ever run, a wrong address is the likelier cause."""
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
        return (
            self.config.engine.address
            or self.data.running_server().get("engine")
            or _DEFAULT_ENGINE
        )

    async def open(self, engine: str, own_api: str | None = None) -> Resources:
        latest = config_loader.follow(self.file, self.config)
        opening = open_resources(self.config, self.data, self.station, engine, self.sandbox, latest)
        return replace(await self.parts.enter_async_context(opening), own_api=own_api)

    async def serve(self, resources: Resources, listener: socket.socket) -> None:
        service, name = Service(resources), url_of(listener, for_other_machines=True)
        await self.parts.enter_async_context(resources.store.presence.announced("api", name))
        await self.parts.enter_async_context(serving(app.build(service), service, listener))

    async def work(self, resources: Resources) -> None:
        await resources.engine.check()
        from worker import (
            working,  # only now, so that the API answers sooner and one that runs alone stays smaller
        )

        tunnel_port = 0
        if self.config.hosts:  # they reach this process through its own SSH connections
            service, tunnel = (
                Service(resources),
                self.parts.enter_context(ports.listen("127.0.0.1", 0)),
            )
            await self.parts.enter_async_context(serving(app.for_hosts(service), service, tunnel))
            tunnel_port = tunnel.getsockname()[1]
        await self.parts.enter_async_context(working(resources, tunnel_port))

    async def stop_when_drained(self, resources: Resources) -> None:
        await until_drained(resources)
        self.tell("The worker has drained.")
        self.stop.set()

    def publish(self, listener: socket.socket, engine: str, ui: str | None) -> None:
        file, data = self.file, self.data
        last = {
            "port": listener.getsockname()[1],
            "config": file.path and str(file.path),
            "config_digest": file.digest,
        }
        write_whole(data.last_start_file, json.dumps(last | {"machine": socket.gethostname()}))
        server = {"url": url_of(listener), "engine": engine, "engine_ui": ui, "pid": os.getpid()}
        write_whole(data.server_file, json.dumps(server))
        self.parts.callback(data.server_file.unlink, missing_ok=True)

    def greet(self, listener: socket.socket, ui: str | None) -> None:
        self.tell(f"Shiftboss is ready at {url_of(listener)}, with its dashboard", "green")
        self.tell(f"Data: {self.data.root}" + (f"\nTemporal UI: {ui}" if ui else ""))
        for notice in config_loader.notices(self.config, self.sandbox):
            self.tell(notice, "yellow")

    def tell(self, text: str, style: str | None = None) -> None:
        if self.config.orchestrator.log_format == "json":
            logging.getLogger("shiftboss").info("%s", text)
        else:
            say(text, style)
