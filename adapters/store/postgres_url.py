"""Reads a PostgreSQL URL that is written for libpq, and says how to connect with asyncpg.

asyncpg knows only some of libpq's options. It sends the rest to the server as settings, and the
server refuses them. So each of those is honoured here, dropped as harmless, or refused.
"""

import logging
import os
import ssl
from dataclasses import dataclass
from urllib.parse import unquote

from sqlalchemy import URL

from domain.errors import BadInput

Options = dict[str, str]

log = logging.getLogger("shiftboss")

_CONNECT_SECONDS = 10
_TCP_OPTIONS = (
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
)
# Neither security nor the data depends on these. The store always speaks UTF-8.
_IGNORED = (
    "client_encoding",
    "gssdelegation",
    "load_balance_hosts",
    "max_protocol_version",
    "sslcompression",
    "sslkeylogfile",
)
# asyncpg has no such feature, so only the values that ask for nothing can be accepted.
_UNSUPPORTED: dict[str, tuple[str, ...]] = {
    "gssencmode": ("disable", "prefer"),
    "min_protocol_version": ("3.0",),
    "oauth_client_id": (),
    "oauth_client_secret": (),
    "oauth_issuer": (),
    "oauth_scope": (),
    "replication": ("0", "false", "no", "off"),
    "require_auth": (),
    "requirepeer": (),
    "scram_client_key": (),
    "scram_server_key": (),
    "sslcertmode": ("allow",),
    "sslcrldir": (),
    "sslsni": ("1",),
}


@dataclass(frozen=True)
class ConnectionSettings:
    """The values that asyncpg needs in order to connect."""

    dsns: list[str]  # one for each host, to be tried in order
    timeout: int | None  # seconds, for each host
    tcp: dict[str, int]  # by libpq's names


def read_url(url: URL) -> ConnectionSettings:
    """Translates a libpq URL into connection settings, or raises BadInput."""
    options = {name: values[-1] for name, values in url.normalized_query.items()}
    _drop_unsupported(options)
    _choose_tls(options)
    if fallback_name := options.pop("fallback_application_name", None):
        options.setdefault("application_name", fallback_name)
    timeout = _CONNECT_SECONDS
    if "connect_timeout" in options:
        timeout = _take_number(options, "connect_timeout")
    tcp = {name: _take_number(options, name) for name in _TCP_OPTIONS if name in options}

    hosts = _take_hosts(url, options)
    database = url.database or None  # an empty name would hide `dbname`
    common = URL.create("postgresql", url.username, url.password, database=database, query=options)
    urls = [common.update_query_dict(host) for host in hosts]
    dsns = [host_url.render_as_string(hide_password=False) for host_url in urls]
    return ConnectionSettings(dsns, timeout if timeout > 0 else None, tcp)


def _drop_unsupported(options: Options) -> None:
    """Removes the options that asyncpg lacks, and refuses any that cannot safely be ignored."""
    for name in _IGNORED:
        options.pop(name, None)
    for name, accepted in _UNSUPPORTED.items():
        value = options.pop(name, None)
        if value and value not in accepted:
            remedy = f"Set it to {accepted[0]}, or remove it." if accepted else "Remove it."
            raise BadInput(
                f"`store.url` has `{name}`, which Shiftboss's driver cannot honour. {remedy}"
            )


def _choose_tls(options: Options) -> None:
    """Expresses the other options about TLS as `sslmode` and `sslrootcert`."""
    if options.pop("requiressl", "0") != "0":
        options.setdefault("sslmode", "require")
    if mode := options.pop("ssl", None):  # as JDBC and SQLAlchemy spell it
        options.setdefault("sslmode", {"true": "require", "false": "disable"}.get(mode, mode))
    if options.get("sslrootcert") == "system":
        _use_system_authorities(options)
    binding = options.pop("channel_binding", "prefer")
    if binding == "require":
        _require_tls_for_channel_binding(options)
    elif binding not in ("prefer", "disable"):
        raise BadInput("In `store.url`, `channel_binding` must be require, prefer or disable.")


def _use_system_authorities(options: Options) -> None:
    """Replaces `sslrootcert=system` with the system's file of certificate authorities."""
    if options.setdefault("sslmode", "verify-full") != "verify-full":
        raise BadInput("In `store.url`, `sslrootcert=system` needs `sslmode=verify-full`.")
    authorities = ssl.get_default_verify_paths().cafile
    if not authorities:
        raise BadInput(
            "`sslrootcert=system` finds no file of authorities. Name one, or set SSL_CERT_FILE."
        )
    options["sslrootcert"] = authorities


def _require_tls_for_channel_binding(options: Options) -> None:
    """Insists on TLS, and warns unless the certificate is checked.

    asyncpg has no channel binding, but hosted databases put it in every URL, so it is not refused.
    A checked certificate stops the same attack.
    """
    mode = _ssl_mode(options)
    may_be_in_service_file = "service" in options and "sslmode" not in options
    if mode == "disable" or may_be_in_service_file:
        raise BadInput(
            "In `store.url`, `channel_binding=require` needs `sslmode=require` or stricter."
        )
    if mode in ("allow", "prefer"):
        options["sslmode"] = "require"
    if mode != "verify-full":
        log.warning(
            "`store.url` asks for channel binding, which Shiftboss's driver lacks. "
            "The connection is encrypted, but the server's identity is not proven. "
            "To check it, use `sslmode=verify-full&sslrootcert=system`, "
            "or your own authority's file."
        )


def _ssl_mode(options: Options) -> str:
    return options.get("sslmode") or os.environ.get("PGSSLMODE") or "prefer"


def _take_hosts(url: URL, options: Options) -> list[Options]:
    """Returns `host` and `port` for each host. asyncpg has defaults for what is left out."""
    names = unquote(url.host) if url.host else ",".join(url.normalized_query.get("host", ()))
    options.pop("host", None)
    if addresses := options.pop("hostaddr", None):
        if names and _ssl_mode(options) == "verify-full":
            raise BadInput(
                "In `store.url`, `hostaddr` cannot go with `sslmode=verify-full`. Remove it."
            )
        names = addresses
    hosts = names.split(",")
    ports = str(url.port or options.get("port", "")).split(",")
    options.pop("port", None)
    if len(ports) == 1:
        ports *= len(hosts)
    if len(ports) != len(hosts):
        raise BadInput("`store.url` must have one port, or one for each host.")
    return [_address(host, port) for host, port in zip(hosts, ports, strict=True)]


def _address(host: str, port: str) -> Options:
    """Returns one host's `host` and `port` options. A port in the host's name wins."""
    is_bare_ipv6 = host.count(":") > 1 and not host.startswith(("[", "/"))
    if is_bare_ipv6:
        host = f"[{host}]"
    elif ":" in host and not host.startswith("/") and not host.endswith("]"):
        host, _, port = host.rpartition(":")
    if port and not (port.isdecimal() and int(port) < 2**16):
        raise BadInput("In `store.url`, a `port` must be a number below 65536.")
    parts = {"host": host, "port": port}
    return {name: value for name, value in parts.items() if value}


def _take_number(options: Options, name: str) -> int:
    try:
        return int(options.pop(name))
    except ValueError:
        raise BadInput(f"In `store.url`, `{name}` must be a whole number.") from None
