"""Writes the comments on a plan's issue. What an agent wrote goes in code marks."""

import hashlib

from domain.forge.markdown import block, code
from domain.plans.plan import Plan, PlanStep
from domain.text import first_line

_ROOM_FOR_STEPS = 55_000  # GitHub takes 65,536 characters in a comment
_MOST_LINES = 30


def comment_on(plan: Plan) -> str | None:
    """Returns the comment that says what the plan needs, or None if it needs nobody any more.

    The comment is found again by its hidden first line. That holds a hash of the text, so nobody
    can post a matching line in advance.
    """
    if plan.state == "proposed":
        parts = _proposal(plan)
    elif plan.state == "failed":
        # An error's later lines are output, which can hold secrets, so they stay off the forge.
        error = first_line(plan.error or "")
        advice = "Comment `/shiftboss retry`, or `/shiftboss revise` and what to change."
        parts = ["has failed.", code(error), advice]
    elif plan.needs:
        parts = _needs(plan)
    else:
        return None
    text = f"**Shiftboss** plan `{plan.id}` " + "\n\n".join(parts)
    digest = hashlib.sha256(text.encode()).hexdigest()[:16]
    return f"<!-- shiftboss {plan.id} {plan.calls} {digest} -->\n{text}"


def refusal(comment_id: int, reason: str) -> str:
    """Returns the answer to a command that could not be followed."""
    return f"<!-- shiftboss answer {comment_id} -->\n**Shiftboss** cannot do that. {code(reason)}"


def _proposal(plan: Plan) -> list[str]:
    steps = plan.steps
    room = max(200, _ROOM_FOR_STEPS // max(len(steps), 1))
    parts = ["proposes these steps."]
    left = _ROOM_FOR_STEPS
    is_whole = True
    for name, step in steps.items():
        text = _described(name, step)
        shown = block(text, room)
        left -= len(shown)
        is_whole = is_whole and len(text) <= room and left >= 0
        if left >= 0:
            parts.append(shown)
    if not is_whole:
        parts.append(_where_to_read_the_rest(plan))
    parts.append(
        "Comment `/shiftboss approve` to run them, `/shiftboss revise` and what to change, "
        "or `/shiftboss abort`."
    )
    return parts


def _described(name: str, step: PlanStep) -> str:
    settings = step.settings
    checks = [f"check: {check}" for check in settings.checks or ()]
    if step.state == "completed":
        return "\n".join([f"step: {name} (landed)", *checks])
    lines = [f"step: {name}", f"agent: {settings.agent}"]
    if settings.depends_on:
        lines.append(f"after: {', '.join(settings.depends_on)}")
    return "\n".join([*lines, *checks, "", settings.prompt or ""])


def _needs(plan: Plan) -> list[str]:
    lines = [f"- {code(need)}" for need in plan.needs]
    in_doubt = plan.steps_in_doubt
    doubts = [f"{name}: {doubt}" for name in in_doubt for doubt in plan.steps[name].doubts]
    lines += [f"- {code(doubt)}" for doubt in doubts]
    parts = ["needs a person.", "\n".join(lines[:_MOST_LINES])]
    if len(lines) > _MOST_LINES:
        parts.append(_where_to_read_the_rest(plan))
    if in_doubt:
        parts.append("Comment `/shiftboss approve` to accept the doubts, or `/shiftboss retry`.")
    return parts


def _where_to_read_the_rest(plan: Plan) -> str:
    return f"**That is not all of it.** Read the rest: `shiftboss plan show {plan.id}`"
