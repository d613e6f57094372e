"""What a supervisor needs to know in order to build one private network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

# Inside the sandbox. RFC 7335 sets this range aside, so no real host has one of these addresses.
SANDBOX_ADDRESS = "192.0.0.2"
ROUTER_ADDRESS = "192.0.0.1"
INTERFACE = "eth0"


@dataclass(frozen=True)
class NetworkPlan:
    """A private network, and each of the ways out of it."""

    pasta: str | None = None  # the program that gives it a way out to any host
    allow_list: Sequence[str] | None = None  # or else, the hosts that its proxy lets through
    proxy_port: int = 0
    # The company's proxies by scheme, and the hosts that go around them under the key `no`.
    upstream_proxies: Mapping[str, str] = field(default_factory=dict)
    host_ports: Sequence[int] = ()  # the machine's loopback ports, which appear inside
    server_url: str | None = None  # whose routes for agents appear inside, at `server_port`
    server_port: int = 0
    closed: Sequence[tuple[str, int]] = ()  # the addresses and ports of Shiftboss's own services
    holder: str | None = None  # the folder of another job, whose network to join instead
