"""Follows a race, and prints its standings."""

import re
from typing import NoReturn

import typer

from adapters.terminal import print_json, say, styled
from cli import formatting, tables
from cli.client import Client, Json, path_segment

_HEADER = [
    "ENTRY",
    "STATE",
    "VERDICT",
    "DOUBTS",
    "TESTS",
    "RIVALS' TESTS",
    "PROOF",
    "UNTESTED",
    "LINES",
    "COST",
    "AGENT",
]


def is_a_race(name: str) -> bool:
    """Returns whether an id is a race's, and not a task's."""
    return re.fullmatch(r"race_[0-9a-f]{12}", name) is not None


def path(name: str) -> str:
    """Returns the race's path in the control API."""
    return f"races/{path_segment(name)}"


def follow(client: Client, race: Json, as_json: bool) -> NoReturn:
    """Reports each change until the race ends, then prints the standings and exits.

    Ctrl-C leaves the race running.
    """
    reported: dict[str, str] = {}
    try:
        for latest in client.poll(path(race["id"]), wait=1):
            if latest["state"] in ("completed", "failed", "aborted"):
                break
            states = {
                f"{entry['agent']} ({entry['task']})": entry["verdict"] or entry["state"]
                for entry in latest["standings"]
            }
            states["the race"] = latest["state"]
            for name, state in states.items():
                if reported.get(name) != state:
                    say(f"· {name}: {state}", "dim")
                reported[name] = state
    except KeyboardInterrupt:
        say(f"\nDetached. The race goes on: shiftboss show {race['id']}")
        raise typer.Exit(130) from None
    show(latest, as_json)
    raise typer.Exit(0 if latest["state"] == "completed" else 1)


def show(race: Json, as_json: bool) -> None:
    """Prints the race's standings, why the winner won, and what to do next."""
    if as_json:
        print_json(race)
        return
    winner = race["winner"]
    rows = [_entry_row(entry, winner) for entry in race["standings"]]
    print(styled(f"{race['id']}  {race['state']}  {race['title']}", "bold"))
    print(tables.columns([_HEADER, *rows]))
    remarks = [remark for remark in (race["reason"], race["error"]) if remark]
    print(styled("\n".join(["", *remarks]), None))
    if winner:
        print("\nNext:")
        print(f"  shiftboss diff {winner}")
        print(f"  shiftboss merge {winner}")
        print("  shiftboss race --pick ENTRY")


def _entry_row(entry: Json, winner: str | None) -> list[str]:
    untested = entry.get("untested")
    return [
        entry["task"],
        "winner" if entry["task"] == winner else entry["state"],
        entry["verdict"] or "-",
        str(entry["warnings"]),
        _tests_cell(entry),
        _rivals_cell(entry),
        entry["proof"] or "-",
        "-" if untested is None else str(untested),
        str(entry["lines"]),
        formatting.cost(entry),
        entry["agent"],
    ]


def _tests_cell(entry: Json) -> str:
    """Returns what the entry did to the base's tests, such as `2 fixed, 1 failing`."""
    counts = entry.get("tests") or {}
    return ", ".join(f"{count} {kind}" for kind, count in counts.items() if count) or "-"


def _rivals_cell(entry: Json) -> str:
    """Returns how many rivals' tests the entry passed, such as `1 of 2, 1 untried`."""
    tried = entry["rivals_passed"] + entry["rivals_failed"]
    parts = [f"{entry['rivals_passed']} of {tried}"] if tried else []
    if untried := entry.get("rivals_untried"):
        parts.append(f"{untried} untried")
    return ", ".join(parts) or "-"
