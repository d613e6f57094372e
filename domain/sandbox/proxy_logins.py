"""Finds the passwords in proxy variables, so that they can be masked."""

import base64
from collections.abc import Mapping
from urllib.parse import unquote

PROXY_VARIABLES = ("http_proxy", "https_proxy", "all_proxy")  # each also in capitals
_SHORTEST_PASSWORD = 6


def proxy_secrets(environment: Mapping[str, str]) -> list[str]:
    """Returns each form in which a program may print a proxy's password, longest first.

    A short password is part of too much ordinary text, so it counts only after its user's name.
    """
    secrets = set()
    for name, url in environment.items():
        login = url.split("://", 1)[-1].rpartition("@")[0]
        password = login.partition(":")[2]
        if name.lower() not in PROXY_VARIABLES or not password:
            continue
        header = base64.b64encode(unquote(login).encode(errors="surrogateescape")).decode()
        secrets |= {login, unquote(login), header}
        secrets |= {one for one in (password, unquote(password)) if len(one) >= _SHORTEST_PASSWORD}
    return sorted(secrets, key=len, reverse=True)
