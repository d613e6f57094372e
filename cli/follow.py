"""Shows a task's progress while it runs, and its outcome when it ends."""

import sys
from datetime import datetime
from typing import NoReturn

import typer

from adapters.terminal import print_json, say, write
from cli import render
from cli.client import Client, Json

_STAGE_DESCRIPTIONS = {
    "prepare": "preparing the clone",
    "run": "the agent is working",
    "collect": "collecting its work",
    "verify": "checking the commit",
    "deliver": "delivering the branch",
}


def follow(client: Client, task: Json, as_json: bool = False, tail: int | None = None) -> Json:
    """Prints the task's log and progress until it settles, and returns the settled task.

    Ctrl-C leaves the task running.
    """
    output = sys.stderr if as_json else sys.stdout
    last_status = ""
    is_mid_line = False
    attempts_reported = len(task["attempts"])
    try:
        for event in client.watch(task["id"], tail=tail):
            if isinstance(event, bytes):
                write(event, output)
                is_mid_line = not event.endswith(b"\n")
                continue
            task = event
            status = _status(task)
            if is_mid_line and (task["settled"] or status != last_status):
                write(b"\n", output)
                is_mid_line = False
            if not task["settled"]:
                _report_attempts(task["attempts"][attempts_reported:])
            attempts_reported = len(task["attempts"])
            if status and status != last_status:
                say(f"· {status}", "dim")
            last_status = status
    except KeyboardInterrupt:
        alias = task["alias"]
        say("\nDetached. The task goes on.")
        say(f"  Come back: shiftboss logs -f {alias}\n  End it:    shiftboss stop {alias}")
        raise typer.Exit(130) from None
    return task


def print_started(work: Json, as_json: bool) -> None:
    """Prints what `--detach` prints of a task, a race, a plan or a run: its id, or all its JSON."""
    if as_json:
        print_json(work)
    else:
        print(work["id"])


def print_outcome_and_exit(task: Json, as_json: bool) -> NoReturn:
    """Prints the task's outcome, and exits with 0 only if the task succeeded."""
    if as_json:
        print_json(task)
    else:
        sections = ["", render.heading(task), render.outcome(task), render.next_steps(task)]
        print("\n".join(sections).rstrip())
    succeeded = task["state"] in ("completed", "in_review") and not task["error"]
    raise typer.Exit(0 if succeeded else 1)


def _report_attempts(ended_attempts: list[Json]) -> None:
    for attempt in ended_attempts:
        ending = attempt["error"] or "ended; there is a reply to answer"
        say(f"· attempt {attempt['number']}: {ending}", "yellow")


def _status(task: Json) -> str:
    """Returns what the task is doing or waiting for, or "" if there is nothing to report."""
    if task["question"]:
        return (
            f"the agent asks: {task['question']}\n"
            f"  Answer with: shiftboss reply {task['alias']} MESSAGE"
        )
    if task["hold"]:
        until = datetime.fromisoformat(task["hold"]["until"]).astimezone()
        return f"{render.state(task)} until {until:%Y-%m-%d %H:%M}"
    if task["stage"]:
        return _STAGE_DESCRIPTIONS.get(task["stage"], "")
    if task["state"] == "queued":
        awaited = "slot" if task["mode"] == "ssh_cli" else "member"
        return "\n  ".join([f"waiting for a {awaited}", *task["hosts_away"]])
    return "" if task["settled"] else render.state(task)
