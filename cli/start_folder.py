"""Decides in which folder of the repo a new task starts, and tells the user."""

import os
import shlex
from pathlib import Path

from adapters.config_file import find_in_any_case
from adapters.terminal import say
from cli.checkout import Checkout
from cli.client import Json
from domain.errors import BadInput


def start_in(request: Json, folder: str | None, checkout: Checkout | None, here: Path) -> Json:
    """Returns the request, changed so that its agent and its own commands start in `folder`.

    `here` is the folder of the checkout that the user is in, or named. With no `folder`,
    everything starts at the top, and a user who is further down is told so.
    """
    if checkout and here != checkout.root and find_in_any_case(here, ".shiftboss.toml"):
        say(f"warning: Only a .shiftboss.toml at the top of {checkout.root} is read.", "yellow")
    if folder is None:
        if checkout and here != checkout.root:
            below = here.relative_to(checkout.root)
            say(
                f"note: The agent and the checks start at the top of the repo, not in {below}. "
                "To start there, add `--folder .`"
            )
        return request

    path = _path_in_repo(folder, checkout, here)
    if path == ".":
        return request
    say(
        f"note: The agent starts in {path}, as do --install, --setup and --check. "
        "The repo's own commands start at its top."
    )
    return commands_in(path, request) | {"folder": path}


def commands_in(path: str, request: Json) -> Json:
    """Returns the request, changed so that its commands start in this folder of the clone."""
    enter = f"cd {shlex.quote(f'./{path}')} || exit; "
    moved: Json = {key: enter + request[key] for key in ("install", "setup") if request.get(key)}
    if request.get("checks"):
        moved["checks"] = [check.strip() and enter + check for check in request["checks"]]
    return request | moved


def _path_in_repo(folder: str, checkout: Checkout | None, here: Path) -> str:
    """Returns the folder's path from the top of the repo."""
    if checkout is None:
        return os.path.normpath(folder)  # the server checks that it is inside the repo
    path = (here / folder).resolve()
    if not path.is_relative_to(checkout.root):
        raise BadInput(f"--folder {folder} is outside the repo at {checkout.root}.")
    if not path.is_dir():
        raise BadInput(f"--folder {folder}: there is no folder {path}.")
    return str(path.relative_to(checkout.root))
