"""The three kinds of server process. The parts take a second to import, so whatever can fail or start early does."""

import contextlib
from functools import partial

from adapters import config_loader
from adapters.concurrency import alongside
from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.engine.binary import find_or_fetch
from adapters.engine.embedded import EmbeddedEngine
from adapters.git.runner import check_version
from adapters.locks import take_for_good
from adapters.sandbox.bubblewrap import Sandbox
from adapters.worker_identity import WorkerIdentity
from domain.config import Config
from domain.errors import Refusal
from server.addresses import Address, listen, url_of


def up(file: ConfigFile, data: DataFolder, address: Address) -> None:
    async def start() -> None:
        engine, ui = config.engine.address or "", None
        if embedded:
            await process.parts.enter_async_context(embedded.running())
            engine, ui = embedded.address, embedded.ui
        resources = await process.open(engine, own_api=url_of(listener))
        await process.serve(resources, listener)
        await process.work(resources)
        process.publish(listener, engine, ui)
        process.greet(listener, ui)

    config, sandbox = _load(file, data)
    with listen(config, sandbox, data, address) as listener:
        binary = None if config.engine.address else find_or_fetch(config.engine.binary)
        data.create()
        if not _take_over(data):
            raise Refusal(f"A server is already running on {data.root}. `shiftboss down` stops it.")
        embedded = binary and EmbeddedEngine(binary, data.engine, config.engine.namespace)
        with embedded.started() if embedded else contextlib.nullcontext():
            from server.process import Process

            (process := Process(file, config, sandbox, data, WorkerIdentity.local(data))).run(start)


def serve(file: ConfigFile, data: DataFolder, address: Address) -> None:
    async def start() -> None:
        await process.serve(await process.open(engine := process.engine_elsewhere), listener)
        # No `await` comes between here and `publish`, so no request is answered before it.
        if _take_over(data):  # clients find the first server on a data folder
            process.publish(listener, engine, None)
        process.greet(listener, None)

    config, sandbox = _load(file, data)
    with listen(config, sandbox, data, address) as listener:
        data.create()
        from server.process import Process

        process = Process(file, config, sandbox, data, WorkerIdentity.local(data))
        process.run(partial(process.patiently, start))


def work(file: ConfigFile, data: DataFolder, station: WorkerIdentity) -> None:
    async def start() -> None:
        await process.work(resources := await process.open(process.engine_elsewhere))
        await process.parts.enter_async_context(alongside(process.stop_when_drained(resources)))
        process.tell(f"The worker `{station.host}` is ready. Its attempts run in {station.folder}.")

    config, sandbox = _load(file, data)
    data.create()
    from server.process import Process

    process = Process(file, config, sandbox.hiding(station.folder), data, station)
    process.run(partial(process.patiently, start))


def _load(file: ConfigFile, data: DataFolder) -> tuple[Config, Sandbox]:
    check_version()
    config = config_loader.load(file)
    return config, Sandbox.find(
        config.orchestrator.sandbox, config.orchestrator.sandbox_paths, data.root, file.path
    )


def _take_over(data: DataFolder) -> bool:
    """The lock is held until the process is gone, so that `down` returns only when nothing is left."""
    if is_ours := take_for_good(data.server_lock):
        data.server_file.unlink(missing_ok=True)
    return is_ours
