"""The system prompt and the tools of a task's built-in agent.

They are stored at the first model call and stay fixed, even if the agent edits AGENTS.md or an MCP
server goes away. A change would empty the provider's cache and make the model's thinking invalid.
"""

import hashlib
import json

from activities.builtin_turn import BuiltinTurn
from activities.step import Step
from adapters.config_file import find_in_any_case
from adapters.files import read_plain
from domain import coder
from domain.dialogue import Message, said
from domain.text import clip, lenient


async def of_conversation(turn: BuiltinTurn, longest_file: int) -> Message:
    """Return the system message with its tools. What a later attempt changes is added as a user's message."""
    step = turn.step
    settings = json.dumps([step.agent.prompt, step.agent.tools]).encode()
    key = f"system/{hashlib.sha256(settings).hexdigest()[:16]}"  # an operator's change does take effect
    conditions = _conditions(step)
    if key not in turn.conversation:
        parts = [step.agent.prompt, conditions, _agents_md(step, longest_file)]
        own = (coder.describe(name, kind) for name, kind in coder.TOOLS.items() if name in step.agent.tools)
        tools = (*own, *await step.resources.toolbox.offer(step.agent))
        await turn.add({key: said("system", "\n\n".join(filter(None, parts))).but(tools=tools)})
    told = [message for name, message in turn.conversation.items() if name == key or name.startswith("conditions/")]
    if conditions not in told[-1].text:
        update = said("user", f"This holds from now on.\n\n{conditions}")
        await turn.add({f"conditions/{step.task.attempt_number}": update})
    return turn.conversation[key]


def _conditions(step: Step) -> str:
    """Describe the attempt's clone, and the checks that its work must pass."""
    parts = list(step.task.attempt.notices)
    if checks := step.task.recipe.checks:
        parts.append("Your work is accepted only if these pass in a fresh clone:\n" + "\n".join(checks))
    return "\n\n".join(parts)


def _agents_md(step: Step, longest: int) -> str | None:
    clone = step.workspace.clone
    found = find_in_any_case(clone, "agents.md")
    # It is often a link to another agent's file, but must not lead us outside the clone.
    if not found or not found.resolve().is_relative_to(clone):
        return None
    return f"The repo's AGENTS.md:\n{clip(lenient(read_plain(found.resolve(), 1 << 20)), longest)}"
