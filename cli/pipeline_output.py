"""Follows a pipeline's run, and prints it."""

import json
from typing import NoReturn
from urllib.parse import quote

import typer

from adapters.terminal import print_json, say, styled
from cli.client import Client, Json
from domain.text import name_some

_SEVERITIES = {"critical": "red", "high": "red", "medium": "yellow", "low": "dim"}


def path_of(name: str) -> str:
    return f"runs/{quote(name, safe='', errors='replace') or '-'}"


def follow(client: Client, run: Json, detach: bool, as_json: bool) -> NoReturn:
    if detach:
        print_json(run) if as_json else print(run["id"])
        raise typer.Exit
    say(f"Run {run['id']}", "dim")
    seen = dict.fromkeys(run["steps"], "pending")
    try:
        for now in client.poll(path_of(run["id"]), wait=1):
            for name, step in now["steps"].items():
                if seen[name] != step["status"]:
                    say(f"· {name}: {step['status']}", "dim")
                seen[name] = step["status"]
            if now["state"] != "running":
                break
    except KeyboardInterrupt:
        say(f"\nDetached. The run goes on: shiftboss pipeline show {run['id']}")
        raise typer.Exit(130) from None
    print_run(now, as_json)
    raise typer.Exit(now["state"] != "completed")


def print_run(run: Json, as_json: bool) -> None:
    if as_json:
        return print_json(run)
    verdict = run["steps"].get("summarize", {}).get("output", {})
    if run["pipeline"] == "code-review" and "not_read" in verdict:
        _print_review(run, verdict)
    else:
        print(styled(f"{run['id']}  {run['state']}  {run['pipeline']}", "bold"))
        for name, step in run["steps"].items():
            _print_step(name, step)
    if run["error"]:
        say(
            f"\n{run['error']}\nTo run what is unfinished again: shiftboss pipeline retry {run['id']}",
            "red",
        )


def _print_step(name: str, step: Json) -> None:
    facts = (
        f"{step['agent']}, {step['duration_ms'] / 1000:.1f} s"
        + f", task {step['task_id']}" * bool(step["task_id"])
    )
    print(styled(f"\n{name}: {step['status']} ({facts})", "cyan"))
    if output := step["output"]:
        text = (
            str(output["text"])
            if [*output] == ["text"]
            else json.dumps(output, indent=2, ensure_ascii=False)
        )
        print(styled(text, None))


def _print_review(run: Json, verdict: Json) -> None:
    print(styled(verdict["review"], None))
    for one in verdict["findings"]:
        print()
        print(
            styled(one["severity"], _SEVERITIES[one["severity"]]),
            styled(f"{one['file']}:{one['line']}", "bold"),
        )
        print(styled("\n".join(f"  | {line}" for line in one["quote"].splitlines()), "dim"))
        print(styled(one["message"], None))
    if unread := [f"{path} ({why})" for path, why in verdict["not_read"].items()]:
        print(styled(f"\nNot read: {name_some(unread, 30)}", "yellow"))
    confirmed, tokens = len(verdict["findings"]), run["tokens"]["total"]
    say(f"\n{confirmed} confirmed, {verdict['dropped']} dropped, {tokens:,} tokens.", "dim")
    if run["trigger"].get("post") and run["state"] == "completed":
        say(
            f"Posted: {run['review_url']}"
            if run["review_url"]
            else "Not posted: an earlier review says all of this."
        )
