"""The `race` command, which gives one prompt to several agents and delivers the best result."""

from typing import Annotated, NoReturn

import typer

from adapters.terminal import say
from cli import options, race_output, render, task_defaults
from cli.attachments import Attach, attachments_field
from cli.client import Client, Json
from cli.developer import fit_to_key
from cli.follow import print_started
from cli.remote_server import explaining_unseen_path
from domain.errors import BadInput


def race(
    prompt: Annotated[
        str | None, typer.Argument(help="What to do. `-` reads standard input.")
    ] = None,
    agent: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeatable.")] = None,
    copies: Annotated[int, typer.Option(min=1, help="Entries for each agent.")] = 1,
    repo: options.Repo = None,
    base: options.Base = None,
    setup: options.Setup = None,
    check: options.Check = None,
    copy: options.Copy = None,
    timeout: options.Timeout = None,
    budget: Annotated[
        float | None, typer.Option(metavar="USD", help="For all the entries together.")
    ] = None,
    budget_tokens: options.BudgetTokens = None,
    max_retries: options.MaxRetries = None,
    title: options.Title = None,
    label: options.Label = None,
    detach: options.Detach = False,
    pick: Annotated[
        str | None, typer.Option(metavar="ID", help="Make this entry its race's winner instead.")
    ] = None,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
    install: options.Install = None,
    image: options.Image = None,
    folder: options.Folder = None,
    attach: Attach = None,
) -> None:
    """Give one prompt to several agents, and deliver the best result. \
`show` and `abort` take a race's id.

    Example: shiftboss race --agent codex --agent claude-code --check "npm test" \
"Mend the date parser"
    """
    if pick:
        _pick_winner(Client(config, data, url), pick, as_json)
    if prompt is None or not agent:
        raise BadInput(
            "A race needs a prompt, and --agent for each entrant. "
            "`shiftboss race --help` has an example."
        )
    # This is the first entry's task, so that `client_for` can validate it like any other task.
    request: Json = {
        "prompt": options.text_or_stdin(prompt),
        "agent": agent[0],
        "setup": setup,
        "checks": check,
        "title": title,
        "labels": label,
        "timeout_seconds": timeout,
        "max_retries": max_retries,
        "budget_usd": budget,
        "budget_tokens": budget_tokens,
    }
    request |= task_defaults.given(install=install, image=task_defaults.image(image, url))
    request |= attachments_field(attach)
    request = task_defaults.in_start_folder(request, folder, repo, config, url)
    request |= task_defaults.repo_and_base(repo, base, copy or [], config, url)
    client = task_defaults.client_for(request, config, data, url)
    with explaining_unseen_path(request["repo"], url):
        entries = {"agent": None, "agents": agent, "copies": copies}
        started = client.post("races", fit_to_key(client, request) | entries)

    first_entry = client.task(started["tasks"][0])
    summary = render.request(first_entry | {"agent": ", ".join(agent)})
    say(f"Race {started['id']}\n{summary}")
    checks = first_entry["checks"]
    if checks == [] or (checks is None and "repo_file" in request):
        say(
            "warning: With no check, no entry can be verified, so none will win. Add --check.",
            "yellow",
        )
    if detach:
        print_started(started, as_json)
    else:
        race_output.follow(client, started, as_json)


def _pick_winner(client: Client, task_name: str, as_json: bool) -> NoReturn:
    """Makes the task the winner of its race, and follows the race to its end."""
    task = client.task(task_name)
    if not task["race"]:
        raise BadInput(f"Task {task['alias']} is in no race.")
    picked = client.post(f"{race_output.path(task['race'])}/pick", {"task": task["id"]})
    race_output.follow(client, picked, as_json)
