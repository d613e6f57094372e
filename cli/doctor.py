"""`doctor`: tries all that a task depends on, and names the remedy for each failure."""

import contextlib
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from adapters.terminal import print_json, say, styled
from cli import options, render, task_defaults
from cli.background import connect
from cli.client import Client, Json
from domain.errors import ShiftbossError

_UNLIKE_YOUR_SHELL = (
    "Agents get a fresh clone, an empty HOME and none of your variables. Mend it in .shiftboss.toml, or give the repo "
    "`env`, `setup_env` or `copy` in the config."
)


def doctor(
    repo: Annotated[
        str | None,
        typer.Option(metavar="PATH|URL", help="Or a configured name. Default: this checkout."),
    ] = None,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Check git, the engine, the sandbox, agents, providers, forges and hosts, and try this repo's checks.

    Example: shiftboss doctor
    """
    findings = []
    for finding in _examine(repo, config, data, url):
        findings.append(finding)
        if not as_json:
            mark = styled("ok    ", "green") if finding["ok"] else styled("FAILED", "red")
            print(
                mark,
                styled(f"{finding['subject']}: {finding['detail']}", None).replace(
                    "\n", "\n       "
                ),
                flush=True,
            )
    if as_json:
        print_json({"findings": findings})
    raise typer.Exit(not all(finding["ok"] for finding in findings))


def _examine(
    repo: str | None, config: Path | None, data: Path | None, url: str | None
) -> Iterator[Json]:
    from adapters.git.runner import check_version

    subject = "git"
    try:
        check_version()
        yield _finding(subject, True, "it is new enough")
        subject = "server"
        client = connect(config, data, url)
        diagnosis = client.get("diagnosis")
        yield _finding(subject, True, client.url)
        yield from diagnosis["findings"]
        subject = "trial"
        if all(one["ok"] for one in diagnosis["findings"] if one["subject"] == "engine"):
            yield from _trial(
                client,
                task_defaults.place(repo, None, [], config) | task_defaults.search_path(url),
                diagnosis,
            )
    except ShiftbossError as error:
        yield _finding(subject, False, str(error))


def _trial(client: Client, place: Json, diagnosis: Json) -> Iterator[Json]:
    """A task that changes nothing and calls no model. It looks for the agents' programs, and runs none of them."""
    programs = diagnosis["programs"]
    script = "\n".join(
        f"command -v -- {shlex.quote(one)} >/dev/null && echo {shlex.quote(f'has {name}')}"
        for name, one in programs.items()
    )
    say("Trying the set-up and the checks in a fresh clone…", "dim")
    task = client.post(
        "tasks",
        place
        | {
            "prompt": f"{script}\ntrue",
            "agent": "shell",
            "title": "doctor",
            "max_retries": 0,
            "priority": "urgent",
            "labels": ["quiet"],
        },
    )
    try:
        while not task["settled"] and not task["hold"]:
            task = client.task(task["id"], wait=5)
            if task["state"] == "queued":
                raise ShiftbossError(
                    "No slot is free for it. Try again later, or raise `max_running`."
                )
        said = b"".join(client.text(task["id"], "logs")).decode(errors="replace").splitlines()
    finally:
        with contextlib.suppress(ShiftbossError):
            client.delete(task["id"])
    if not task["receipt"]:
        yield _finding(
            "set-up", False, f"{task['error'] or task['hold']['reason']}\n{_UNLIKE_YOUR_SHELL}"
        )
        return
    for name, program in programs.items():
        is_there = f"has {name}" in said or (program.startswith("/") and Path(program).exists())
        if is_there or name in diagnosis["agents_in_use"]:
            yield _finding(
                f"agent {name}",
                is_there,
                program
                if is_there
                else f"`{program}` is not on its PATH. Install it, or choose another agent.",
            )
    yield from _recipe(task)


def _recipe(task: Json) -> Iterator[Json]:
    if task["setup"]:
        yield _finding("set-up", True, task["setup"])
    for check in task["receipt"]["checks"]:
        failure = (
            f"`{check['command']}` fails before any agent has changed a thing. "
            f"That is fine only if it is what you want mended.\n{check['output']}\n{_UNLIKE_YOUR_SHELL}"
        )
        yield _finding(
            "check",
            render.passed(check),
            f"{check['command']} ({check['seconds']:.1f} s)" if render.passed(check) else failure,
        )
    if not task["receipt"]["checks"] and Path(task["repo"]).name != f"{task['alias']}.git":
        yield _finding(
            "check",
            False,
            "This repo has none, so no branch can be verified. `shiftboss init` proposes some.",
        )


def _finding(subject: str, ok: bool, detail: str) -> Json:
    return {"subject": subject, "ok": ok, "detail": detail}
