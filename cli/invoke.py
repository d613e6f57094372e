"""`invoke`: one message to a built-in agent."""

import json
from typing import Annotated

import typer

from adapters.terminal import print_json, say
from cli import options
from cli.background import connect
from domain.errors import ShiftbossError
from domain.text import plain, shorten

_LIMITS = {
    "max_turns": "the agent's limit on model calls",
    "max_tokens": "the model's output limit",
}


def invoke(
    agent: Annotated[str, typer.Argument(help='One with harness = "builtin" in the config.')],
    message: Annotated[str, typer.Argument(help="`-` reads standard input.")],
    var: Annotated[
        list[str] | None, typer.Option(metavar="NAME=TEXT", help="Fills {{NAME}} in its prompt.")
    ] = None,
    session: Annotated[
        str | None, typer.Option(metavar="ID|new", help="Go on with a conversation, or start one.")
    ] = None,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Send a message to an agent, and print its answer as it comes.

    Example: shiftboss invoke support-bot --var customer_name=Ada "Where is order 12345?"
    """
    request = {
        "agent": agent,
        "message": options.text_or_stdin(message),
        "variables": options.pairs(var, "--var"),
    }
    terms = {"new_session": True} if session == "new" else {"session_id": session}
    mid_line = False
    for event in connect(config, data, url).lines("invocations", {**request, **terms}):
        kind = event.pop("event")
        if kind == "text" and not as_json:
            print(plain(event["text"].encode(errors="replace").decode()), end="", flush=True)
        elif mid_line:
            print()
        mid_line = kind == "text" and not as_json and not event["text"].endswith("\n")
        if (reason := event.get("stop_reason")) in _LIMITS:
            say(f"The answer is unfinished: it reached {_LIMITS[reason]} (`{reason}`).", "yellow")
        if kind == "tool_call_start":
            say(shorten(f"· {event['tool_name']} {json.dumps(event['input'])}", 200), "dim")
        elif kind == "tool_call_end" and event.get("error"):
            say(shorten(f"· {event['error']}", 200), "yellow")
        elif kind == "error":
            raise ShiftbossError(event["message"])
        elif kind == "done" and as_json:
            print_json(event)
        elif kind == "done" and session == "new":
            say(
                f"To go on: shiftboss invoke {agent} --session {event['session_id']} MESSAGE", "dim"
            )
