"""Lends the certificate authorities that the server trusts, and never a private key."""

import functools
import os
from pathlib import Path

from adapters.files import read_regular_file
from adapters.sandbox.lending import Loan, is_in_system

_FILE_VARIABLES = (
    "SSL_CERT_FILE",
    "NIX_SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "REQUESTS_CA_BUNDLE",
    "HTTPLIB2_CA_CERTS",
    "GIT_SSL_CAINFO",
    "NODE_EXTRA_CA_CERTS",
    "NPM_CONFIG_CAFILE",
    "npm_config_cafile",
    "YARN_HTTPS_CA_FILE_PATH",
    "DENO_CERT",
    "PIP_CERT",
    "CONDA_SSL_VERIFY",
    "CARGO_HTTP_CAINFO",
    "BUNDLE_SSL_CA_CERT",
    "COMPOSER_CAFILE",
    "HEX_CACERTS_PATH",
    "AWS_CA_BUNDLE",
    "GRPC_DEFAULT_SSL_ROOTS_FILE_PATH",
)
_FOLDER_VARIABLES = ("SSL_CERT_DIR", "GIT_SSL_CAPATH")
_LARGEST_FILE = 1 << 23


def lend_certificates(loan: Loan) -> None:
    """Lends each of the server's variables that names certificates."""
    for name in (*_FILE_VARIABLES, *_FOLDER_VARIABLES):
        if value := os.environ.get(name):
            paths = value.split(os.pathsep) if name in _FOLDER_VARIABLES else [value]
            shown = [show_certificates(loan, name, path) for path in paths if path]
            if any(shown):
                loan.variables[name] = os.pathsep.join(filter(None, shown))


def show_certificates(loan: Loan, setting: str, path: str) -> str | None:
    """Makes a file or a folder of certificates readable. Returns its path, if it could."""
    real = Path(os.path.realpath(os.path.expanduser(path)))
    if os.path.isdir(real) and os.access(real, os.R_OK):
        _show_folder(loan, real)
        return str(real)
    if _has_only_certificates(real):
        return loan.show(real)
    if os.path.isfile(real):
        loan.withheld.append(setting)
    return None


def _show_folder(loan: Loan, folder: Path) -> None:
    if is_in_system(folder):
        return
    targets = {path: Path(os.path.realpath(path)) for path in folder.iterdir()}
    public = {path: real for path, real in targets.items() if _has_only_certificates(real)}
    if public == targets:
        loan.readable += [folder, *(real for real in public.values() if real.parent != folder)]
    else:
        loan.covered |= public


def _has_only_certificates(path: Path) -> bool:
    return os.path.isfile(path) and _is_public(path, os.stat(path).st_mtime_ns)


@functools.lru_cache(maxsize=1024)
def _is_public(path: Path, _changed_at: int) -> bool:
    """Tells whether a file has certificates and no private key.

    `_changed_at` is only part of the cache's key.
    """
    content = read_regular_file(path, _LARGEST_FILE)
    return b"CERTIFICATE-----" in content and b"PRIVATE KEY-----" not in content
