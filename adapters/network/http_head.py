"""Reads and rewrites the head of the one HTTP request that a relayed connection carries."""

import contextlib
import json
import re
import socket
from collections.abc import Mapping
from dataclasses import dataclass

_LONGEST_HEAD = 1 << 16
_HEAD_SECONDS = 60
_HEAD = re.compile(rb"([A-Z]+) ([!-~]+) (HTTP/1\.[01])\r\n((?:[!-9;-~]+:[^\r\n\0]*\r\n)*)\r\n")
# These are about one connection, and so are not passed on.
_HOP_HEADERS = {"connection", "keep-alive", "upgrade", "proxy-connection", "proxy-authorization"}


@dataclass(frozen=True)
class Request:
    """A request's head, and whatever was read beyond it."""

    method: str
    target: str
    version: str
    header_lines: list[str]
    rest: bytes

    def rewritten(self, target: str, headers: Mapping[str, str]) -> bytes:
        """Returns the request with another target, and these headers in place of their namesakes.

        It also says `Connection: close`, so the server takes no second request that nobody checked.
        """
        dropped = _HOP_HEADERS | {name.lower() for name in headers}
        lines = [f"{self.method} {target} {self.version}"]
        lines += [line for line in self.header_lines if line.split(":")[0].lower() not in dropped]
        lines += [f"{name}: {value}" for name, value in headers.items()]
        return "\r\n".join([*lines, "Connection: close", "", ""]).encode("latin-1") + self.rest


def read_head(connection: socket.socket) -> bytes:
    """Reads until a blank line has come, the head is too long, or the other side has closed."""
    connection.settimeout(_HEAD_SECONDS)
    data = b""
    while b"\r\n\r\n" not in data and len(data) < _LONGEST_HEAD:
        piece = connection.recv(_LONGEST_HEAD)
        if not piece:
            break
        data += piece
    return data


def read_request(connection: socket.socket) -> Request | None:
    """Reads a request's head. If that is not strictly HTTP/1, answers 400 and returns None."""
    data = read_head(connection)
    head = _HEAD.match(data)
    if not head:
        refuse(connection, 400, "Bad Request", "This is no HTTP request, or its head is too long.")
        return None
    method, target, version, headers = (part.decode("latin-1") for part in head.groups())
    return Request(method, target, version, headers.split("\r\n")[:-1], data[head.end() :])


def refuse(connection: socket.socket, status: int, title: str, detail: str) -> None:
    """Answers with an error in the form of Shiftboss's own."""
    problem = {"type": "about:blank", "title": title, "status": status, "detail": detail}
    body = json.dumps(problem) + "\n"
    head = f"HTTP/1.1 {status} {title}\r\nContent-Type: application/problem+json\r\n"
    head += f"Content-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    connection.sendall((head + body).encode())
    # To close with a part of the request unread would reset the connection, and lose the answer.
    connection.shutdown(socket.SHUT_WR)
    connection.settimeout(1)
    with contextlib.suppress(TimeoutError):
        while connection.recv(_LONGEST_HEAD):
            pass
