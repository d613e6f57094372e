"""The options and arguments that commands share."""

import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from domain.errors import BadInput, ShiftbossError
from domain.text import decode

_WHERE = "Which server"

Config = Annotated[
    Path | None,
    typer.Option(
        "--config",
        envvar="SHIFTBOSS_CONFIG",
        metavar="FILE",
        help="The config file.",
        rich_help_panel=_WHERE,
    ),
]
Data = Annotated[
    Path | None,
    typer.Option(
        "--data",
        envvar="SHIFTBOSS_DATA",
        metavar="DIR",
        help="The data folder.",
        rich_help_panel=_WHERE,
    ),
]
Url = Annotated[
    str | None,
    typer.Option(
        "--url",
        envvar="SHIFTBOSS_URL",
        metavar="URL",
        help="A server elsewhere.",
        rich_help_panel=_WHERE,
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, as the control API gives it.")]
Budget = Annotated[
    float | None, typer.Option("--budget", metavar="USD", help="The most that the task may spend.")
]
BudgetTokens = Annotated[
    int | None, typer.Option("--budget-tokens", metavar="N", help="The same, in tokens.")
]
Repo = Annotated[
    str | None,
    typer.Option(metavar="PATH|URL", help="Or a configured name. Default: this checkout."),
]
Base = Annotated[
    str | None, typer.Option(metavar="REF", help="Where to start. Default: the current commit.")
]
Setup = Annotated[
    str | None, typer.Option(metavar="CMD", help="Runs before the agent, and before the checks.")
]
Check = Annotated[
    list[str] | None, typer.Option(metavar="CMD", help="Must pass on the result. Repeatable.")
]
Copy = Annotated[
    list[str] | None, typer.Option(metavar="FILE", help="Copied into each clone, never committed.")
]
Timeout = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="For the set-up, a turn, and each check.")
]
MaxRetries = Annotated[int | None, typer.Option(metavar="N", help="Attempts after a rejected one.")]
Title = Annotated[str | None, typer.Option(help="Default: the prompt's first line.")]
Label = Annotated[list[str] | None, typer.Option(help="Repeatable.")]
Detach = Annotated[bool, typer.Option("--detach", "-d", help="Print its id and return.")]


def _recent_tasks(context: typer.Context, incomplete: str) -> list[tuple[str, str]]:
    from cli.client import Client

    try:
        config, data = (
            Path(path) if (path := context.params.get(name)) else None
            for name in ("config", "data")
        )
        tasks = Client(config, data, context.params.get("url")).tasks(50)["tasks"]
    except ShiftbossError:
        return []
    # A shell reads these, so a title is cut down to what none can mistake for its own syntax.
    return [
        (one["alias"], re.sub(r"[^\w .,-]", " ", one["title"]))
        for one in tasks
        if one["alias"].startswith(incomplete)
    ]


TaskId = Annotated[
    str,
    typer.Argument(
        metavar="ID",
        help="The task's id or alias, or the start of one.",
        autocompletion=_recent_tasks,
    ),
]


def text_or_stdin(argument: str) -> str:
    return decode(sys.stdin.buffer.read(), "Standard input") if argument == "-" else argument


def pairs(given: list[str] | None, option: str) -> dict[str, str]:
    if bad := [text for text in given or () if "=" not in text]:
        raise BadInput(f"{option} takes NAME=TEXT, and not `{bad[0]}`.")
    return dict(text.split("=", 1) for text in given or ())
