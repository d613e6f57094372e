"""The network and the limits that a task's processes get."""

from collections.abc import Sequence
from dataclasses import dataclass

from domain.sandbox.allow_list import common_entries

HOST = "host"  # the machine's own network
OPEN = "open"  # a network of its own, with a way out
NONE = "none"  # a network of its own, with only the agent's routes

LIMIT_KEYS = ("memory_mb", "max_processes", "disk_mb")


@dataclass(frozen=True)
class Confinement:
    """The config's sandbox settings for one repo. None stands for a key that is not set.

    It is sent to outposts as JSON, so its field names are fixed.
    """

    network: str | Sequence[str] | None = None  # a mode above, or an allow-list
    host_ports: Sequence[int] | None = None
    memory_mb: int | None = None
    max_processes: int | None = None
    disk_mb: int | None = None

    @property
    def allow_list(self) -> Sequence[str] | None:
        """The hosts that can be reached, or None if any host can."""
        if self.network == NONE:
            return ()
        return None if isinstance(self.network, str) else self.network

    @property
    def demands_own_network(self) -> bool:
        """Whether the machine's own network is ruled out, even as a fallback."""
        if self.network is None:
            return self.host_ports is not None
        return self.network != HOST

    @property
    def demands(self) -> list[str]:
        """The keys that a machine must enforce, or else refuse the task."""
        keys = [key for key in LIMIT_KEYS if getattr(self, key)]
        if self.demands_own_network:
            keys.insert(0, "host_ports" if self.network is None else "network")
        return keys

    def over(self, weaker: "Confinement") -> "Confinement":
        """Returns these settings, with whatever they leave unset taken from `weaker`."""
        given = {key: value for key, value in vars(self).items() if value is not None}
        # `host_ports` has a meaning only in a network of its own.
        if self.network == HOST:
            given["host_ports"] = None
        elif self.host_ports is not None and weaker.network == HOST:
            given.setdefault("network", OPEN)
        return Confinement(**vars(weaker) | given)

    def within(self, other: "Confinement") -> "Confinement":
        """Returns the stricter of the two settings for each key."""
        limits = {}
        for key in LIMIT_KEYS:
            limits[key] = min(filter(None, (getattr(self, key), getattr(other, key))), default=None)
        return Confinement(_stricter_network(self, other), _common_ports(self, other), **limits)


def _stricter_network(one: Confinement, other: Confinement) -> str | Sequence[str] | None:
    if one.allow_list is not None and other.allow_list is not None:
        return common_entries(one.allow_list, other.allow_list)
    for confinement in (one, other):
        if confinement.allow_list is not None:
            return confinement.network
    if one.demands_own_network or other.demands_own_network:
        return OPEN
    return one.network or other.network


def _common_ports(one: Confinement, other: Confinement) -> Sequence[int] | None:
    """Returns the ports that both allow. With an allow-list, only listed ports are allowed."""
    listed = [
        set(confinement.host_ports or ())
        for confinement in (one, other)
        if confinement.host_ports is not None or confinement.allow_list is not None
    ]
    return sorted(set.intersection(*listed)) if listed else None
