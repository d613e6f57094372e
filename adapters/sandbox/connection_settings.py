"""Lends the settings with which the server reaches the outside: its CAs, proxies and indexes."""

import configparser
import contextlib
import os
import re
from pathlib import Path
from urllib.parse import unquote

from adapters.network.proxy_variables import servers_proxies
from adapters.sandbox.certificates import lend_certificates, show_certificates
from adapters.sandbox.lending import (
    Loan,
    can_show,
    holds_credential,
    is_in_system,
    users_config,
    users_path,
    users_text,
)

_INDEX_VARIABLE = re.compile(
    r"(PIP|UV)_(INDEX_URL|EXTRA_INDEX_URL|FIND_LINKS|NO_INDEX)"
    r"|PIP_(TRUSTED_HOST|TIMEOUT|DEFAULT_TIMEOUT|RETRIES|DISABLE_PIP_VERSION_CHECK)"
    r"|UV_(INDEX|DEFAULT_INDEX|INDEX_STRATEGY|INSECURE_HOST|NATIVE_TLS|SYSTEM_CERTS|HTTP_TIMEOUT)"
    r"|UV_PYTHON_INSTALL_MIRROR|PIPENV_PYPI_MIRROR|CONDA_CHANNEL_ALIAS"
    r"|(?i:npm_config_(registry|disturl|strict_ssl))|NODE_USE_(ENV_PROXY|SYSTEM_CA)"
    r"|YARN_(REGISTRY|NPM_REGISTRY_SERVER)|(COREPACK_NPM|BUN_CONFIG)_REGISTRY"
    r"|GO(PROXY|NOPROXY|SUMDB|NOSUMDB|PRIVATE|INSECURE)"
    r"|CARGO_REGISTRIES_\w+_(INDEX|PROTOCOL)|RUSTUP_(DIST_SERVER|UPDATE_ROOT)"
    r"|BUNDLE_MIRROR__\w+|MVNW_REPOURL|HEX_MIRROR|PUB_HOSTED_URL"
)
_PACKAGE_FILES = (".whl", ".gz", ".bz2", ".zip", ".html", ".metadata")


def connection_loan() -> Loan:
    """Returns a loan of the server's CA, proxy and package index variables."""
    loan = Loan(servers_proxies())
    from_files = _pip_settings() | _go_settings()
    pips_file = from_files.get("PIP_CERT")
    if pips_file and (path := show_certificates(loan, "PIP_CERT", pips_file)):
        loan.variables["PIP_CERT"] = path
    lend_certificates(loan)
    for name, value in {**from_files, **os.environ}.items():
        if not value or not _INDEX_VARIABLE.fullmatch(name):
            continue
        if holds_credential(value):
            loan.withheld.append(name)
            continue
        loan.variables[name] = value
        if name.startswith(("PIP_", "UV_")):
            loan.readable += _package_folders(value)
    return loan


def _pip_settings() -> dict[str, str]:
    """Returns the user's pip.conf as variables."""
    parser = configparser.RawConfigParser(strict=False)
    files = [Path.home() / ".pip/pip.conf", users_config("pip/pip.conf")]
    if "PIP_CONFIG_FILE" in os.environ:
        files = [users_path("PIP_CONFIG_FILE", os.devnull)]
    for file in files:
        with contextlib.suppress(configparser.Error):  # the user's own pip reports it
            parser.read_string(users_text(file))
    return {
        f"PIP_{key.lstrip('-').replace('-', '_').upper()}": " ".join(value.split())
        for section in ("global", "install")
        if parser.has_section(section)
        for key, value in parser.items(section)
    }


def _go_settings() -> dict[str, str]:
    """Returns what `go env -w` has saved."""
    text = users_text(users_path("GOENV", str(users_config("go/env"))))
    return dict(re.findall(r"^(GO\w+)=(\S*)", text, re.MULTILINE))


def _package_folders(value: str) -> list[Path]:
    """Returns the folders that a setting names, if they hold packages and nothing else."""
    paths = (Path(unquote(word.removeprefix("file://"))) for word in value.split())
    unseen = (path for path in paths if path.is_absolute() and not is_in_system(path))
    return [path for path in unseen if can_show(path) and _is_index(path)]


def _is_index(folder: Path) -> bool:
    is_real = folder.resolve() == folder  # a link cannot be mounted on
    return (
        is_real
        and os.access(folder, os.R_OK)
        and all(
            not path.name.startswith(".") and (path.suffix in _PACKAGE_FILES or os.path.isdir(path))
            for path in folder.iterdir()
        )
    )
