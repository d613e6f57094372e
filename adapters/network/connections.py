"""Accepts a sandbox's connections, and joins each to a connection outside."""

import contextlib
import resource
import select
import socket
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

Handler = Callable[[socket.socket], None]

_CHUNK = 1 << 16
# For each listener, so that a flood on one port leaves the others working.
_MOST_CONNECTIONS = 2000
_RETRY_SECONDS = 0.1


def allow_many() -> None:
    """Raises this process's limit on open files to the hard limit. Earlier children keep theirs."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


def serve(listener: socket.socket, handle: Handler) -> None:
    """Handles each of the listener's connections in a thread, for as long as this process lives."""
    free = threading.Semaphore(_MOST_CONNECTIONS)

    def attend(connection: socket.socket) -> None:
        try:
            with connection, contextlib.suppress(OSError):  # either side can hang up at any time
                handle(connection)
        finally:
            free.release()

    def accept_all() -> None:
        while True:
            try:
                connection, _ = listener.accept()
            except OSError:  # such as having no descriptor free, which passes
                time.sleep(_RETRY_SECONDS)
                continue
            if free.acquire(blocking=False):
                in_background(attend, connection)
            else:
                connection.close()

    in_background(accept_all)


def in_background(work: Callable[..., None], *arguments: object) -> None:
    """Runs the work in a thread that does not keep this process alive."""
    threading.Thread(target=work, args=arguments, daemon=True).start()


def dialled_address(connection: socket.socket) -> tuple[str, int]:
    """Returns the address and the port that the client connected to."""
    address, port = connection.getsockname()[:2]
    return address.removeprefix("::ffff:"), port


def forward_to_loopback(inside: socket.socket) -> None:
    """Joins a connection to the same port on the machine's own loopback."""
    address, port = dialled_address(inside)
    # The sandbox accepts at both of localhost's addresses, but a service may listen at only one.
    dialled = [address] if address.startswith("127.") or address == "::1" else []
    for candidate in (*dialled, "127.0.0.1", "::1"):
        try:
            outside = socket.create_connection((candidate, port))
        except OSError:
            continue
        return splice(inside, outside)


@dataclass
class _Direction:
    """The bytes that flow from one socket to another."""

    source: socket.socket
    target: socket.socket
    unsent: bytes = b""
    has_ended: bool = False

    def advance(self) -> None:
        """Moves one piece on. Raises the socket's own error if it would have to wait."""
        if not self.unsent:
            self.unsent = self.source.recv(_CHUNK)
        if self.unsent:
            self.unsent = self.unsent[self.target.send(self.unsent) :]
        else:
            self.has_ended = True
            # A TLS socket's own `shutdown` would stop it from decrypting the answer.
            socket.socket.shutdown(self.target, socket.SHUT_WR)


def splice(
    inside: socket.socket,
    outside: socket.socket,
    first: bytes = b"",
    would_block: tuple[type[OSError], ...] = (BlockingIOError,),
) -> None:
    """Sends `first` outside, copies bytes both ways until both ends are done, and closes `outside`.

    `would_block` has the errors by which a socket says that it must wait. TLS has its own.
    """
    outbound = _Direction(inside, outside, first)
    inbound = _Direction(outside, inside)
    with outside:
        for connection in (inside, outside):
            connection.setblocking(False)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while active := [one for one in (outbound, inbound) if not one.has_ended]:
            waiting = []
            for direction in active:
                try:
                    direction.advance()
                except would_block:
                    waiting.append(direction)
                except OSError:
                    if direction is inbound:
                        return
                    # A server may answer and close before it has read the whole request.
                    direction.has_ended = True
            if waiting == active:
                _wait_for_any(waiting)


def _wait_for_any(directions: list[_Direction]) -> None:
    """Waits until one of the directions can advance."""
    events: dict[socket.socket, int] = {}
    for direction in directions:
        awaited = direction.target if direction.unsent else direction.source
        event = select.POLLOUT if direction.unsent else select.POLLIN
        events[awaited] = events.get(awaited, 0) | event
    poll = select.poll()
    for connection, mask in events.items():
        poll.register(connection, mask)
    poll.poll()
