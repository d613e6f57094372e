"""Answers DNS in a sandbox with an allow-list, for programs that ignore the proxy variables.

Node's `fetch`, Java and ssh are among those. Each listed host gets a loopback address of its own,
where its usual ports are joined to the real host. No query ever leaves the sandbox.
"""

import contextlib
import ipaddress
import socket
import struct

from adapters.network.connections import dialled_address, splice
from adapters.network.egress import Blocked, Egress

DNS_PORT = 53
JOINED_PORTS = (22, 80, 443)

_ADDRESSES = ipaddress.ip_network("127.77.0.0/16")
_HEADER_BYTES = 12
_TYPE_A = 1
_ANSWER = 0x8580  # flags: an authoritative response, from a server that offers recursion
_NO_SUCH_NAME = 3
_POINTER_TO_QUESTION = 0xC00C
_SECONDS_TO_LIVE = 3600


class Resolver:
    """The name server of one sandbox."""

    def __init__(self, egress: Egress) -> None:
        self._egress = egress
        self._addresses: dict[str, str] = {}  # by host name
        self._hosts: dict[str, str] = {}  # by address

    def answer_all(self, queries: socket.socket) -> None:
        """Answers each query that arrives, and drops those that cannot be read."""
        while True:
            query, client = queries.recvfrom(512)
            with contextlib.suppress(IndexError, struct.error, OSError):
                queries.sendto(self._answer(query), client)

    def host_dialled_by(self, inside: socket.socket) -> str | None:
        """Returns the host whose address a connection was made to, if it was given one."""
        return self._hosts.get(dialled_address(inside)[0])

    def join(self, inside: socket.socket, host: str) -> None:
        """Joins a connection to the same port of the real host."""
        port = dialled_address(inside)[1]
        with contextlib.suppress(Blocked):
            splice(inside, self._egress.connect(host, port))

    def _answer(self, query: bytes) -> bytes:
        host, kind, question = _parse(query)
        is_listed = self._is_listed(host)
        record = self._record_for(host) if is_listed and kind == _TYPE_A else b""
        flags = _ANSWER if is_listed else _ANSWER | _NO_SUCH_NAME
        return query[:2] + struct.pack("!5H", flags, 1, bool(record), 0, 0) + question + record

    def _is_listed(self, host: str) -> bool:
        # Programs look up this machine's own name and address, which are no blocked hosts.
        if "." not in host or host.endswith(".arpa") or host == socket.gethostname().lower():
            return False
        try:
            self._egress.require_listed(host)
        except Blocked:
            return False
        return True

    def _record_for(self, host: str) -> bytes:
        if host not in self._addresses:
            address = str(_ADDRESSES[len(self._addresses) + 1])
            self._addresses[host] = address
            self._hosts[address] = host
        fields = struct.pack("!3HIH", _POINTER_TO_QUESTION, _TYPE_A, 1, _SECONDS_TO_LIVE, 4)
        return fields + socket.inet_aton(self._addresses[host])


def _parse(query: bytes) -> tuple[str, int, bytes]:
    """Returns the name and the type that a query asks for, and the bytes of that question."""
    labels = []
    position = _HEADER_BYTES
    while length := query[position]:
        labels.append(query[position + 1 : position + 1 + length])
        position += 1 + length
    kind, _class = struct.unpack_from("!2H", query, position + 1)
    return b".".join(labels).decode("latin-1").lower(), kind, query[_HEADER_BYTES : position + 5]
