"""Follows a pipeline's run, and prints it."""

import json
from datetime import datetime
from typing import NoReturn

import typer

from adapters.terminal import print_json, say, styled
from cli.client import Client, Json, path_segment
from cli.follow import print_started
from domain.text import list_some, shorten

_SEVERITY_STYLES = {"critical": "red", "high": "red", "medium": "yellow", "low": "dim"}


def path_of(name: str) -> str:
    """Returns the run's path in the control API."""
    return f"runs/{path_segment(name)}"


def follow(client: Client, run: Json, detach: bool, as_json: bool) -> NoReturn:
    """Reports each step's progress until the run ends, then prints the run and exits.

    With `detach`, this prints the run's id and exits at once. Ctrl-C leaves the run going.
    """
    if detach:
        print_started(run, as_json)
        raise typer.Exit
    say(f"Run {run['id']}", "dim")
    reported = dict.fromkeys(run["steps"], "pending")
    try:
        for latest in client.poll(path_of(run["id"]), wait=1):
            for name, step in latest["steps"].items():
                if reported[name] != _status(step):
                    say(f"· {name}: {_status(step)}", "dim")
                reported[name] = _status(step)
            if latest["state"] != "running":
                break
    except KeyboardInterrupt:
        say(f"\nDetached. The run goes on: shiftboss pipeline show {run['id']}")
        raise typer.Exit(130) from None
    print_run(latest, as_json)
    raise typer.Exit(0 if latest["state"] == "completed" else 1)


def print_run(run: Json, as_json: bool) -> None:
    """Prints each step's output, or the findings if the run is a finished code review."""
    if as_json:
        print_json(run)
        return
    verdict = run["steps"].get("summarize", {}).get("output", {})
    if run["pipeline"] == "code-review" and "not_read" in verdict:
        _print_review(run, verdict)
    else:
        print(styled(f"{run['id']}  {run['state']}  {run['pipeline']}", "bold"))
        if run["trigger"]:
            trigger = json.dumps(run["trigger"], ensure_ascii=False)
            print(styled(f"trigger: {shorten(trigger, 2000)}", None))
        for name, step in run["steps"].items():
            _print_step(name, step, run.get("is_review", False))
    if run["error"]:
        retry = f"shiftboss pipeline retry {run['id']}"
        say(f"\n{run['error']}\nTo run what is unfinished again: {retry}", "red")


def _status(step: Json) -> str:
    """Returns what the step is waiting for, or else its status."""
    waiting_for = step.get("waiting_for")
    return f"waiting for {waiting_for}" if waiting_for else str(step["status"])


def _print_step(name: str, step: Json, is_review: bool) -> None:
    details = f"{step['agent']}, {step['duration_ms'] / 1000:.1f} s"
    if step["task_id"]:
        details += f", task {step['task_id']}"
    print(styled(f"\n{name}: {_status(step)} ({details})", "cyan"))
    if hold := step.get("hold"):
        until = datetime.fromisoformat(hold["until"]).astimezone()
        print(styled(f"Until {until:%Y-%m-%d %H:%M:%S}. {hold['reason']}", "yellow"))
    output = step["output"]
    if not output:
        return
    if is_review:
        found = output.get("findings", output.get("vulnerabilities", ()))
        print(f"Findings that are not confirmed yet: {len(found)}. --json lists them.")
    elif list(output) == ["text"]:
        print(styled(str(output["text"]), None))
    else:
        print(styled(json.dumps(output, indent=2, ensure_ascii=False), None))


def _print_review(run: Json, verdict: Json) -> None:
    print(styled(verdict["review"], None))
    for finding in verdict["findings"]:
        _print_finding(finding)
    unread = [f"{path} ({reason})" for path, reason in verdict["not_read"].items()]
    if unread:
        print(styled(f"\nNot read: {list_some(unread, 30)}", "yellow"))

    confirmed = len(verdict["findings"])
    tokens = run["tokens"]["total"]
    say(f"\n{confirmed} confirmed, {verdict['dropped']} dropped, {tokens:,} tokens.", "dim")
    if run["trigger"].get("post") and run["state"] == "completed":
        if run["review_url"]:
            say(f"Posted: {run['review_url']}")
        else:
            say("Not posted: an earlier review says all of this.")


def _print_finding(finding: Json) -> None:
    severity = styled(finding["severity"], _SEVERITY_STYLES[finding["severity"]])
    location = styled(f"{finding['file']}:{finding['line']}", "bold")
    quoted_code = "\n".join(f"  | {line}" for line in finding["quote"].splitlines())
    print(f"\n{severity} {location}")
    print(styled(quoted_code, "dim"))
    print(styled(finding["message"], None))
