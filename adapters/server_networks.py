"""Sets up private networks on a machine that has Shiftboss installed, and so can fetch pasta."""

import shutil
from collections.abc import Iterator
from urllib.parse import urlsplit

import platformdirs

from adapters import conda_forge
from adapters.network.support import NO_PASTA, NetworkSupport, find_support
from adapters.sandbox.sandbox import Sandbox
from domain.config import Config
from domain.errors import BadInput
from domain.sandbox.confinement import HOST, Confinement

_PASTA_VERSION = "2025_06_11"
_FETCH_SECONDS = 45  # Shiftboss can do without pasta, so it does not wait long
_POSTGRES_PORT = 5432


def find_network_support(config: Config, sandbox: Sandbox) -> NetworkSupport:
    """Tries private networks out, with the system's pasta or else with one from conda-forge."""
    pasta = shutil.which("pasta")
    why_none = NO_PASTA
    needs_pasta = any(
        one.network != HOST and one.allow_list is None for _, one in _confinements(config)
    )
    if sandbox.program and needs_pasta and not pasta:
        try:
            pasta = _fetch_pasta()
        except (conda_forge.FetchError, OSError) as error:
            why_none = f"{NO_PASTA}, and could not be fetched from conda-forge ({error})"
    return find_support(sandbox, pasta, why_none)


def require_networks(config: Config, support: NetworkSupport) -> None:
    """Raises BadInput if the config demands a network that this machine cannot give."""
    for table, confinement in _confinements(config):
        try:
            support.is_private(confinement)
        except BadInput as error:
            raise BadInput(f"[{table}]: {error}") from None


def fallback_notice(config: Config, support: NetworkSupport) -> str | None:
    """Returns a warning if tasks share the machine's network, though the config did not ask so."""
    if config.orchestrator.network is None and support.open_problem:
        return support.fallback_notice
    return None


def service_addresses(config: Config) -> list[tuple[str, int]]:
    """Returns the host and the port of the engine, its UI and the store, where they are set.

    A UI that names no port is behind a web server, which may serve other sites too.
    """
    addresses = []
    if config.engine.address:
        addresses += _host_and_port(config.engine.address.rpartition("/")[2])
    if config.engine.ui:
        addresses += _host_and_port(urlsplit(config.engine.ui).netloc)
    if config.store.url and not config.store.url.startswith("sqlite"):
        # A password can hold any character, and one URL can name several hosts.
        hosts = config.store.url.partition("://")[2].rpartition("@")[2].replace("?", "/")
        for host in hosts.partition("/")[0].split(","):
            addresses += _host_and_port(host, _POSTGRES_PORT)
    return addresses


def _host_and_port(address: str, default_port: int | None = None) -> list[tuple[str, int]]:
    """Returns the host and port as a list of one, or none for a Unix socket or a bad address."""
    try:
        parts = urlsplit(f"//{address}")
        port = parts.port or default_port
    except ValueError:
        return []
    return [(parts.hostname, port)] if parts.hostname and port else []


def _confinements(config: Config) -> Iterator[tuple[str, Confinement]]:
    yield "orchestrator", config.orchestrator.confinement
    for name, repo in config.repos.items():
        yield f"repos.{name}", config.confinement_of(repo)


def _fetch_pasta() -> str:
    # The version goes in the folder's name, since the program acts by its own name.
    program = platformdirs.user_cache_path("shiftboss") / f"passt-{_PASTA_VERSION}" / "pasta"
    news = f"Fetching pasta, once, to give each task a network of its own: {program}"
    conda_forge.fetch_program(f"passt {_PASTA_VERSION}.*", "pasta", program, news, _FETCH_SECONDS)
    return str(program)
