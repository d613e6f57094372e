"""Follows a plan, and prints its steps and its receipt."""

import re
import shlex
import time
from collections.abc import Iterator
from textwrap import indent
from typing import NoReturn

import typer

from adapters.terminal import print_json, say, styled
from cli import formatting, render, tables
from cli.client import Client, Json, path_segment
from cli.follow import print_started

_POLL_SECONDS = 0.5
_STEP_WORDS = {"running": "started", "completed": "landed"}


def is_a_plan(name: str) -> bool:
    """Returns whether an id is a plan's, and not a task's."""
    return re.fullmatch(r"plan_[0-9a-f]{12}", name) is not None


def path(name: str) -> str:
    """Returns the plan's path in the control API."""
    return f"plans/{path_segment(name)}"


def follow(client: Client, plan: Json) -> Json:
    """Reports each change until the plan has ended or waits for a person, and returns the plan."""
    reported = set(_events(plan)) if plan["state"] == "running" else set()
    try:
        for latest in client.poll(path(plan["id"]), wait=_POLL_SECONDS):
            plan = latest
            for event in _events(plan):
                if event not in reported:
                    say(f"· {event}", "dim")
                    reported.add(event)
            if _is_at_rest(plan):
                break
            if plan["needs"]:
                time.sleep(_POLL_SECONDS)  # the server answers at once while a person is needed
    except KeyboardInterrupt:
        say(f"\nDetached. The plan goes on: shiftboss plan show {plan['id']}")
        raise typer.Exit(130) from None
    return plan


def follow_and_exit(client: Client, plan: Json, detach: bool, as_json: bool) -> NoReturn:
    """Follows a plan and prints it. Exits with 0 unless the plan or its merge went wrong."""
    if detach:
        print_started(plan, as_json)
        raise typer.Exit
    plan = follow(client, plan)
    show(client, plan, as_json)
    is_good = plan["state"] in ("proposed", "completed") and not plan["merge_error"]
    raise typer.Exit(0 if is_good else 1)


def show(client: Client, plan: Json, as_json: bool) -> None:
    """Prints a plan's steps, its receipt if it has one, and what to do next."""
    if as_json:
        print_json(plan)
        return
    print(describe(client, plan))
    if verbs := _suggested_verbs(plan):
        print("\nNext:", *(styled(f"  shiftboss {verb}", None) for verb in verbs), sep="\n")


def describe(client: Client, plan: Json) -> str:
    """Returns a plan's heading, its steps and its receipt."""
    lines = [styled(f"{plan['id']}  {plan['state']}  {plan['title']}", "bold")]
    if plan["state"] == "proposed":
        lines += map(_proposed_step, plan["steps"])
    elif plan["steps"]:
        lines.append(
            tables.columns([["STEP", "STATE", "TASK", "AFTER"], *map(_row, plan["steps"])])
        )
        lines += [styled(remark, "yellow") for remark in _remarks(plan)]
    if plan["receipt"]:
        lines += ["", render.outcome(client.task(plan["task"]) | {"usage": plan["usage"]})]
    else:
        if formatting.total_tokens(plan["usage"]):
            lines.append(f"\nCost so far: {formatting.cost(plan['usage'])}")
        if plan["error"]:
            lines.append(styled(f"\n{plan['error']}", "red"))
    return "\n".join(lines)


def table(plans: list[Json]) -> str:
    """Returns the table that `plan ls` prints."""
    rows = [["PLAN", "STATE", "STEPS", "COST", "AGE", "TITLE"]]
    for plan in plans:
        landed = sum(step["state"] == "completed" for step in plan["steps"])
        state = "stuck" if plan["needs"] and plan["state"] != "proposed" else plan["state"]
        state = "merged" if plan["merged_commit"] else state
        cells = [formatting.cost(plan["usage"]), formatting.age(plan["created_at"]), plan["title"]]
        rows.append([plan["id"], state, f"{landed}/{len(plan['steps'])}", *cells])
    return tables.columns(rows)


def _is_at_rest(plan: Json) -> bool:
    if plan["state"] not in ("drafting", "running"):
        return not plan["is_merging"]
    running = [step for step in plan["steps"] if step["state"] == "running"]
    return bool(plan["needs"]) and all(step["waiting_for"] for step in running)


def _events(plan: Json) -> Iterator[str]:
    """Yields a line for each thing that has happened to the plan so far."""
    if plan["state"] == "drafting":
        yield f"The planner is reading the repo: shiftboss logs -f {plan['planner_task']}"
    for step in plan["steps"]:
        name = step["name"]
        yield from (f"{name}: sent back to its agent. {reason}" for reason in step["sent_back"])
        if step["waiting_for"]:
            yield f"{name}: waiting for {step['waiting_for']}"
        elif step["state"] != "pending":
            yield f"{name}: {_STEP_WORDS.get(step['state'], step['state'])}"
    if plan["task"] and plan["state"] == "running":
        yield "Checking the whole branch"


def _proposed_step(step: Json) -> str:
    """Returns all that a person approves of one step."""
    checks = [indent(styled(f"check: {check}", "yellow"), "    ") for check in step["checks"]]
    if step["state"] == "completed":
        return "\n".join([styled(f"\n{step['name']}  (landed)", "dim"), *checks])
    after = f", after {', '.join(step['after'])}" if step["after"] else ""
    facts = styled(f"({step['agent']}{after})", "dim")
    lines = [f"\n{styled(step['name'], 'bold')}  {facts}"]
    lines.append(indent(styled(step["prompt"].strip(), None), "    "))
    return "\n".join([*lines, *checks])


def _row(step: Json) -> list[str]:
    state = "waiting" if step["waiting_for"] else step["state"]
    return [step["name"], state, step["task"] or "-", ", ".join(step["after"]) or "-"]


def _remarks(plan: Json) -> Iterator[str]:
    yield from plan["needs"]
    for step in plan["steps"]:
        if step["state"] == "running":
            yield from (f"  {step['name']}: {doubt}" for doubt in step["doubts"])
        if step["error"] and step["error"] not in (plan["error"] or ""):
            yield f"The step `{step['name']}` failed: {step['error']}"


def _suggested_verbs(plan: Json) -> list[str]:
    name = plan["id"]
    revise = f'plan revise {name} "What to change"'
    doubted = [step for step in plan["steps"] if step["doubts"] and step["state"] == "running"]
    if plan["state"] == "proposed":
        return [
            f"plan approve {name} --revision {plan['revision']}",
            revise,
            f"plan revise {name} --edit",
        ]
    if plan["state"] in ("failed", "aborted"):
        return [f"plan retry {name}", revise]
    if doubted:
        verbs = []
        for step in doubted:
            verbs.append(f"diff {step['task']}")
            verbs.append(f"plan approve {name} --step {shlex.quote(step['name'])}")
        return [*verbs, f"plan retry {name}"]
    if plan["merge_error"]:
        return [revise]
    if plan["receipt"] and plan["receipt"]["files"] and not plan["merged_commit"]:
        return [f"diff {plan['task']}", f"plan merge {name}"]
    return []
