"""Lets a test's server reach the package registries in the way that this machine does."""

import os
from pathlib import Path

_VARIABLES = (
    *("SSL_CERT_FILE", "SSL_CERT_DIR", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS", "PIP_CERT"),
    *("PIP_INDEX_URL", "PIP_EXTRA_INDEX_URL", "PIP_CONFIG_FILE", "NPM_CONFIG_REGISTRY"),
    *("HTTP_PROXY", "HTTPS_PROXY", "NO_PROXY"),
)
_FILES = (".npmrc", ".config/pip/pip.conf", ".pip/pip.conf")


def share_package_settings(stack):
    """Gives a stack that is not started yet this user's certificates, proxy and indexes."""
    stack.environment |= {
        name: value for name, value in os.environ.items() if name.upper() in _VARIABLES
    }
    for name in _FILES:
        if (Path.home() / name).exists():
            (stack.home / name).parent.mkdir(parents=True, exist_ok=True)
            (stack.home / name).symlink_to(Path.home() / name)
