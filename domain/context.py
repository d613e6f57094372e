"""Keeps a long conversation inside a model's context, with no model call: the oldest detail goes first."""

import json
from collections.abc import Sequence

from domain.dialogue import Message, Part, Thought, ToolCall, ToolResult, Words, said
from domain.text import clip

# The cut moves in strides, so that the start of the request stays the same and the provider's cache stays warm.
_STRIDE = 8
_STUB = 200


def fit(messages: Sequence[Message], room: int) -> list[Message]:
    """`room` is in bytes. What people said is kept longest, and no call is parted from its result."""
    steps: list[list[Message]] = []
    for message in messages:
        if message.results:
            steps[-1].append(message)
        else:
            steps.append([message])
    whole, brief = (
        [_size(step) for step in steps],
        [[_shrunk(one, _STUB) for one in step] if step[0].calls else step for step in steps],
    )
    short = [_size(step) for step in brief]
    cuts = [*range(0, len(steps) - 1, _STRIDE), len(steps) - 1]

    for cut in cuts:
        if sum(short[:cut]) + sum(whole[cut:]) <= room:
            return _flat(brief[:cut] + steps[cut:])
    for cut in cuts:
        kept = [step for step in brief[:cut] if step[0].role != "assistant"]
        gap = [[said("user", f"[{cut - len(kept)} of your earlier steps are left out here.]")]]
        shorter = _flat(kept + gap * (cut > len(kept)) + brief[cut:-1] + steps[-1:])
        if _size(shorter) <= room:
            return shorter
    limit = room
    while _size(shorter) > room and limit > _STUB:
        limit = limit * 3 // 4
        shorter = [_shrunk(message, limit) for message in shorter]
    return shorter


def _shrunk(message: Message, limit: int) -> Message:
    def shrink(part: Part) -> Part:
        match part:
            case Words():
                return Words(text=clip(part.text, limit))
            case ToolResult():
                return part.but(content=(Words(text=clip(part.text, limit)),))
            case ToolCall() if len(part.arguments) > limit:
                given = (part.parsed() or {}).items()
                return part.but(arguments=json.dumps({name: clip(str(value), limit) for name, value in given}))
        return part

    return message.but(parts=tuple(shrink(part) for part in message.parts if not isinstance(part, Thought)))


def size_of(value: object) -> int:
    return len(json.dumps(value))


def _size(messages: Sequence[Message]) -> int:
    return sum(size_of(message.model_dump()) for message in messages)


def _flat(steps: Sequence[Sequence[Message]]) -> list[Message]:
    return [message for step in steps for message in step]
