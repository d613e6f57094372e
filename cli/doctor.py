"""The `doctor` command, which tries all that a task depends on and names each failure's remedy."""

import contextlib
import shlex
import time
from collections.abc import Iterator
from pathlib import Path

import typer

from adapters.terminal import print_json, say, styled
from cli import options, render, task_defaults
from cli.background import connect
from cli.client import Client, Json
from cli.compare_tools import VERSIONS_SCRIPT, compare_tools
from domain.errors import ShiftbossError
from domain.sandbox.pins import PIN_NOT_USED

_LONGEST_QUEUED_SECONDS = 60
_ENVIRONMENT_HINT = (
    "Agents get a fresh clone, an empty HOME and few of your variables. "
    "Mend it in .shiftboss.toml, or give the repo `env`, `setup_env` or `copy` in the config."
)


def doctor(
    repo: options.Repo = None,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Check git, the engine, the sandbox, agents, providers, forges, hosts and tools, \
and try this repo's checks.

    Example: shiftboss doctor
    """
    findings = []
    for finding in _examine(repo, config, data, url):
        findings.append(finding)
        if not as_json:
            _print_finding(finding)
    if as_json:
        print_json({"findings": findings})
    raise typer.Exit(0 if all(finding["ok"] for finding in findings) else 1)


def _print_finding(finding: Json) -> None:
    mark = styled("ok    ", "green") if finding["ok"] else styled("FAILED", "red")
    text = styled(f"{finding['subject']}: {finding['detail']}", None)
    print(mark, text.replace("\n", "\n       "), flush=True)


def _examine(
    repo: str | None, config: Path | None, data: Path | None, url: str | None
) -> Iterator[Json]:
    """Yields findings about git, the server and a trial task. An error is the last finding."""
    from adapters.git.runner import check_version

    subject = "git"
    try:
        check_version()
        yield _finding(subject, True, "it is new enough")

        subject = "server"
        client = connect(config, data, url)
        diagnosis = client.get("diagnosis")
        yield _finding(subject, True, client.url)
        findings = diagnosis["findings"]
        yield from findings

        subject = "trial"
        if all(finding["ok"] for finding in findings if finding["subject"] == "engine"):
            defaults = task_defaults.repo_and_base(repo, None, [], config, url)
            defaults |= task_defaults.search_path(url)
            yield from _trial_findings(client, defaults, diagnosis)
    except ShiftbossError as error:
        yield _finding(subject, False, str(error))


def _trial_findings(client: Client, defaults: Json, diagnosis: Json) -> Iterator[Json]:
    """Runs a trial task, and yields findings about the set-up, agents, tools and checks.

    The task changes nothing and calls no model. It looks for the agents' programs, and runs none.
    """
    programs = diagnosis["programs"]
    script = "\n".join(
        f"command -v -- {shlex.quote(program)} >/dev/null && echo {shlex.quote(f'has {agent}')}"
        for agent, program in programs.items()
    )
    say("Trying the set-up and the checks in a fresh clone…", "dim")
    task, log_lines = _run_script(client, defaults, f"{script}\n{VERSIONS_SCRIPT}")
    if not task["receipt"]:
        yield _finding("set-up", False, _why_no_receipt(task))
        return

    for agent, program in programs.items():
        if f"has {agent}" in log_lines or (program.startswith("/") and Path(program).exists()):
            yield _finding(f"agent {agent}", True, program)
        elif agent in diagnosis["agents_in_use"]:
            remedy = f"`{program}` is not on its PATH. Install it, or choose another agent."
            yield _finding(f"agent {agent}", False, remedy)
    if task["setup"]:
        yield _finding("set-up", True, task["setup"])
    yield from _tool_findings(task, log_lines, defaults)
    yield from _check_findings(task)


def _why_no_receipt(task: Json) -> str:
    hold_reason = task["hold"]["reason"] if task["hold"] else None
    if reason := task["error"] or hold_reason:
        return f"{reason}\n{_ENVIRONMENT_HINT}"
    return f"The trial task was {task['state']} before it ended. Run `shiftboss doctor` again."


def _tool_findings(task: Json, log_lines: list[str], defaults: Json) -> Iterator[Json]:
    """Yields the pins that the task did not get, and compares its tools with this shell's."""
    for warning in task["receipt"]["warnings"]:
        if warning.startswith(PIN_NOT_USED):
            yield _finding("pin", False, f"{warning} Install that version, or correct the file.")
    # A server at a URL, another host and an image each have tools of their own.
    if "search_path" in defaults and task["host"] == "local" and not task.get("image"):
        is_checkout = Path(task["repo"], ".git").exists()
        checkout = Path(task["repo"]) if is_checkout else None
        for tool, ok, detail in compare_tools("\n".join(log_lines), checkout):
            yield _finding(f"tool {tool}", ok, detail)


def _run_script(client: Client, defaults: Json, script: str) -> tuple[Json, list[str]]:
    """Runs a shell task, deletes it, and returns the task with the lines of its log."""
    request = {
        "prompt": script,
        "agent": "shell",
        "title": "doctor",
        "max_retries": 0,
        "priority": "urgent",
        "labels": ["quiet"],
    }
    task = client.post("tasks", defaults | request)
    deadline = time.monotonic() + _LONGEST_QUEUED_SECONDS
    try:
        while not task["settled"] and not task["hold"]:
            task = client.task(task["id"], wait=5)
            is_late = time.monotonic() > deadline
            if task["state"] == "queued" and (is_late or not _has_free_slot(client)):
                raise ShiftbossError(
                    "No slot is free for it. Try again later, or raise `max_running`."
                )
        log = b"".join(client.text(task["id"], "logs"))
    finally:
        with contextlib.suppress(ShiftbossError):
            client.delete(task["id"])
    return task, log.decode(errors="replace").splitlines()


def _has_free_slot(client: Client) -> bool:
    """Tells whether a host has room, in which case a queued task waits only for a slow worker."""
    hosts = client.get("hosts")["hosts"]
    return any(host["status"] == "online" and host["running"] < host["slots"] for host in hosts)


def _check_findings(task: Json) -> Iterator[Json]:
    checks = task["receipt"]["checks"]
    for check in checks:
        if render.passed(check):
            yield _finding("check", True, f"{check['command']} ({check['seconds']:.1f} s)")
        else:
            failure = (
                f"`{check['command']}` fails before any agent has changed a thing. "
                "That is fine only if it is what you want mended.\n"
                f"{check['output']}\n{_ENVIRONMENT_HINT}"
            )
            yield _finding("check", False, failure)
    if not checks and not task_defaults.has_scratch_repo(task):
        remedy = "This repo has none, so no branch can be verified. `shiftboss init` proposes some."
        yield _finding("check", False, remedy)


def _finding(subject: str, ok: bool, detail: str) -> Json:
    return {"subject": subject, "ok": ok, "detail": detail}
