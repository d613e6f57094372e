"""Adapts a request for a developer, who can use only the repos and checks in the config."""

import os
from functools import cache
from pathlib import Path

from cli import remote_server
from cli.checkout import Checkout
from cli.client import Client, Json

# The commands take these from the user's shell and checkout, without being asked to.
_FROM_THE_SHELL = ("search_path", "repo_file")


def fit_to_key(client: Client, request: Json) -> Json:
    """Returns the request in a form that the server takes from this key.

    For a developer, the path of a clone becomes the name of the configured repo that was cloned,
    and the base must have been pushed there. Any other key's request stays as it is.
    """
    if not client.is_developer:
        return request
    request = {name: value for name, value in request.items() if name not in _FROM_THE_SHELL}
    repo = request.get("repo")
    if not (isinstance(repo, str) and os.path.isabs(repo)) or _configured_name(client, repo):
        return request
    checkout = Checkout.around(Path(repo)) if os.path.isdir(repo) else None
    remote = remote_server.remote_of(checkout) if checkout else ""
    if not (checkout and remote):
        return request
    name = _configured_name(client, checkout.ask("remote", "get-url", "--", remote))
    if not name:
        return request
    if request.get("base_commit"):
        request |= remote_server.pushed_base(checkout, remote, request.get("base"))
    return request | {"repo": name}


def _configured_name(client: Client, address: str) -> str | None:
    from domain.config.remotes import same_repo

    known = _addresses(client).items()
    return next((name for name, url in known if same_repo(url, address)), None)


@cache
def _addresses(client: Client) -> dict[str, str]:
    return dict(client.get("server")["addresses"])
