"""Works out a process's private network from the config's settings and this machine's state."""

import contextlib
import functools
import os
import re
import socket
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from adapters.files import read_regular_file, write_atomically
from adapters.network import own_ports
from adapters.network.plan import ROUTER_ADDRESS, NetworkPlan
from adapters.network.proxy_variables import (
    LOCALHOST,
    loopback_port,
    servers_proxies,
    with_direct_hosts,
    with_one_value,
)
from adapters.network.support import NetworkSupport
from adapters.network.upstream_proxy import proxies_in
from adapters.sandbox.sandbox import Access
from domain.sandbox.confinement import Confinement

# Ports inside the sandbox, which few programs want for themselves.
_SERVER_PORT = 29080
_PROXY_PORT = 29081
_RESOLV_CONF = Path("/etc/resolv.conf")
_NAME_SERVER = re.compile(r"^nameserver\s+(\S+).*$", re.MULTILINE)
_RESOLVED_SECONDS = 60


@dataclass(frozen=True)
class NetworkPlanner:
    """A planner of private networks on this machine."""

    support: NetworkSupport = field(default_factory=NetworkSupport)
    services: Sequence[tuple[str, int]] = ()  # the hosts and ports of the engine and the store

    def url_inside(self, confinement: Confinement, server_url: str) -> str:
        """Returns the URL at which a process finds the server."""
        server = urlsplit(server_url)
        is_plain_loopback = server.scheme == "http" and server.hostname in LOCALHOST
        if not self.support.is_private(confinement) or (is_plain_loopback and not server.path):
            return server_url
        return f"http://127.0.0.1:{_SERVER_PORT}"

    def plan(
        self, confinement: Confinement, server_url: str, environment: Mapping[str, str]
    ) -> NetworkPlan | None:
        """Returns a process's network, or None if it shares the machine's.

        With an empty `server_url` the process cannot reach the server at all.
        """
        if not self.support.is_private(confinement):
            return None
        listeners = own_ports.listeners()
        closed_ports = own_ports.shiftboss_ports(listeners)
        host_ports = set(confinement.host_ports or ())
        if confinement.host_ports is None and confinement.allow_list is None:
            host_ports = {
                one.port
                for one in listeners
                if one.address.is_loopback or one.address.is_unspecified
            }
        exposed = {one.port for one in listeners if not one.address.is_loopback} & closed_ports
        return NetworkPlan(
            pasta=self.support.pasta if confinement.allow_list is None else None,
            allow_list=confinement.allow_list,
            proxy_port=_PROXY_PORT,
            upstream_proxies=proxies_in(with_one_value(environment), os.environ),
            host_ports=sorted(host_ports - closed_ports),
            server_url=server_url or None,
            server_port=urlsplit(self.url_inside(confinement, server_url)).port or 80,
            closed=self._closed_addresses(exposed),
        )

    def _closed_addresses(self, exposed_ports: set[int]) -> list[tuple[str, int]]:
        """Returns where Shiftboss's own services could be reached other than through loopback."""
        own_addresses = own_ports.local_addresses() if exposed_ports else set()
        closed = {(address, port) for address in own_addresses for port in exposed_ports}
        for host, port in self.services:
            addresses = addresses_of(host, int(time.monotonic() / _RESOLVED_SECONDS))
            closed |= {(address, port) for address in addresses if not is_loopback_address(address)}
        return sorted(closed)


@functools.lru_cache(maxsize=32)
def addresses_of(host: str, _period: int = 0) -> frozenset[str]:
    """Resolves a host. `_period` is only part of the cache's key, so that an answer expires."""
    with contextlib.suppress(OSError, UnicodeError):
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        return frozenset(str(address[0]).partition("%")[0] for *_, address in found)
    return frozenset()


def with_proxy_variables(environment: Mapping[str, str], plan: NetworkPlan) -> dict[str, str]:
    """Returns the environment with the proxy variables that suit a private network."""
    if plan.allow_list is None:
        # A port that `host_ports` leaves out stays closed, even if the server's proxy is there.
        out_of_reach = {
            (name, url)
            for name, url in servers_proxies().items()
            if loopback_port(url) not in (None, *plan.host_ports)
        }
        reachable = dict(with_one_value(environment).items() - out_of_reach)
        return with_direct_hosts(reachable, LOCALHOST)
    url = f"http://127.0.0.1:{plan.proxy_port}"
    variables = {"http_proxy": url, "https_proxy": url, "no_proxy": ",".join(LOCALHOST)}
    replaced = {*variables, "all_proxy"}
    kept = {name: value for name, value in environment.items() if name.lower() not in replaced}
    return kept | variables | {name.upper(): value for name, value in variables.items()}


def for_machines_network(environment: Mapping[str, str], server_url: str) -> dict[str, str]:
    """Returns the environment with the proxy variables that suit the machine's own network."""
    server = urlsplit(server_url).hostname
    return with_direct_hosts(with_one_value(environment), [*LOCALHOST, server or "localhost"])


def name_server_access(plan: NetworkPlan, folder: Path) -> Access:
    """Returns the mount that points a sandbox at a name server that it can reach, if it needs one.

    The file is written to the folder, which the sandbox must not be able to write to.
    """
    real = _RESOLV_CONF.resolve()
    settings = read_regular_file(real).decode(errors="replace")
    if plan.allow_list is not None:
        name = "allow-list"
        settings = "nameserver 127.0.0.1\n"
    elif any(map(is_loopback_address, _NAME_SERVER.findall(settings))):
        # Such as systemd-resolved. Pasta passes on the queries that are sent to its router.
        name = "open"
        settings = _NAME_SERVER.sub(f"nameserver {ROUTER_ADDRESS}", settings)
    else:
        return Access()
    if not real.exists():  # then programs ask 127.0.0.1 anyway
        return Access()
    replacement = folder / f"resolv-{name}.conf"
    if not replacement.exists():  # to replace it would unmount it in a sandbox that is running
        write_atomically(replacement, settings)
    return Access(covered={real: replacement})


def is_loopback_address(address: str) -> bool:
    return address.startswith("127.") or address == "::1"
