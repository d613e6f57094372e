"""Fills in a new task from the user's shell: the checkout, its commit and settings, and PATH."""

import os
from pathlib import Path

from adapters.config_file import ConfigFile, find_in_any_case
from adapters.terminal import say
from cli.background import connect
from cli.checkout import Checkout
from cli.client import Client, Json
from domain.errors import BadInput


def search_path(url: str | None) -> Json:
    """Returns this shell's PATH as a task's field, unless the server is at a URL.

    The checks should find the tools that this shell finds, whichever shell started the server.
    """
    if url:
        return {}
    return {"search_path": os.environ.get("PATH") or None}


def client_for(request: Json, config: Path | None, data: Path | None, url: str | None) -> Client:
    """Adds this shell's PATH to the request in place, and returns a client to submit it to."""
    request |= search_path(url)
    return connect(config, data, url, request)


def repo_and_base(repo: str | None, base: str | None, copy: list[str], config: Path | None) -> Json:
    """Returns the fields that say where a task starts: its repo, its base and the files to copy.

    `repo` is a configured name, a URL or a path. Without it, the task starts from this checkout.
    """
    folder = Path(repo or ".").expanduser()
    fields = {"repo": repo, "base": base, "copy": copy}
    if repo and (ConfigFile.at(config).names_repo(repo) or not os.path.exists(folder)):
        looks_like_path = "/" in repo and ":" not in repo.partition("/")[0]
        if looks_like_path:
            fields["repo"] = os.path.abspath(folder)
        return fields

    # A bare repo may lie inside some checkout, which is not the repo that was meant.
    is_bare = bool(repo) and (folder / "objects").is_dir() and (folder / "HEAD").is_file()
    checkout = Checkout.around(folder) if folder.is_dir() and not is_bare else None
    if checkout:
        return _place_in_checkout(checkout, base, copy)
    if repo:
        fields["repo"] = os.path.abspath(folder)
    return fields


def has_scratch_repo(task: Json) -> bool:
    """Returns whether the task named no repo, so that the server made an empty one for it."""
    return Path(task["repo"]).name == f"{task['alias']}.git"


def _place_in_checkout(checkout: Checkout, base: str | None, copy: list[str]) -> Json:
    if checkout.has_uncommitted_work():
        say(
            "warning: Uncommitted work in this checkout is left out. "
            "Commit it for the agent to see it.",
            "yellow",
        )
    # Inside the checkout, the user names files from the current folder, and not from its root.
    copy_from = Path.cwd() if Path.cwd().is_relative_to(checkout.root) else checkout.root
    return {
        "repo": str(checkout.root),
        "copy": [os.path.relpath(copy_from / name, checkout.root) for name in copy],
        "repo_file": _read_repo_file(checkout.root),
        **checkout.base(base),
    }


def _read_repo_file(root: Path) -> Json | None:
    """Returns the settings in the checkout's `.shiftboss.toml`, committed or not."""
    path = find_in_any_case(root, ".shiftboss.toml")
    if path is None:
        return None
    from domain.task.recipe import read_recipe

    try:
        return read_recipe(path.read_bytes(), str(path)).model_dump()
    except OSError as error:
        raise BadInput(f"Cannot read {path}: {error.strerror}.") from None
