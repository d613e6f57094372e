"""Reaches a host through a company's proxy."""

import base64
import socket
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

CONNECT_SECONDS = 30
_LONGEST_HEAD = 1 << 16


def proxies_in(*environments: Mapping[str, str]) -> dict[str, str]:
    """Returns the proxy variables by scheme, from the first environment that names a proxy."""
    for environment in environments:
        found = {
            scheme: environment.get(f"{scheme}_proxy") or environment.get(f"{scheme.upper()}_PROXY")
            for scheme in ("http", "https", "all", "no")
        }
        if found["http"] or found["https"] or found["all"]:
            return {scheme: value for scheme, value in found.items() if value}
    return {}


def authority(host: str, port: int) -> str:
    """Returns a host and a port as a URL has them."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


@dataclass(frozen=True)
class UpstreamProxy:
    """An HTTP proxy, which is spoken to without TLS."""

    url: str

    @classmethod
    def choose(cls, proxies: Mapping[str, str], scheme: str, host: str) -> "UpstreamProxy | None":
        """Returns the proxy for a host, or None if the host is to be reached directly."""
        url = proxies.get(scheme) or proxies.get("all")
        if not url:
            return None
        # This is slow to import, and most machines have no proxy.
        from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

        if proxy_bypass_environment(host, proxies):
            return None
        return cls(url if "://" in url else f"http://{url}")

    @property
    def headers(self) -> dict[str, str]:
        """The header that logs in, if the URL has a user."""
        parts = urlsplit(self.url)
        if parts.username is None:
            return {}
        login = f"{unquote(parts.username)}:{unquote(parts.password or '')}"
        return {"Proxy-Authorization": f"Basic {base64.b64encode(login.encode()).decode()}"}

    def connect(self) -> socket.socket:
        """Returns a connection to the proxy itself."""
        parts = urlsplit(self.url)
        if parts.scheme != "http":
            raise ConnectionError(f"the company's proxy must be http://, not {parts.scheme}://")
        return socket.create_connection((parts.hostname, parts.port or 80), CONNECT_SECONDS)

    def tunnel(self, host: str, port: int) -> socket.socket:
        """Returns a connection that the proxy has joined to the host."""
        target = authority(host, port)
        lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
        lines += [f"{name}: {value}" for name, value in self.headers.items()]
        connection = self.connect()
        try:
            connection.sendall("\r\n".join([*lines, "", ""]).encode())
            status = _read_status(connection)
            if not status.startswith("2"):
                raise ConnectionError(f"the company's proxy answered {status or 'nothing'}")
        except OSError:
            connection.close()
            raise
        return connection


def _read_status(connection: socket.socket) -> str:
    """Reads a response's head and nothing beyond it, and returns its status with the reason."""
    with connection.makefile("rb", buffering=0) as stream:
        status_line = stream.readline(_LONGEST_HEAD)
        while stream.readline(_LONGEST_HEAD).strip():
            pass
    return status_line.decode("latin-1").strip().partition(" ")[2]
