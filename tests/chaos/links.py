"""A cluster whose workers reach the store and the engine over links that can be cut."""

import contextlib
import socket
import threading
from urllib.parse import urlsplit

from tests.support.cluster import Cluster


class Link:
    """Forwards a port on loopback to another one.

    While the link is cut, it refuses nothing and passes nothing on, not even that one side has
    closed. So neither side can tell a partition from a slow peer.
    """

    def __init__(self, name, far_port):
        self.name, self._far_port = name, far_port
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = set()
        self._is_whole = threading.Event()
        self._is_whole.set()
        _in_background(self._accept)

    def cut(self):
        self._is_whole.clear()

    def mend(self, resets):
        """Delivers what was held up, as TCP does. With `resets`, ends each connection instead."""
        if resets:
            _shut(*self._sockets.copy())
        self._is_whole.set()

    def wait_until_whole(self):
        self._is_whole.wait()

    def close(self):
        _shut(self._listener)
        self._listener.close()
        self.mend(resets=True)

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                _in_background(self._forward, self._listener.accept()[0])

    def _forward(self, near):
        with near, socket.socket() as far, contextlib.suppress(OSError):
            self._sockets.add(near)
            try:
                self._is_whole.wait()
                far.connect(("127.0.0.1", self._far_port))
                self._sockets.add(far)
                answers = _in_background(self._copy, far, near)
                self._copy(near, far)
                answers.join()
            finally:
                self._sockets -= {near, far}

    def _copy(self, source, target):
        with contextlib.suppress(OSError):
            target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 16):
                self._is_whole.wait()
                target.sendall(data)
        self._is_whole.wait()
        _shut(source, target)


class LinkedCluster(Cluster):
    """Each worker has a config file of its own, which names that worker's links."""

    def __init__(self, *arguments):
        self.links = {}  # for each worker, by service
        super().__init__(*arguments)

    def start_worker(self, name):
        if name not in self.links:
            ports = self._ports().items()
            self.links[name] = {service: Link(name, port) for service, port in ports}
        self.workers[name] = self.spawn("worker", "--name", name, "--config", self._file_for(name))

    def add_config(self, text):
        with (self.folder / "config.toml").open("a") as file:
            file.write(text)
        for name in self.links:
            self._file_for(name)

    def close(self):
        super().close()
        for links in self.links.values():
            for link in links.values():
                link.close()

    def _ports(self):
        return {"store": urlsplit(self.store).port, "engine": self.engine.port}

    def _file_for(self, name):
        text = (self.folder / "config.toml").read_text()
        for service, port in self._ports().items():
            text = text.replace(f"127.0.0.1:{port}", f"127.0.0.1:{self.links[name][service].port}")
        file = self.folder / f"config-{name}.toml"
        file.write_text(text)
        return file


def _in_background(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread


def _shut(*sockets):
    for one in sockets:
        with contextlib.suppress(OSError):
            one.shutdown(socket.SHUT_RDWR)
