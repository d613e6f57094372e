"""Several API and worker processes on PostgreSQL, with their own engine and a load balancer."""

import asyncio
import contextlib
import itertools
import shutil
import subprocess
import threading
from pathlib import Path

import httpx
import psutil

from adapters.engine import embedded
from adapters.outpost.tunnel import splice
from tests.support.ports import own_port
from tests.support.stack import Stack, engine_binary
from tests.support.waiting import eventually, working_in


class Proxy:
    """Hands each connection to the next port that takes it.

    `look` sees the first bytes that a client sends.
    """

    def __init__(self, ports, ssl=None, look=None):
        self._ports = ports
        self._look = look
        self._turns = itertools.count()
        self._ready = threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=[self._serve(ssl)], daemon=True)
        self._thread.start()
        self._ready.wait()

    def close(self):
        self._loop.call_soon_threadsafe(self._closed.set)
        self._thread.join()

    async def _serve(self, ssl):
        self._loop, self._closed = asyncio.get_running_loop(), asyncio.Event()
        with contextlib.closing(
            await asyncio.start_server(self._forward, "127.0.0.1", 0, ssl=ssl)
        ) as server:
            self.port = server.sockets[0].getsockname()[1]
            self._ready.set()
            await self._closed.wait()

    async def _forward(self, reader, writer):
        turn = next(self._turns) % len(self._ports)
        if self._look:
            feed = reader.feed_data
            reader.feed_data = lambda data: (self._look(writer, bytes(data)), feed(data))
            self._look(writer, bytes(reader._buffer))
        with contextlib.closing(writer), contextlib.suppress(asyncio.CancelledError):
            for port in (*self._ports[turn:], *self._ports[:turn]):
                with contextlib.suppress(ConnectionRefusedError):
                    other = await asyncio.open_connection("127.0.0.1", port)
                    with (
                        contextlib.suppress(OSError, NotImplementedError),
                        contextlib.closing(other[1]),
                    ):
                        await splice((reader, writer), other)
                    return


class Engine:
    def __init__(self, folder, *settings):
        """Each setting is one of the engine's dynamic config, as `name=value`."""
        self.folder, self.port, self.settings = folder, own_port(), settings
        folder.mkdir(parents=True)

    def start(self):
        argv = embedded.command(
            Path(engine_binary()), self.folder / "db", self.port, own_port(), "default"
        )
        argv += [f"--dynamic-config-value={setting}" for setting in self.settings]
        with (log := self.folder / "log").open("wb") as output:
            environment = embedded.ENVIRONMENT | {"HOME": str(self.folder)}
            self.process = psutil.Popen(
                argv, env=environment, stdout=output, stderr=subprocess.STDOUT
            )
        eventually(lambda: "Temporal UI:" in log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, log.read_text()
        return self

    def close(self):
        self.process.kill()
        self.process.wait()


class Cluster(Stack):
    """Its `url` is the balancer's. `config` must begin with keys of [orchestrator]."""

    def __init__(self, folder, store, engine, config="", apis=2):
        self.store, self.ports = store, [own_port() for _ in range(apis)]
        self.balancer, self.apis, self.workers = Proxy(self.ports), {}, {}
        super().__init__(
            folder,
            f'store.url = "{store}"\n[orchestrator]\ninternal_url = "{self.url}"\n{config}',
            engine=engine,
        )

    @property
    def url(self):
        return f"http://127.0.0.1:{self.balancer.port}"

    @property
    def server(self):
        return {"engine": f"127.0.0.1:{self.engine.port}"}

    def up(self, *workers):
        """All at once, so that they race to migrate the store."""
        for port in self.ports:
            self.start_api(port)
        for name in workers:
            self.start_worker(name)
        for port in self.ports:
            eventually(lambda port=port: self._answers(port))
        eventually(lambda: all(self.hosts().get(f"worker/{name}") == "online" for name in workers))
        return self

    def start_api(self, port):
        self.apis[port] = self.spawn("serve", "--port", port)

    def start_worker(self, name):
        self.workers[name] = self.spawn("worker", "--name", name)

    def folder_of(self, name):
        return self.data / "workers" / name

    def lose_machine(self, name):
        """The worker, its agents and its disk, all for good."""
        (worker := self.workers.pop(name)).kill()
        worker.wait()
        while processes := working_in(self.folder_of(name)):
            for process in processes:
                with contextlib.suppress(psutil.Error):
                    process.kill()
        shutil.rmtree(self.folder_of(name), ignore_errors=True)

    def hosts(self):
        hosts = self.http.get(f"{self.url}/control/v1/hosts").json()["hosts"]
        return {host["name"]: host["status"] for host in hosts}

    def close(self):
        super().close()
        self.balancer.close()

    def _answers(self, port):
        assert all(
            process.poll() is None for process in (*self.apis.values(), *self.workers.values())
        ), self.output
        with contextlib.suppress(httpx.TransportError):
            return self.http.get(f"http://127.0.0.1:{port}/healthz").is_success
