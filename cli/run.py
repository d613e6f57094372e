"""The `run` command, which turns a prompt, or each prompt in a file, into a checked branch."""

import re
from functools import cache, partial
from pathlib import Path
from typing import Annotated

import typer

from adapters.terminal import say
from cli import batch, options, render, task_defaults
from cli.attachments import Attach, attachments_field
from cli.client import Json
from cli.developer import fit_to_key
from cli.follow import follow, print_outcome_and_exit, print_started
from cli.remote_server import explaining_unseen_path
from domain.errors import BadInput


def run(
    prompt: Annotated[
        str | None,
        typer.Argument(help="What to do. For `shell`, a script. `-` reads standard input."),
    ] = None,
    repo: options.Repo = None,
    base: options.Base = None,
    agent: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="coder (default), codex, claude-code, opencode, shell, or your own.",
        ),
    ] = None,
    setup: options.Setup = None,
    check: options.Check = None,
    copy: options.Copy = None,
    timeout: options.Timeout = None,
    budget: options.Budget = None,
    budget_tokens: options.BudgetTokens = None,
    login: Annotated[
        bool, typer.Option("--login", help="Let codex or claude-code use your own login.")
    ] = False,
    max_retries: options.MaxRetries = None,
    require_change: Annotated[
        bool, typer.Option("--require-change", help="Fail if nothing changes.")
    ] = False,
    title: options.Title = None,
    priority: Annotated[str | None, typer.Option(help="low, normal, high or urgent.")] = None,
    label: options.Label = None,
    after: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Wait for this task to complete.")
    ] = None,
    pull: Annotated[
        bool, typer.Option("--pull", help="Leave it for a fleet member to pull.")
    ] = False,
    file: Annotated[
        Path | None, typer.Option(metavar="JSONL", help="A task a line, each for every --agent.")
    ] = None,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
    install: options.Install = None,
    image: options.Image = None,
    branch: Annotated[
        str | None, typer.Option(metavar="NAME", help="The whole name of the task's branch.")
    ] = None,
    folder: options.Folder = None,
    proof: options.Proof = None,
    on_red_base: options.OnRedBase = None,
    report: options.Report = None,
    on: Annotated[
        str | None, typer.Option(metavar="ID", help="Start from this task's accepted commit.")
    ] = None,
    auto_merge: Annotated[
        bool | None,
        typer.Option("--auto-merge/--no-auto-merge", help="Land it once verified with no doubt."),
    ] = None,
    attach: Attach = None,
) -> None:
    """Give an agent a task, and get back a branch with a receipt.

    Example: shiftboss run --check "python -m unittest" --budget 2 "Mend the failing test"
    """
    if (prompt is None) == (file is None):
        raise BadInput("Give a prompt, or --file with many. `shiftboss run --help` has an example.")
    if not file and len(agent or ()) > 1:
        raise BadInput(
            "One task has one agent. To give this prompt to several, use `shiftboss race`."
        )
    if file and branch:
        raise BadInput("Each task needs its own branch. Give each line of the file a `branch`.")
    if on and base:
        raise BadInput("With --on, a task starts from that task's commit. Leave out --base.")
    request: Json = {
        "setup": setup,
        "checks": check,
        "title": title,
        "timeout_seconds": timeout,
        "max_retries": max_retries,
        "require_change": require_change,
        "priority": _parse_priority(priority),
        "labels": label,
        "depends_on": after,
        "budget_usd": budget,
        "budget_tokens": budget_tokens,
        "auth": "login" if login else None,
        "mode": "http_pull" if pull else None,
    }
    request |= task_defaults.given(
        install=install,
        image=task_defaults.image(image, url),
        branch=branch,
        proof=proof,
        on_red_base=on_red_base,
        reports=report,
        stack_on=on,
        auto_merge=auto_merge,
    )
    request |= attachments_field(attach)
    request = task_defaults.in_start_folder(request, folder, repo, config, url)
    place = cache(partial(task_defaults.repo_and_base, repo, base, copy or [], config, url))
    if file:
        batch.run(file, request, place, agent or [], detach, as_json, config, data, url)
        return

    request |= place()
    if after and not base:
        request = task_defaults.unpinned(request)
    if on:
        request = task_defaults.stacked(request, repo)
    request["prompt"] = options.text_or_stdin(prompt or "")
    request["agent"] = agent[0] if agent else None
    client = task_defaults.client_for(request, config, data, url)
    if on:
        request["stack_on"] = client.task(on)["id"]  # `on` may be only the start of an id
    with explaining_unseen_path(request["repo"], url):
        task = client.post("tasks", fit_to_key(client, request))
    say(f"Task {task['alias']}\n{render.request(task)}")
    if task_defaults.has_scratch_repo(task):
        say(
            "warning: This folder is not in a git checkout, "
            "so the task starts from a new, empty repo.",
            "yellow",
        )
    if not detach:
        print_outcome_and_exit(follow(client, task, as_json), as_json)
    print_started(task, as_json)
    if not as_json:
        say(f"Follow it with: shiftboss logs -f {task['alias']}")


def _parse_priority(priority: str | None) -> int | str | None:
    """Returns a numeric priority as a number, and leaves a name for the server to check."""
    if priority and re.fullmatch(r"-?[0-9]{1,9}", priority):
        return int(priority)
    return priority
