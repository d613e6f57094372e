"""The `invoke` command, which sends one message to a built-in agent."""

import json
from typing import Annotated

import typer

from adapters.terminal import print_json, say
from cli import options
from cli.background import connect
from cli.client import Json
from domain.errors import ShiftbossError
from domain.text import plain, shorten

# The stop reasons that leave an answer unfinished.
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
    request: Json = {
        "agent": agent,
        "message": options.text_or_stdin(message),
        "variables": options.parse_pairs(var, "--var"),
    }
    if session == "new":
        request["new_session"] = True
    else:
        request["session_id"] = session

    is_mid_line = False
    for event in connect(config, data, url).lines("invocations", request):
        kind = event.pop("event")
        if kind == "text" and not as_json:
            text = event["text"].encode(errors="replace").decode()  # replaces lone surrogates
            print(plain(text), end="", flush=True)
            is_mid_line = not text.endswith("\n")
        elif is_mid_line:
            print()
            is_mid_line = False

        _report_event(kind, event)
        if kind == "done" and as_json:
            print_json(event)
        elif kind == "done" and session == "new":
            command = f"shiftboss invoke {agent} --session {event['session_id']} MESSAGE"
            say(f"To go on: {command}", "dim")


def _report_event(kind: str, event: Json) -> None:
    """Reports a tool call or an unfinished answer on standard error, and raises for an error."""
    reason = event.get("stop_reason")
    if reason in _LIMITS:
        say(f"The answer is unfinished: it reached {_LIMITS[reason]} (`{reason}`).", "yellow")
    if kind == "tool_call_start":
        say(shorten(f"· {event['tool_name']} {json.dumps(event['input'])}", 200), "dim")
    elif kind == "tool_call_end" and event.get("error"):
        say(shorten(f"· {event['error']}", 200), "yellow")
    elif kind == "error":
        raise ShiftbossError(event["message"])
