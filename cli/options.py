"""The options and arguments that commands share."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from domain.errors import BadInput
from domain.text import decode

_WHERE = "Which server"

Config = Annotated[
    Path | None,
    typer.Option(
        "--config", envvar="SHIFTBOSS_CONFIG", metavar="FILE", help="The config file.", rich_help_panel=_WHERE
    ),
]
Data = Annotated[
    Path | None,
    typer.Option("--data", envvar="SHIFTBOSS_DATA", metavar="DIR", help="The data folder.", rich_help_panel=_WHERE),
]
Url = Annotated[
    str | None,
    typer.Option("--url", envvar="SHIFTBOSS_URL", metavar="URL", help="A server elsewhere.", rich_help_panel=_WHERE),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, as the control API gives it.")]
Budget = Annotated[float | None, typer.Option("--budget", metavar="USD", help="The most that the task may spend.")]
BudgetTokens = Annotated[int | None, typer.Option("--budget-tokens", metavar="N", help="The same, in tokens.")]
TaskId = Annotated[str, typer.Argument(metavar="ID", help="The task's id or alias.")]


def text_or_stdin(argument: str) -> str:
    return decode(sys.stdin.buffer.read(), "Standard input") if argument == "-" else argument


def pairs(given: list[str] | None, option: str) -> dict[str, str]:
    if bad := [text for text in given or () if "=" not in text]:
        raise BadInput(f"{option} takes NAME=TEXT, and not `{bad[0]}`.")
    return dict(text.split("=", 1) for text in given or ())
