"""The `schedule` commands, which list, run, pause and resume the config's schedules."""

import time
from datetime import datetime
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from adapters.terminal import print_json, say
from cli import formatting, options, tables
from cli.background import connect
from cli.client import Client, Json, path_segment
from domain.errors import BadInput, ShiftbossError
from domain.text import plain

app = typer.Typer(help="List, run, pause and resume schedules.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(metavar="NAME", help="A schedule of the config.")]


@app.command()
def ls(
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """List the schedules, with each one's next and last run.

    Example: shiftboss schedule ls
    """
    listing = Client(config, data, url).get("schedules")
    if as_json:
        print_json(listing)
    elif listing["schedules"]:
        rows = [
            [schedule["name"], schedule["cron"], _next_run(schedule), _last_run(schedule)]
            for schedule in listing["schedules"]
        ]
        print(tables.columns([["NAME", "CRON", "NEXT", "LAST"], *rows]))
    else:
        print("No schedules. Add one to the config, under [schedules.NAME].")


@app.command()
def run(
    name: Name,
    detach: options.Detach = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Run a schedule now, and say what it started or why it was skipped.

    Example: shiftboss schedule run mend-main
    """
    client = connect(config, data, url)
    schedule = _steer(client, name, "run")
    if schedule["pending"] and not detach:
        say("Waiting for the run to start. It goes on if you press Ctrl-C.", "dim")
        schedule = _wait_for_run(client, name)
    last = None if schedule["pending"] else schedule["last"]
    if as_json:
        print_json(schedule)
    if last and last["outcome"] == "failed":
        raise ShiftbossError(last["reason"])
    if not as_json:
        print(plain(_outcome(last)) if last else "A run is due. `shiftboss schedule ls` shows it.")


@app.command()
def pause(
    name: Name,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Stop a schedule from starting runs. Work that it has started goes on.

    Example: shiftboss schedule pause mend-main
    """
    schedule = _steer(Client(config, data, url), name, "pause")
    if as_json:
        print_json(schedule)
    else:
        print(f"Paused. To go on: shiftboss schedule resume {name}")


@app.command()
def resume(
    name: Name,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Let a paused schedule start runs again, from its next time on.

    Example: shiftboss schedule resume mend-main
    """
    schedule = _steer(Client(config, data, url), name, "resume")
    if as_json:
        print_json(schedule)
    else:
        print(f"Resumed. The next run is at {_next_run(schedule)}.")


def _steer(client: Client, name: str, verb: str) -> Json:
    if name in ("", ".", ".."):
        raise BadInput(f"`{name}` is not a schedule's name. `shiftboss schedule ls` lists them.")
    return client.post(f"schedules/{path_segment(name)}/{verb}")


def _wait_for_run(client: Client, name: str) -> Json:
    """Returns the schedule once its pending run has started its work, or was skipped."""
    listings = client.poll("schedules")
    while True:
        by_name: dict[str, Json] = {one["name"]: one for one in next(listings)["schedules"]}
        if name not in by_name:
            raise ShiftbossError(f"The schedule `{name}` is no longer in the config.")
        if not by_name[name]["pending"]:
            return by_name[name]
        time.sleep(0.2)


def _next_run(schedule: Json) -> str:
    if schedule["paused"]:
        return "paused"
    at = datetime.fromisoformat(schedule["next_at"]).astimezone(ZoneInfo(schedule["timezone"]))
    return f"{at:%Y-%m-%d %H:%M %Z}"


def _last_run(schedule: Json) -> str:
    if schedule["pending"]:
        return "starting now"
    last = schedule["last"]
    return f"{formatting.age(last['at'])} ago: {_outcome(last)}" if last else "never"


def _outcome(last: Json) -> str:
    if last["outcome"] != "started":
        return f"{last['outcome'].capitalize()}. {' '.join(last['reason'].split())}"
    return f"Started task {last['task']}." if last["task"] else f"Started run {last['run']}."
