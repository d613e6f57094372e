"""Works out the proxy variables of a process from the server's and its repo's."""

import os
import re
from collections.abc import Iterable, Mapping

from domain.sandbox.proxy_logins import PROXY_VARIABLES

LOCALHOST = ("127.0.0.1", "localhost", "::1")
_NAMES = (*PROXY_VARIABLES, "no_proxy")
_ON_LOOPBACK = re.compile(r"(?:\w+://)?(?:.*@)?(?:localhost|127\.[\d.]+|\[::1\]):(\d+)/?")


def servers_proxies() -> dict[str, str]:
    """Returns the server's own proxy variables, for a process that calls it on loopback."""
    own = {name: value for name, value in os.environ.items() if name.lower() in _NAMES and value}
    return with_direct_hosts(own, LOCALHOST) if _names_a_proxy(own) else {}


def with_one_value(environment: Mapping[str, str]) -> dict[str, str]:
    """Returns the environment with the same value for both spellings of each proxy variable.

    If the config sets `HTTPS_PROXY`, the server's own `https_proxy` would otherwise win over it.
    """
    lent = servers_proxies()
    settled = dict(environment)
    for name, value in environment.items():
        other = name.swapcase()
        is_configured = name.lower() in _NAMES and value != lent.get(name)
        if is_configured and other in lent and environment.get(other) == lent[other]:
            settled[other] = value
    return settled


def with_direct_hosts(environment: Mapping[str, str], hosts: Iterable[str]) -> dict[str, str]:
    """Adds hosts to those that are reached without the proxy, if there is a proxy."""
    if not _names_a_proxy(environment):
        return dict(environment)
    listed = environment.get("no_proxy") or environment.get("NO_PROXY") or ""
    if listed != "*":  # which means every host only while it stands alone
        listed = ",".join(dict.fromkeys(filter(None, [*listed.split(","), *hosts])))
    return {**environment, "no_proxy": listed, "NO_PROXY": listed}


def loopback_port(url: str) -> int | None:
    """Returns the port of a proxy that is on this machine's loopback."""
    match = _ON_LOOPBACK.fullmatch(url)
    return int(match[1]) if match else None


def _names_a_proxy(environment: Mapping[str, str]) -> bool:
    return any(value for name, value in environment.items() if name.lower() in PROXY_VARIABLES)
