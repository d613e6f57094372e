"""Shows a task live, and then what came of it."""

import sys
from datetime import datetime
from typing import NoReturn

import typer

from adapters.terminal import print_json, say, write
from cli import render
from cli.client import Client, Json

_DOING = {
    "prepare": "preparing the clone",
    "run": "the agent is working",
    "collect": "collecting its work",
    "verify": "checking the commit",
    "deliver": "delivering the branch",
}


def follow(client: Client, task: Json, as_json: bool = False, tail: int | None = None) -> Json:
    """Ctrl-C leaves the task running."""
    output = sys.stderr if as_json else sys.stdout
    shown, mid_line, reported = "", False, len(task["attempts"])
    try:
        for event in client.watch(task["id"], tail=tail):
            if isinstance(event, bytes):
                write(event, output)
                mid_line = not event.endswith(b"\n")
                continue
            task, doing = event, _doing(event)
            if mid_line and (task["settled"] or doing != shown):
                write(b"\n", output)
                mid_line = False
            for past in task["attempts"][reported:] if not task["settled"] else ():
                say(
                    f"· attempt {past['number']}: {past['error'] or 'ended; there is a reply to answer'}",
                    "yellow",
                )
            reported = len(task["attempts"])
            if doing and doing != shown:
                say(f"· {doing}", "dim")
            shown = doing
    except KeyboardInterrupt:
        alias = task["alias"]
        say("\nDetached. The task goes on.")
        say(f"  Come back: shiftboss logs -f {alias}\n  End it:    shiftboss stop {alias}")
        raise typer.Exit(130) from None
    return task


def conclude(task: Json, as_json: bool) -> NoReturn:
    if as_json:
        print_json(task)
    else:
        print(
            f"\n{render.heading(task)}\n{render.outcome(task)}\n{render.next_steps(task)}".rstrip()
        )
    raise typer.Exit(0 if task["state"] in ("completed", "in_review") and not task["error"] else 1)


def _doing(task: Json) -> str:
    if task["question"]:
        return f"the agent asks: {task['question']}\n  Answer with: shiftboss reply {task['alias']} MESSAGE"
    if task["hold"]:
        return f"{render.state(task)} until {datetime.fromisoformat(task['hold']['until']).astimezone():%Y-%m-%d %H:%M}"
    if task["stage"]:
        return _DOING.get(task["stage"], "")
    if task["state"] == "queued":
        return "\n  ".join(
            [
                f"waiting for a {'slot' if task['mode'] == 'ssh_cli' else 'member'}",
                *task["hosts_away"],
            ]
        )
    return "" if task["settled"] else render.state(task)
