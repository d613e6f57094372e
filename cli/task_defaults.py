"""Fills in a new task from the user's shell: the checkout, its commit and settings, and PATH."""

import os
from pathlib import Path

from adapters.config_file import ConfigFile, find_in_any_case
from adapters.terminal import say
from cli import remote_server
from cli.background import connect
from cli.checkout import Checkout
from cli.client import Client, Json
from cli.start_folder import start_in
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


def repo_and_base(
    repo: str | None, base: str | None, copy: list[str], config: Path | None, url: str | None = None
) -> Json:
    """Returns the fields that say where a task starts: its repo, its base and the files to copy.

    `repo` is a configured name, a URL or a path. Without it, the task starts from this checkout.
    A server on another machine gets the address of a checkout's remote in place of its path.
    """
    if checkout := checkout_meant(repo, config, url):
        return _place_in_checkout(checkout, base, copy, url)
    fields = {"repo": repo, "base": base, "copy": copy}
    if not repo or (remote_server.is_url(repo) and not os.path.exists(repo)):
        return fields
    folder = Path(repo).expanduser()
    is_here = os.path.exists(folder) and not is_name(repo, config, url)
    if remote_server.is_elsewhere(url):
        if is_here or repo.startswith(("./", "../")):
            raise BadInput(
                f"The server is on another machine, so it cannot read {folder}. "
                f"{remote_server.REPO_ADVICE}"
            )
    elif is_here or "/" in repo:
        fields["repo"] = os.path.abspath(folder)
    return fields


def checkout_meant(repo: str | None, config: Path | None, url: str | None) -> Checkout | None:
    """Returns the checkout that `--repo` names, or without that option the one the user is in."""
    folder = Path(repo or ".").expanduser()
    if not os.path.isdir(folder) or (repo and is_name(repo, config, url)):
        return None
    # A bare repo may lie inside some checkout, which is not the repo that was meant.
    is_bare = bool(repo) and (folder / "objects").is_dir() and (folder / "HEAD").is_file()
    return None if is_bare else Checkout.around(folder)


def in_start_folder(
    request: Json, folder: str | None, repo: str | None, config: Path | None, url: str | None
) -> Json:
    """Returns the request with `--folder` applied, and says where the task starts."""
    checkout = checkout_meant(repo, config, url)
    here = Path(repo or ".").expanduser().resolve()
    if checkout and here == checkout.root and Path.cwd().is_relative_to(here) and folder:
        here = Path.cwd()
    return start_in(request, folder, checkout, here)


def stacked(request: Json, repo: str | None) -> Json:
    """Returns a stacked task's request without the base, and the repo, that a checkout implied."""
    return request | {"base": None, "base_commit": None, "repo": request["repo"] if repo else None}


def unpinned(request: Json) -> Json:
    """Returns the request without its base's commit, unless that commit is all that names the base.

    A task that waits for others should start from its branch as those tasks have left it.
    """
    if request.get("base") == request.get("base_commit"):
        return request
    return {name: value for name, value in request.items() if name != "base_commit"}


def given(**fields: object) -> Json:
    """Returns the fields that are not None. An older server refuses any unknown field."""
    return {name: value for name, value in fields.items() if value is not None}


def image(name: str | None, url: str | None, folder: Path = Path()) -> str | None:
    """Returns an image's name, or an archive's full path. A relative path starts at `folder`."""
    archive = folder / os.path.expanduser(name or "")
    if not os.path.isfile(archive):
        return name
    if remote_server.is_elsewhere(url):
        raise BadInput(
            f"The server is on another machine, so it cannot read {archive}. "
            "Name an image that the server can pull."
        )
    return os.path.abspath(archive)


def has_scratch_repo(task: Json) -> bool:
    """Returns whether the task named no repo, so that the server made an empty one for it."""
    return Path(task["repo"]).name == f"{task['alias']}.git"


def is_name(repo: str, config: Path | None, url: str | None) -> bool:
    """Tells whether `--repo` is a configured name. Only a distant server knows its own names."""
    if remote_server.is_elsewhere(url):
        return "/" not in repo and repo not in (".", "..", "~")
    return ConfigFile.at(config).names_repo(repo)


def _place_in_checkout(
    checkout: Checkout, base: str | None, copy: list[str], url: str | None
) -> Json:
    if not remote_server.is_elsewhere(url):
        place = _local_place(checkout, base, copy)
    elif copy:
        raise BadInput("The server is on another machine, so --copy cannot reach it.")
    else:
        place = remote_server.place_of(checkout, base)
    if checkout.has_uncommitted_work():
        say(
            "warning: Uncommitted work in this checkout is left out. "
            "Commit it for the agent to see it.",
            "yellow",
        )
    return place | {"repo_file": _read_repo_file(checkout.root)}


def _local_place(checkout: Checkout, base: str | None, copy: list[str]) -> Json:
    # Inside the checkout, the user names files from the current folder, and not from its root.
    copy_from = Path.cwd() if Path.cwd().is_relative_to(checkout.root) else checkout.root
    return {
        "repo": str(checkout.root),
        "copy": [os.path.relpath(copy_from / name, checkout.root) for name in copy],
        **checkout.base(base),
    }


def _read_repo_file(root: Path) -> Json | None:
    """Returns the settings in the checkout's `.shiftboss.toml`, committed or not."""
    path = find_in_any_case(root, ".shiftboss.toml")
    if path is None:
        return None
    from domain.task.recipe import read_recipe

    try:
        return read_recipe(path.read_bytes(), str(path)).model_dump(exclude_none=True)
    except OSError as error:
        raise BadInput(f"Cannot read {path}: {error.strerror}.") from None
