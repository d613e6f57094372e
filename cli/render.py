"""Tasks and receipts, as a person reads them."""

import shutil
import sys
from collections.abc import Iterator
from datetime import UTC, datetime

from adapters.terminal import styled
from cli.client import Json
from domain.receipts.verdicts import MEANINGS, PROOFS
from domain.text import dollars, name_some, shorten

_COLOURS = {
    **dict.fromkeys(
        ("completed", "in_review", "verified", "online", "winner", "fails_on_base"), "green"
    ),
    **dict.fromkeys(("failed", "lost", "rejected", "offline"), "red"),
    **dict.fromkeys(
        ("stopped", "interrupted", "aborted", "unchecked", "no_change", "asking", "stuck"), "yellow"
    ),
    **dict.fromkeys(("assigned", "running", "verifying"), "cyan"),
}


def table(tasks: list[Json]) -> str:
    header = [
        "ID",
        "STATE",
        "VERDICT",
        "CHANGE",
        "TOKENS",
        "WARNINGS",
        "COST",
        "AGE",
        "AGENT",
        "TITLE",
    ]
    return columns([header, *map(_row, tasks)])


def cost(usage: Json) -> str:
    return dollars(usage["cost_usd"])


def columns(rows: list[list[str]]) -> str:
    """The first row is the header, and the last column is cut to fit."""
    widths = [max(len(row[column]) for row in rows) + 2 for column in range(len(rows[0]) - 1)]
    room = max(20, shutil.get_terminal_size().columns - sum(widths)) if sys.stdout.isatty() else 200
    lines = []
    for row in rows:
        cells = [
            styled(cell.ljust(width), "dim" if row is rows[0] else _COLOURS.get(cell))
            for cell, width in zip(row, widths, strict=False)
        ]
        lines.append(
            "".join(cells) + styled(shorten(row[-1], room), "dim" if row is rows[0] else None)
        )
    return "\n".join(lines)


def request(task: Json) -> str:
    """What the task was asked to do, and where."""
    commit = (task["base_commit"] or "")[:8]
    base = task["base"] if task["base"] != task["base_commit"] else None
    checks = task["checks"]
    lines = [
        _field("repo", task["repo"]),
        _field("base", " at ".join(filter(None, (base, commit))) or "the repo's HEAD"),
        _field("agent", task["agent"]),
        *([_field("setup", task["setup"])] if task["setup"] else []),
        _field(
            "checks",
            "those in the base's .shiftboss.toml, if any"
            if checks is None
            else "\n".join(checks) or "none",
        ),
    ]
    return "\n".join(lines)


def heading(task: Json) -> str:
    return "  ".join(
        map(
            styled,
            (task["alias"], state(task), task["title"]),
            ("bold", _COLOURS.get(task["state"]), None),
        )
    )


def state(task: Json) -> str:
    return f"waiting for {task['waiting_for']}" if task["waiting_for"] else str(task["state"])


def outcome(task: Json) -> str:
    return "\n".join(_outcome(task))


def next_steps(task: Json) -> str:
    alias, receipt = task["alias"], task["receipt"] or {}
    changed = bool(task["change"] and task["change"]["files"])
    accepted = receipt.get("verdict") in ("verified", "unchecked")
    steps = {"diff": "read the change", "checkout": "try it in your checkout"} if changed else {}
    if not task["settled"]:
        steps = {"logs -f": "follow it", "stop": "end it, and keep its work"}
        steps |= {"reply": "answer it: add your message"} if task["question"] else {}
    elif task["state"] in ("completed", "in_review") and accepted:
        if task["base_branch"] and not task["merged_commit"]:
            steps["merge"] = f"check the merged result, then move {task['base_branch']}"
    elif not task["merged_commit"]:
        steps["logs"] = "read the agent's output"
        if accepted:
            steps["deliver"] = "push the accepted commit again"
        else:
            steps["retry"] = "try again; add a message to steer it"
    lines = [
        f"  {f'shiftboss {verb} {alias}':<29}{styled(why, 'dim')}" for verb, why in steps.items()
    ]
    return "\n".join(["", "Next:", *lines]) if lines else ""


def _outcome(task: Json) -> Iterator[str]:
    receipt, change = task["receipt"], task["receipt"] or task["change"]
    if receipt:
        yield _field(
            "verdict",
            f"{receipt['verdict']}: {MEANINGS[receipt['verdict']]}",
            _COLOURS[receipt["verdict"]],
        )
    delivered = change and task["delivered_commit"] == change["commit"]
    yield _field("branch", task["branch"] + (" (delivered)" if delivered else ""))
    for name, key in (("issue", "issue_url"), ("pull", "pr_url")):
        if task[key]:
            yield _field(name, task[key])
    if task["race"]:
        yield _field("race", task["race"])
    if task["host"] not in (None, "local"):
        yield _field("host", task["host"])
    if change and change["files"]:
        yield _field("commit", change["commit"][:12])
        yield _field("change", f"{_size(change)}: {name_some(change['files'])}")
    if receipt:
        yield from checks(receipt["checks"])
        yield from checks(task["recheck"] or [], "again")
    if receipt and receipt["proof"] and receipt["files"]:
        yield _field(
            "proof",
            f"{receipt['proof']}: {PROOFS[receipt['proof']]}",
            _COLOURS.get(receipt["proof"]),
        )
    for warning in change["warnings"] if change else ():
        yield _field("warning", warning, "yellow")
    if receipt and receipt["summary"]:
        yield _field("claim", shorten(receipt["summary"], 2000))
    for past in task["attempts"]:
        if past["number"] != task["attempt"]:
            yield _field(
                "earlier",
                f"attempt {past['number']}: {past['error'] or past['verdict'] or 'ended early'}",
            )
    if _tokens(task):
        yield _field(
            "tokens",
            "{input_tokens:,} in ({cached_tokens:,} cached), {output_tokens:,} out".format(
                **task["usage"]
            ),
        )
        yield _field("cost", cost(task["usage"]))
    if task["question"]:
        yield _field("question", task["question"], "yellow")
    if task["review_count"]:
        yield _field("repairs", str(task["review_count"]))
    for note in filter(None, (task["needs_person"], *task["hosts_away"])):
        yield _field("stuck", note, "yellow")
    if task["merged_commit"]:
        yield _field("merged", f"into {task['base']} at {task['merged_commit'][:12]}")
    if hold := task["hold"]:
        until = datetime.fromisoformat(hold["until"]).astimezone()
        yield _field("waiting", f"until {until:%Y-%m-%d %H:%M:%S}. {hold['reason']}", "yellow")
    if task["unread_messages"] and task["settled"]:
        yield _field(
            "unread", "The agent never saw your last reply. A retry hands it over.", "yellow"
        )
    if task["error"]:
        yield _field("error", task["error"], "red")


def _field(name: str, value: str, style: str | None = None) -> str:
    return f"  {styled(name.ljust(9), 'dim')}" + styled(value, style).replace("\n", "\n" + " " * 11)


def _row(task: Json) -> list[str]:
    change = task["receipt"] or task["change"]
    return [
        task["alias"],
        "merged"
        if task["merged_commit"] and task["state"] == "completed"
        else "asking"
        if task["question"]
        else "stuck"
        if task["needs_person"]
        else task["state"],
        task["receipt"]["verdict"] if task["receipt"] else "-",
        _size(change) if change and change["files"] else "-",
        f"{_tokens(task):,}",
        str(len(change["warnings"])) if change else "-",
        cost(task["usage"]),
        age(task["created_at"]),
        task["agent"],
        task["title"],
    ]


def _size(change: Json) -> str:
    count = len(change["files"])
    return f"{count} file{'s' * (count != 1)} +{change['insertions']} -{change['deletions']}"


def cached(usage: Json) -> str:
    """Show the cached input tokens, and their share of all input."""
    share = usage["cached_tokens"] / (usage["input_tokens"] or 1)
    return f"{usage['cached_tokens']:,} ({share:.0%})"


def _tokens(task: Json) -> int:
    return int(task["usage"]["input_tokens"] + task["usage"]["output_tokens"])


def age(moment: str) -> str:
    seconds = max(0, (datetime.now(UTC) - datetime.fromisoformat(moment)).total_seconds())
    size, unit = next(
        (size, unit)
        for size, unit in ((86400, "d"), (3600, "h"), (60, "m"), (0, "s"))
        if seconds >= size
    )
    return f"{int(seconds // max(size, 1))}{unit}"


def comparison(scores: Json) -> str:
    rows = [["TASKS", "DONE", "VERIFIED", "WITH WARNINGS", "MEDIAN TIME", "COST", "AGENT"]]
    for agent, one in scores.items():
        share = (
            f"{one['verified']} ({one['verified'] / one['settled']:.0%})" if one["settled"] else "-"
        )
        seconds = "-" if one["median_seconds"] is None else f"{one['median_seconds']:,.1f} s"
        rows.append(
            [
                str(one["tasks"]),
                str(one["settled"]),
                share,
                str(one["with_warnings"]),
                seconds,
                cost(one),
                agent,
            ]
        )
    return columns(rows)


def checks(results: list[Json], name: str = "check") -> Iterator[str]:
    for check in results:
        result = (
            "passed"
            if passed(check)
            else "timed out"
            if check["timed_out"]
            else f"exit {check['exit_code']}"
        )
        yield _field(
            name,
            f"{result} in {check['seconds']:.1f} s: {check['command']}",
            "green" if passed(check) else "red",
        )


def passed(check: Json) -> bool:
    return check["exit_code"] == 0 and not check["timed_out"]
