"""The commands that look at tasks."""

import sys
from collections.abc import Iterable
from typing import Annotated

import typer

from adapters.terminal import print_json, say, styled, write
from cli import options, race, render
from cli.client import Client

_DIFF_STYLES = {
    "diff ": "bold",
    "+++ ": "bold",
    "--- ": "bold",
    "+": "green",
    "-": "red",
    "@@": "cyan",
}


def ls(
    state: Annotated[
        list[str] | None, typer.Option(help="Only tasks in this state. Repeatable.")
    ] = None,
    label: Annotated[str | None, typer.Option(help="Only tasks with this label.")] = None,
    agent: Annotated[str | None, typer.Option(help="Only this agent's tasks.")] = None,
    limit: Annotated[int, typer.Option("--limit", "-n", min=0, help="How many; 0 for all.")] = 50,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """List tasks, newest first.

    Example: shiftboss ls --state failed
    """
    states = [one.lower() for one in state or ()]
    client = Client(config, data, url)
    page = client.tasks(limit, state=states, label=label, agent=agent)
    if as_json:
        return print_json(page)
    print(render.table(page["tasks"]) if page["tasks"] else "No tasks. `shiftboss run` makes one.")
    if label and page["tasks"]:
        print(f"\n{render.comparison(client.get('usage', label=label, by='agent')['agents'])}")
    if page["next_cursor"]:
        say("There are more. --limit 0 lists all.", "dim")


def show(
    name: options.TaskId,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Show a task and its receipt, or a race and its table.

    Example: shiftboss show 4811
    """
    if race.is_a_race(name):
        return race.show(Client(config, data, url).get(race.path(name)), as_json)
    task = Client(config, data, url).task(name)
    if as_json:
        return print_json(task)
    print(
        "\n".join(
            (
                render.heading(task),
                render.request(task),
                render.outcome(task),
                render.next_steps(task),
            )
        ).rstrip()
    )


def logs(
    name: options.TaskId,
    follow: Annotated[
        bool, typer.Option("--follow", "-f", help="Go on until the task ends.")
    ] = False,
    tail: Annotated[
        int | None, typer.Option("--tail", "-n", min=1, help="Start this many lines from the end.")
    ] = None,
    checks: Annotated[
        bool, typer.Option("--checks", help="The checks' output, instead of the agent's.")
    ] = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Print what the set-up and the agent printed.

    Example: shiftboss logs -f 4811
    """
    client = Client(config, data, url)
    source = (
        client.watch(name, tail=tail, checks=checks)
        if follow
        else client.text(name, "logs", tail=tail, checks=checks)
    )
    log, task = b"", None
    for event in source:
        if not isinstance(event, bytes):
            task = event
        elif as_json:
            log += event
        else:
            write(event, sys.stdout)
    if as_json:
        print_json({"log": log.decode(errors="replace")})
    elif task:
        say(
            f"Task {task['alias']} is {task['state']}. Its receipt: shiftboss show {task['alias']}",
            "dim",
        )


def diff(
    name: options.TaskId,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Print the task's changes, from its base to its branch.

    Example: shiftboss diff 4811 | git apply
    """
    chunks = Client(config, data, url).text(name, "diff")
    if as_json:
        return print_json({"diff": b"".join(chunks).decode(errors="replace")})
    print_diff(chunks)


def print_diff(chunks: Iterable[bytes]) -> None:
    """Byte for byte into a pipe, so that `git apply` takes it."""
    if not sys.stdout.isatty():
        for chunk in chunks:
            write(chunk, sys.stdout)
        return
    for line in b"".join(chunks).decode(errors="replace").removesuffix("\n").split("\n"):
        print(
            styled(
                line,
                next(
                    (style for start, style in _DIFF_STYLES.items() if line.startswith(start)), None
                ),
            )
        )
