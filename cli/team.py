"""The `keys`, `whoami` and `audit` commands."""

import json
from collections.abc import Iterator
from datetime import datetime
from itertools import islice
from typing import Annotated

import typer

from adapters.terminal import print_json, say
from cli import options, tables
from cli.client import Client, Json, path_segment
from domain.text import dollars

keys_app = typer.Typer(help="Add, list and revoke named keys.", no_args_is_help=True)

KeyName = Annotated[str, typer.Argument(metavar="NAME", help="The key's name.")]

_PAGE_SIZE = 1000


@keys_app.command()
def add(
    name: KeyName,
    role: Annotated[str, typer.Option(metavar="viewer|developer|admin", help="What it may do.")],
    repo: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this repo. Repeatable.")
    ] = None,
    daily_usd: Annotated[
        float | None, typer.Option(metavar="USD", help="The most that its work spends in a day.")
    ] = None,
    expires: Annotated[
        str | None, typer.Option(metavar="DATE", help="Such as 2030-01-31, or with a time. In UTC.")
    ] = None,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Make a key, and print it. It is never shown again.

    Example: shiftboss keys add dana --role developer --repo app --daily-usd 20
    """
    request = {"name": name, "role": role, "repos": repo, "daily_usd": daily_usd}
    key = Client(config, data, url).post("keys", request | {"expires_at": expires})
    if as_json:
        print_json(key)
    else:
        print(key["key"])
        say("Pass it on now: it is not stored. Its holder sets SHIFTBOSS_API_KEY to it.")
    if key["warning"]:
        say(f"warning: {key['warning']}", "yellow")


@keys_app.command()
def ls(
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """List the named keys.

    Example: shiftboss keys ls
    """
    listing = Client(config, data, url).get("keys")
    if as_json:
        print_json(listing)
    elif listing["keys"]:
        header = ["NAME", "ROLE", "A DAY", "EXPIRES", "REPOS"]
        print(tables.columns([header, *map(_key_row, listing["keys"])]))
    else:
        print("No named keys. `shiftboss keys add` makes one.")


@keys_app.command()
def revoke(
    name: KeyName, config: options.Config = None, data: options.Data = None, url: options.Url = None
) -> None:
    """Revoke a key at once. The work that it started goes on.

    Example: shiftboss keys revoke dana
    """
    Client(config, data, url).remove(f"keys/{path_segment(name)}")
    say(f"Revoked {name}.")


def whoami(
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Show whom the server takes you for.

    Example: shiftboss whoami
    """
    person = Client(config, data, url).get("whoami")
    if as_json:
        print_json(person)
    else:
        limit = "" if person["repos"] is None else f" in {', '.join(person['repos']) or 'no repo'}"
        print(f"{person['name']}: {person['role']}{limit}")


def audit(
    by: Annotated[str | None, typer.Option(metavar="NAME", help="Only what they did.")] = None,
    target: Annotated[
        str | None, typer.Option(metavar="ID", help="Only what was done to this task, or other.")
    ] = None,
    limit: Annotated[
        int | None,
        typer.Option("--limit", "-n", min=0, help="0 for all. Default: 50, or with --jsonl all."),
    ] = None,
    as_lines: Annotated[bool, typer.Option("--jsonl", help="Export it, an entry a line.")] = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Show who changed what, and what was refused, newest first.

    Example: shiftboss audit --by dana
    """
    if limit is None:
        limit = 0 if as_lines else 50
    entries = islice(_entries(Client(config, data, url), by, target), limit or None)
    if as_lines:
        for entry in entries:
            print(json.dumps(entry))
    elif as_json:
        print_json({"entries": list(entries)})
    else:
        header = ["AT", "BY", "ACTION", "TARGET", "OUTCOME", "DETAIL"]
        print(tables.columns([header, *map(_audit_row, entries)]))


def _entries(client: Client, by: str | None, target: str | None) -> Iterator[Json]:
    cursor = ""
    while cursor is not None:
        page = client.get("audit", by=by, target=target, limit=_PAGE_SIZE, cursor=cursor)
        yield from page["entries"]
        cursor = page["next_cursor"]


def _key_row(key: Json) -> list[str]:
    budget = "-" if key["daily_usd"] is None else dollars(key["daily_usd"])
    expiry = "never"
    if key["expires_at"]:
        expiry = f"{datetime.fromisoformat(key['expires_at']):%Y-%m-%d %H:%M %Z}"
    return [key["name"], key["role"], budget, expiry, ", ".join(key["repos"]) or "all"]


def _audit_row(entry: Json) -> list[str]:
    cells = [entry[key] for key in ("by", "action", "target", "outcome")]
    return [_local_time(entry["at"]), *cells, " ".join((entry["detail"] or "").split())]


def _local_time(moment: str) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%Y-%m-%d %H:%M:%S}"
