"""`race`: one prompt for several agents, and the evidence chooses."""

import re
from typing import Annotated, NoReturn
from urllib.parse import quote

import typer

from adapters.terminal import print_json, say, styled
from cli import options, render, task_defaults
from cli.client import Client, Json
from domain.errors import BadInput


def race(
    prompt: Annotated[
        str | None, typer.Argument(help="What to do. `-` reads standard input.")
    ] = None,
    agent: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Repeatable.")] = None,
    copies: Annotated[int, typer.Option(min=1, help="Entries for each agent.")] = 1,
    repo: options.Repo = None,
    base: options.Base = None,
    setup: options.Setup = None,
    check: options.Check = None,
    copy: options.Copy = None,
    timeout: options.Timeout = None,
    budget: Annotated[
        float | None, typer.Option(metavar="USD", help="For all the entries together.")
    ] = None,
    budget_tokens: options.BudgetTokens = None,
    max_retries: options.MaxRetries = None,
    title: options.Title = None,
    label: options.Label = None,
    detach: options.Detach = False,
    pick: Annotated[
        str | None, typer.Option(metavar="ID", help="Make this entry its race's winner instead.")
    ] = None,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Give one prompt to several agents, and deliver the best result. `show` and `abort` take a race's id.

    Example: shiftboss race --agent codex --agent claude-code --check "npm test" "Mend the date parser"
    """
    if pick:
        client = Client(config, data, url)
        if not (task := client.task(pick))["race"]:
            raise BadInput(f"Task {task['alias']} is in no race.")
        _follow(client, client.post(f"{path(task['race'])}/pick", {"task": task["id"]}), as_json)
    if prompt is None or not agent:
        raise BadInput(
            "A race needs a prompt, and --agent for each entrant. `shiftboss race --help` has an example."
        )
    request: Json = {
        "prompt": options.text_or_stdin(prompt),
        "agent": agent[0],
        "setup": setup,
        "checks": check,
    }
    request |= {
        "title": title,
        "labels": label,
        "timeout_seconds": timeout,
        "max_retries": max_retries,
    }
    request |= {"budget_usd": budget, "budget_tokens": budget_tokens} | task_defaults.place(
        repo, base, copy or [], config
    )
    client = task_defaults.client_for(request, config, data, url)
    started = client.post("races", request | {"agent": None, "agents": agent, "copies": copies})
    first = client.task(started["tasks"][0])
    say(f"Race {started['id']}\n{render.request(first | {'agent': ', '.join(agent)})}")
    if first["checks"] == [] or (first["checks"] is None and "repo_file" in request):
        say(
            "warning: With no check, no entry can be verified, so none will win. Add --check.",
            "yellow",
        )
    if not detach:
        _follow(client, started, as_json)
    print_json(started) if as_json else print(started["id"])


def is_a_race(name: str) -> bool:
    return re.fullmatch(r"race_[0-9a-f]{12}", name) is not None


def path(name: str) -> str:
    return f"races/{quote(name, safe='')}"


def show(race: Json, as_json: bool) -> None:
    if as_json:
        return print_json(race)
    rows = [
        [
            "ENTRY",
            "STATE",
            "VERDICT",
            "WARNINGS",
            "RIVALS' TESTS",
            "PROOF",
            "LINES",
            "COST",
            "AGENT",
        ]
    ]
    for one in race["standings"]:
        tried = one["rivals_passed"] + one["rivals_failed"]
        evidence = [
            str(one["warnings"]),
            f"{one['rivals_passed']} of {tried}" if tried else "-",
            one["proof"] or "-",
        ]
        state = "winner" if one["task"] == race["winner"] else one["state"]
        rows.append(
            [
                one["task"],
                state,
                one["verdict"] or "-",
                *evidence,
                str(one["lines"]),
                render.cost(one),
                one["agent"],
            ]
        )
    print(
        styled(f"{race['id']}  {race['state']}  {race['title']}", "bold")
        + f"\n{render.columns(rows)}"
    )
    print(styled("\n".join(["", *filter(None, (race["reason"], race["error"]))]), None))
    if winner := race["winner"]:
        print(
            f"\nNext:\n  shiftboss diff {winner}\n  shiftboss merge {winner}\n  shiftboss race --pick ENTRY"
        )


def _follow(client: Client, race: Json, as_json: bool) -> NoReturn:
    seen: dict[str, str] = {}
    try:
        for now in client.poll(path(race["id"]), wait=1):
            if now["state"] in ("completed", "failed", "aborted"):
                break
            doing = {
                f"{one['agent']} ({one['task']})": one["verdict"] or one["state"]
                for one in now["standings"]
            }
            for name, state in (doing | {"the race": now["state"]}).items():
                if seen.get(name) != state:
                    say(f"· {name}: {state}", "dim")
                seen[name] = state
    except KeyboardInterrupt:
        say(f"\nDetached. The race goes on: shiftboss show {race['id']}")
        raise typer.Exit(130) from None
    show(now, as_json)
    raise typer.Exit(now["state"] != "completed")
