"""The system prompt and the tools of a task's built-in agent.

They are stored at the first model call and stay fixed, even if the agent edits AGENTS.md or an MCP
server goes away. A change would empty the provider's cache and make the model's thinking invalid.
"""

import json

from activities.builtin_agent.task_turn import BuiltinTurn
from activities.task.context import StageContext
from adapters.config_file import find_in_any_case
from adapters.files import read_plain
from domain.agents import coder
from domain.llm.messages import Message, text_message
from domain.text import clip, lenient


async def of_conversation(turn: BuiltinTurn, longest_file: int) -> Message:
    """Return the system message of the current attempt, with its tools."""
    key = f"system/{turn.step.task.attempt_number}"
    if key not in turn.conversation:
        await turn.add(await _for_a_new_attempt(turn, longest_file))
    return turn.conversation[key]


async def _for_a_new_attempt(turn: BuiltinTurn, longest_file: int) -> dict[str, Message]:
    """Carry the last attempt's system message over. New conditions are added as a user's message.

    It changes only for a new `prompt` in the config, or for tools that are new or have changed.
    """
    step, number = turn.step, turn.step.task.attempt_number
    prompt, conditions = step.agent.prompt or "", _conditions(step)
    own = (
        coder.describe(name, kind) for name, kind in coder.TOOLS.items() if name in step.agent.tools
    )
    tools = (*own, *await step.resources.toolbox.offer(step.agent))
    settings = text_message(
        "system",
        json.dumps({"prompt": prompt, "tools": step.agent.tools, "conditions": conditions}),
    )
    added = {f"settings/{number}": settings}

    system, before = _latest(turn, "system/"), _latest(turn, "settings/")
    was = json.loads(before.text) if before else {}
    if not system or (was["prompt"], was["tools"]) != (prompt, list(step.agent.tools)):
        text = "\n\n".join(filter(None, [prompt, conditions, _agents_md(step, longest_file)]))
        system = text_message("system", text).but(tools=tools)
    elif any(tool not in system.tools for tool in tools):
        system = system.but(tools=tools)
    if before and was["conditions"] != conditions:
        update = (
            f"What you were told about the clone and the checks no longer holds.\n\n{conditions}"
        )
        added[f"conditions/{number}"] = text_message("user", update.strip())
    return added | {f"system/{number}": system}


def _latest(turn: BuiltinTurn, prefix: str) -> Message | None:
    return next(
        (turn.conversation[key] for key in reversed(turn.conversation) if key.startswith(prefix)),
        None,
    )


def _conditions(step: StageContext) -> str:
    """Describe the attempt's clone, and the checks that its work must pass."""
    parts = list(step.task.attempt.notices)
    if checks := step.task.recipe.checks:
        parts.append(
            "Your work is accepted only if these pass in a fresh clone:\n" + "\n".join(checks)
        )
    return "\n\n".join(parts)


def _agents_md(step: StageContext, longest: int) -> str | None:
    clone = step.workspace.clone
    found = find_in_any_case(clone, "agents.md")
    # It is often a link to another agent's file, but must not lead us outside the clone.
    if not found or not found.resolve().is_relative_to(clone):
        return None
    return f"The repo's AGENTS.md:\n{clip(lenient(read_plain(found.resolve(), 1 << 20)), longest)}"
