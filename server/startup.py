"""Starts each of the three kinds of server process.

`server.process` takes a second to import, so whatever can fail or start early comes before it.
"""

import contextlib
from functools import partial

from adapters import config_loader
from adapters.concurrency import alongside
from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.engine.binary import find_or_fetch
from adapters.engine.embedded import EmbeddedEngine
from adapters.git.runner import check_version
from adapters.locks import lock_until_exit
from adapters.sandbox.detection import find_sandbox
from adapters.sandbox.sandbox import Sandbox
from adapters.server_networks import find_network_support, require_networks
from adapters.worker_identity import WorkerIdentity
from domain.config import Config
from domain.errors import Refusal
from server.addresses import Address, listen, url_of


def up(file: ConfigFile, data: DataFolder, address: Address) -> None:
    """Runs the API and a worker, and the engine too unless the config gives its address."""
    config, sandbox = _load_config_and_sandbox(file, data)
    networks = find_network_support(config, sandbox)
    require_networks(config, networks)
    with listen(config, sandbox, data, address) as listener:
        binary = None if config.engine.address else find_or_fetch(config.engine.binary)
        data.create()
        if not _take_server_lock(data):
            raise Refusal(f"A server is already running on {data.root}. `shiftboss down` stops it.")
        embedded = EmbeddedEngine(binary, data.engine, config.engine.namespace) if binary else None
        with embedded.started() if embedded else contextlib.nullcontext():
            from server.process import Process

            process = Process(file, config, sandbox, data, WorkerIdentity.local(data), networks)

            async def start() -> None:
                engine = config.engine.address or ""
                engine_ui = None
                if embedded:
                    await process.parts.enter_async_context(embedded.running())
                    engine = embedded.address
                    engine_ui = embedded.ui
                resources = await process.open(engine, own_api=url_of(listener))
                await process.serve(resources, listener)
                await process.work(resources)
                process.publish(listener, engine, engine_ui)
                process.greet(listener, engine_ui)

            process.run(start)


def serve(file: ConfigFile, data: DataFolder, address: Address) -> None:
    """Runs the API alone."""
    config, sandbox = _load_config_and_sandbox(file, data)
    with listen(config, sandbox, data, address) as listener:
        data.create()
        from server.process import Process

        # The API runs no task, but `doctor` asks it how its machine would.
        networks = find_network_support(config, sandbox)
        process = Process(file, config, sandbox, data, WorkerIdentity.local(data), networks)

        async def start() -> None:
            engine = process.engine_elsewhere
            resources = await process.open(engine)
            await process.serve(resources, listener)
            # No `await` comes between here and `publish`, so no request is answered before it.
            if _take_server_lock(data):  # clients find the first server on a data folder
                process.publish(listener, engine, None)
            process.greet(listener, None)

        process.run(partial(process.patiently, start))


def work(file: ConfigFile, data: DataFolder, station: WorkerIdentity) -> None:
    """Runs a worker alone, until it is stopped or has drained."""
    config, sandbox = _load_config_and_sandbox(file, data)
    networks = find_network_support(config, sandbox)
    require_networks(config, networks)
    data.create()
    from server.process import Process

    process = Process(file, config, sandbox.hiding(station.folder), data, station, networks)

    async def start() -> None:
        resources = await process.open(process.engine_elsewhere)
        await process.work(resources)
        await process.parts.enter_async_context(alongside(process.stop_when_drained(resources)))
        process.tell(f"The worker `{station.host}` is ready. Its attempts run in {station.folder}.")
        process.warn_of_shared_network()

    process.run(partial(process.patiently, start))


def _load_config_and_sandbox(file: ConfigFile, data: DataFolder) -> tuple[Config, Sandbox]:
    """Returns the config and the sandbox, after checking that git is new enough."""
    check_version()
    config = config_loader.load(file)
    settings = config.orchestrator
    sandbox = find_sandbox(settings.sandbox, settings.sandbox_paths, data.root, file.path)
    return config, sandbox


def _take_server_lock(data: DataFolder) -> bool:
    """Tries to become the data folder's server, and returns whether that worked.

    The lock is held until the process is gone, so that `down` returns only when nothing is left.
    """
    if not lock_until_exit(data.server_lock):
        return False
    data.server_file.unlink(missing_ok=True)  # a server that crashed leaves this file behind
    return True
