"""Decides which hosts a sandbox with an allow-list may reach, and connects it to them."""

import ipaddress
import socket

from adapters.network.plan import NetworkPlan
from adapters.network.upstream_proxy import CONNECT_SECONDS, UpstreamProxy
from domain.sandbox.allow_list import HOST_NAME, MOST_BLOCKED_HOSTS, allows

_LONGEST_NAME = 253


class Blocked(Exception):
    """A host that the sandbox may not reach. The message says why."""


class Egress:
    """One sandbox's way out, which keeps a list of the hosts that it has blocked."""

    def __init__(self, plan: NetworkPlan) -> None:
        self._plan = plan
        self._closed = {(ipaddress.ip_address(address), port) for address, port in plan.closed}
        self.blocked_hosts: list[str] = []

    def require_listed(self, host: str) -> None:
        """Raises `Blocked` unless the host is on the allow-list."""
        if len(host) > _LONGEST_NAME or not HOST_NAME.fullmatch(host):
            raise Blocked("That is no host name.")
        if not allows(self._plan.allow_list or (), host):
            raise self._block(host, "it is not on the config's `network` list")

    def proxy_for(self, scheme: str, host: str) -> UpstreamProxy | None:
        """Returns the company's proxy for a host, which then also resolves the host's name."""
        return UpstreamProxy.choose(self._plan.upstream_proxies, scheme, host)

    def connect(self, host: str, port: int, scheme: str = "https") -> socket.socket:
        """Returns a connection to a host, or raises `Blocked` or OSError."""
        self.require_listed(host)
        if proxy := self.proxy_for(scheme, host):
            return proxy.tunnel(host, port)
        # The name is resolved only once, so that it cannot change between the check and its use.
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        addresses = [str(address[0]) for *_, address in found]
        addresses = [address for address in addresses if self._is_open(address, port)]
        if not addresses:
            raise self._block(host, "it leads to a loopback or link-local address, or to Shiftboss")
        *others, last = addresses
        for address in others:
            try:
                return socket.create_connection((address, port), CONNECT_SECONDS / 10)
            except OSError:
                continue
        return socket.create_connection((last, port), CONNECT_SECONDS)

    def _is_open(self, text: str, port: int) -> bool:
        address = ipaddress.ip_address(text.removeprefix("::ffff:"))
        is_local = address.is_loopback or address.is_link_local or address.is_unspecified
        return not is_local and (address, port) not in self._closed

    def _block(self, host: str, reason: str) -> Blocked:
        if host not in self.blocked_hosts and len(self.blocked_hosts) < MOST_BLOCKED_HOSTS:
            self.blocked_hosts.append(host)
        return Blocked(f"Shiftboss's sandbox blocked {host}: {reason}.")
