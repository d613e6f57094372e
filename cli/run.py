"""`run`: from a prompt to a checked branch."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from adapters.config_file import ConfigFile, find_in_any_case
from cli import options, render
from cli.background import connect
from cli.checkout import Checkout
from cli.client import Client, Json
from cli.following import conclude, follow
from cli.terminal import print_json, say
from domain.errors import BadInput


def run(
    prompt: Annotated[str, typer.Argument(help="What to do. For `shell`, a script. `-` reads standard input.")],
    repo: Annotated[
        str | None, typer.Option(metavar="PATH|URL", help="Or a configured name. Default: this checkout.")
    ] = None,
    base: Annotated[
        str | None, typer.Option(metavar="REF", help="Where to start. Default: the current commit.")
    ] = None,
    agent: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="coder (default), codex, claude-code, opencode, shell, or your own."),
    ] = None,
    setup: Annotated[
        str | None, typer.Option(metavar="CMD", help="Runs before the agent, and before the checks.")
    ] = None,
    check: Annotated[list[str] | None, typer.Option(metavar="CMD", help="Must pass on the result. Repeatable.")] = None,
    copy: Annotated[
        list[str] | None, typer.Option(metavar="FILE", help="Copied into each clone, never committed.")
    ] = None,
    timeout: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="For the set-up, a turn, and each check.")
    ] = None,
    budget: options.Budget = None,
    budget_tokens: options.BudgetTokens = None,
    login: Annotated[bool, typer.Option("--login", help="Let codex or claude-code use your own login.")] = False,
    max_retries: Annotated[int | None, typer.Option(metavar="N", help="Attempts after a rejected one.")] = None,
    require_change: Annotated[bool, typer.Option("--require-change", help="Fail if nothing changes.")] = False,
    title: Annotated[str | None, typer.Option(help="Default: the prompt's first line.")] = None,
    priority: Annotated[str | None, typer.Option(help="low, normal, high or urgent.")] = None,
    label: Annotated[list[str] | None, typer.Option(help="Repeatable.")] = None,
    after: Annotated[list[str] | None, typer.Option(metavar="ID", help="Wait for this task to complete.")] = None,
    pull: Annotated[bool, typer.Option("--pull", help="Leave it for a fleet member to pull.")] = False,
    detach: Annotated[bool, typer.Option("--detach", "-d", help="Print the task's id and return.")] = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Give an agent a task, and get back a branch with a receipt.

    Example: shiftboss run --check "python -m unittest" --budget 2 "Mend the failing test"
    """
    request: Json = {
        "prompt": options.text_or_stdin(prompt),
        "agent": agent,
        "setup": setup,
        "checks": check,
        "title": title,
    }
    request |= {"timeout_seconds": timeout, "max_retries": max_retries, "require_change": require_change}
    request |= {
        "priority": int(priority) if priority and re.fullmatch(r"-?[0-9]{1,9}", priority) else priority,
        "labels": label,
        "depends_on": after,
    }
    request |= {"budget_usd": budget, "budget_tokens": budget_tokens, "auth": "login" if login else None}
    request |= {"mode": "http_pull" if pull else None}
    request |= _place(repo, base, copy or [], config)
    client = submit_to(request, config, data, url)
    task = client.create(request)
    say(f"Task {task['alias']}\n{render.request(task)}")
    if Path(task["repo"]).name == f"{task['alias']}.git":
        say("warning: This folder is not in a git checkout, so the task starts from a new, empty repo.", "yellow")
    if not detach:
        conclude(follow(client, task, as_json), as_json)
    if as_json:
        return print_json(task)
    print(task["id"])
    say(f"Follow it with: shiftboss logs -f {task['alias']}")


def submit_to(request: Json, config: Path | None, data: Path | None, url: str | None) -> Client:
    """The client for a new task. Without a URL, it is of a server on this machine, started if need be."""
    if url is None:
        # The checks should find the tools that this shell finds, whichever shell started the server.
        request["search_path"] = os.environ.get("PATH") or None
    return connect(config, data, url, request)


def _place(repo: str | None, base: str | None, copy: list[str], config: Path | None) -> Json:
    folder = Path(repo or ".").expanduser()
    if repo and (ConfigFile.at(config).names_repo(repo) or not os.path.exists(folder)):
        looks_like_path = "/" in repo and ":" not in repo.partition("/")[0]
        return {"repo": os.path.abspath(folder) if looks_like_path else repo, "base": base, "copy": copy}
    # A bare repo may lie inside some checkout, which is not the one that was meant.
    checkout = (
        Checkout.around(folder)
        if folder.is_dir() and not (repo and (folder / "objects").is_dir() and (folder / "HEAD").is_file())
        else None
    )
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
    from domain.recipe import read_recipe

    try:
        return read_recipe(path.read_bytes(), str(path)).model_dump()
    except OSError as error:
        raise BadInput(f"Cannot read {path}: {error.strerror}.") from None
