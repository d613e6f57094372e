"""Shows tasks, plans and receipts briefly, because every word goes into a model's context."""

from collections.abc import Sequence
from typing import Any

from api.app_state import Service
from domain.plans.plan import Plan
from domain.receipts.receipt import Check, Receipt
from domain.task.attention import merge_note
from domain.task.model import Task
from domain.text import hide, redact, shorten
from services.plan_views import StepView, show_plans
from services.task_lookup import as_seen

Json = dict[str, Any]

_LONGEST_TEXT = 1500
_LONGEST_ITEM = 300
_MOST_ITEMS = 10
_STEPS_IN_A_PAGE = 20


def task_row(task: Task) -> Json:
    """Returns a task as a list shows it."""
    row = {
        "id": task.id,
        "title": task.spec.title,
        "state": task.state.value,
        "verdict": task.receipt and task.receipt.verdict.value,
        "doubt_count": task.receipt and len(task.receipt.doubts),
        "waiting_for": task.waiting_for,
        "merged": bool(task.merged_commit),
    }
    return _without_empty(row)


async def show_task(service: Service, task: Task) -> Json:
    """Returns a task with its receipt, and without the fields that are empty."""
    task = await as_seen(service.store, service.caller, task)
    usage = (await service.store.ledger.totals([task.id]))[task.id]
    secrets = service.config.secrets_of(task.spec)
    details = {
        "agent": task.spec.agent,
        "repo": redact(task.spec.repo),
        "base": task.base.branch if task.base else task.spec.base,
        "branch": task.branch,
        "attempt": task.attempt_number,
        "question": shorten(task.question or "", 4 * _LONGEST_TEXT),
        "error": shorten(task.error or "", _LONGEST_TEXT),
        "receipt": task.receipt and show_receipt(task.receipt, secrets),
        "pr_url": task.pull and task.pull.url,
        "merging": bool(task.merging or task.open_entry),
        "merge_note": merge_note(task),
        "merge_error": shorten(task.merge_error or "", _LONGEST_TEXT),
        "merged_commit": task.merged_commit,
        "cost_usd": task.spec.known_cost(usage.cost_usd),
    }
    return task_row(task) | {"settled": task.settled} | _without_empty(details)


async def show_plan(service: Service, plan: Plan, first_step: int = 0) -> Json:
    """Returns a plan with a page of its steps and its receipt, and without empty fields."""
    (view,) = await show_plans(service, [plan])
    end = first_step + _STEPS_IN_A_PAGE
    names = {"id", "title", "state", "branch", "task", "pr_url", "merged_commit"}
    shown = view.model_dump(include=names) | {
        "needs": _some(view.needs),
        "error": shorten(view.error or view.merge_error or "", _LONGEST_TEXT),
        "receipt": view.receipt and show_receipt(view.receipt, service.config.secrets),
        "cost_usd": view.usage.cost_usd,
        "steps": list(map(_show_step, view.steps[first_step:end])),
        "next_cursor": str(end) if end < len(view.steps) else None,
    }
    return _without_empty(shown)


def _show_step(step: StepView) -> Json:
    shown = step.model_dump(include={"name", "agent", "state", "task"}) | {
        "prompt": shorten(step.prompt, _LONGEST_ITEM),
        "after": _some(step.after),
        "checks": _some(step.checks),
        "doubts": _some(step.doubts),
        "error": shorten(step.error or "", _LONGEST_ITEM),
    }
    return _without_empty(shown)


def show_receipt(receipt: Receipt, secrets: Sequence[str]) -> Json:
    """Returns a receipt whose texts are cut short, and whose lists say how much they leave out."""
    tests = receipt.tests.model_dump() if receipt.tests else {}
    failed_first = sorted(receipt.checks, key=lambda check: check.passed)
    shown = {
        "verdict": receipt.verdict.value,
        "summary": shorten(receipt.summary, _LONGEST_TEXT),
        "doubts": _some(receipt.doubts),
        "objections": _some(receipt.objections),
        "notes": _some(receipt.notes),
        "commit": receipt.commit,
        "files": _some(receipt.files),
        "insertions": receipt.insertions,
        "deletions": receipt.deletions,
        "checks": [_show_check(check, secrets) for check in failed_first[:_MOST_ITEMS]],
        "more_checks": len(failed_first[_MOST_ITEMS:]),
        "tests": {
            name: _some(value) if isinstance(value, tuple) else value
            for name, value in _without_empty(tests).items()
        },
    }
    return _without_empty(shown)


def _show_check(check: Check, secrets: Sequence[str]) -> Json:
    command = shorten(hide(check.command, secrets), _LONGEST_ITEM)
    if check.passed:
        return {"command": command, "passed": True}
    failure = check.but(command=command).describe_failure()
    output = check.output[-2 * _LONGEST_ITEM :]
    return {"command": command, "passed": False, "failure": failure, "output": output}


def _some(items: Sequence[str]) -> list[str]:
    shown = [shorten(item, _LONGEST_ITEM) for item in items[:_MOST_ITEMS]]
    left_out = len(items) - len(shown)
    return [*shown, f"… and {left_out} more"] if left_out else shown


def _without_empty(fields: Json) -> Json:
    return {name: value for name, value in fields.items() if value}
