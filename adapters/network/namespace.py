"""Works inside a sandbox's network namespace, from outside the sandbox."""

import ctypes
import fcntl
import os
import socket
from collections.abc import Sequence

from adapters.network import routing

Endpoint = tuple[socket.SocketKind, int]  # a protocol and a port

_NS_GET_USERNS = 0xB701


class NetworkError(Exception):
    """A private network could not be built."""


class Namespace:
    """The network namespace of one process."""

    def __init__(self, pid: int) -> None:
        self.path = f"/proc/{pid}/ns/net"
        self._network = os.open(self.path, os.O_RDONLY)
        # Unless this process is root, it has rights there only through the owning user namespace.
        owner = fcntl.ioctl(self._network, _NS_GET_USERNS)
        is_ours = os.path.samestat(os.fstat(owner), os.stat("/proc/self/ns/user"))
        self._owner = None if is_ours or os.geteuid() == 0 else owner

    @property
    def owner_path(self) -> str | None:
        """A path to the user namespace that owns it, or None if this process need not join it."""
        return None if self._owner is None else f"/proc/{os.getpid()}/fd/{self._owner}"

    def enter(self) -> None:
        """Moves this process into the namespace for good. It must have only one thread."""
        libc = ctypes.CDLL(None, use_errno=True)
        for namespace in (self._owner, self._network):
            if namespace is not None and libc.setns(namespace, 0):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))

    def set_up(
        self, endpoints: Sequence[Endpoint], closed: Sequence[tuple[str, int]]
    ) -> list[socket.socket]:
        """Closes the given addresses to the sandbox, and returns a socket inside for each endpoint.

        A socket stays in the namespace where it was made, so this process can serve the sandbox
        from outside. A child makes the sockets, as no process can leave a user namespace again.
        """
        ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        child = os.fork()
        if not child:
            try:
                self._work_inside(endpoints, closed, theirs)
            except OSError as error:
                theirs.send(str(error).encode())
            finally:
                os._exit(0)
        theirs.close()
        with ours:
            sockets = _receive_sockets(ours)
        os.waitpid(child, 0)
        return sockets

    def _work_inside(
        self, endpoints: Sequence[Endpoint], closed: Sequence[tuple[str, int]], out: socket.socket
    ) -> None:
        self.enter()
        routing.close_off(closed)
        for kind, port in endpoints:
            with _open(kind, port) as opened:
                socket.send_fds(out, [b"socket"], [opened.fileno()])
        out.send(b"done")


def _receive_sockets(channel: socket.socket) -> list[socket.socket]:
    """Returns the sockets that the child sends, or raises the error that it reports."""
    sockets: list[socket.socket] = []
    while True:
        message, descriptors, _, _ = socket.recv_fds(channel, 1000, 1)
        if message == b"done":
            return sockets
        if not descriptors:
            raise NetworkError(f"the sandbox's network cannot be set up: {message.decode()}")
        sockets.append(socket.socket(fileno=descriptors[0]))
        sockets[-1].set_inheritable(False)


def _open(kind: socket.SocketKind, port: int) -> socket.socket:
    """Returns a UDP socket on loopback, or a TCP socket that listens on every address."""
    if kind == socket.SOCK_DGRAM:
        datagrams = socket.socket(type=kind)
        datagrams.bind(("127.0.0.1", port))
        return datagrams
    if socket.has_dualstack_ipv6():
        return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True)
    return socket.create_server(("", port))
