"""What a new task takes from where the user stands: the checkout, its commit and its settings, and the PATH."""

import os
from pathlib import Path

from adapters.config_file import ConfigFile, find_in_any_case
from adapters.terminal import say
from cli.background import connect
from cli.checkout import Checkout
from cli.client import Client, Json
from domain.errors import BadInput


def search_path(url: str | None) -> Json:
    """The checks should find the tools that this shell finds, whichever shell started the server."""
    return {} if url else {"search_path": os.environ.get("PATH") or None}


def client_for(request: Json, config: Path | None, data: Path | None, url: str | None) -> Client:
    request |= search_path(url)
    return connect(config, data, url, request)


def place(repo: str | None, base: str | None, copy: list[str], config: Path | None) -> Json:
    folder = Path(repo or ".").expanduser()
    if repo and (ConfigFile.at(config).names_repo(repo) or not os.path.exists(folder)):
        looks_like_path = "/" in repo and ":" not in repo.partition("/")[0]
        return {
            "repo": os.path.abspath(folder) if looks_like_path else repo,
            "base": base,
            "copy": copy,
        }
    # A bare repo may lie inside some checkout, which is not the one that was meant.
    is_bare = repo and (folder / "objects").is_dir() and (folder / "HEAD").is_file()
    checkout = Checkout.around(folder) if folder.is_dir() and not is_bare else None
    if checkout is None:
        return {"repo": repo and os.path.abspath(folder), "base": base, "copy": copy}
    if checkout.has_uncommitted_work():
        say(
            "warning: Uncommitted work in this checkout is left out. Commit it for the agent to see it.",
            "yellow",
        )
    start = Path.cwd() if Path.cwd().is_relative_to(checkout.root) else checkout.root
    copied = [os.path.relpath(start / name, checkout.root) for name in copy]
    return {
        "repo": str(checkout.root),
        "copy": copied,
        "repo_file": _repo_file(checkout.root),
        **checkout.base(base),
    }


def _repo_file(root: Path) -> Json | None:
    if (path := find_in_any_case(root, ".shiftboss.toml")) is None:
        return None
    from domain.task.recipe import read_recipe

    try:
        return read_recipe(path.read_bytes(), str(path)).model_dump()
    except OSError as error:
        raise BadInput(f"Cannot read {path}: {error.strerror}.") from None
