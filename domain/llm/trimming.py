"""Keeps a long conversation inside a model's context, with no model call: the oldest detail goes first."""

import json
from collections.abc import Sequence
from itertools import accumulate

from domain.llm.messages import Message, Part, TextPart, Thought, ToolCall, ToolResult, text_message
from domain.text import clip

_STUB = 200  # characters that are left of an old tool call or result

Round = list[Message]  # one message, and the results of its tool calls


def fit(messages: Sequence[Message], room: int) -> list[Message]:
    """Trim a conversation to `room` bytes.

    What people said is kept longest, and no call is parted from its result.
    """
    rounds: list[Round] = []
    for message in messages:
        if message.results:
            rounds[-1].append(message)
        else:
            rounds.append([message])
    stubs = [
        [_shrunk(one, _STUB) for one in round_] if round_[0].calls else round_ for round_ in rounds
    ]
    dropped, shortened = _trim_points(rounds, stubs, room - _size([_gap_note(len(rounds))]))

    kept = [round_ for round_ in rounds[:dropped] if round_[0].role != "assistant"]
    if dropped > len(kept):
        kept.append([_gap_note(dropped - len(kept))])
    fitted = [
        message
        for round_ in kept + stubs[dropped:shortened] + rounds[shortened:]
        for message in round_
    ]

    limit = room
    while _size(fitted) > room and limit > _STUB:
        limit = limit * 3 // 4
        fitted = [_shrunk(message, limit) for message in fitted]
    if _size(fitted) > room:  # reasoning cannot be shortened, only left out
        fitted = [
            one.but(parts=tuple(part for part in one.parts if not isinstance(part, Thought)))
            for one in fitted
        ]
    return fitted


def _trim_points(rounds: Sequence[Round], stubs: Sequence[Round], room: int) -> tuple[int, int]:
    """Return before which round the model's rounds are dropped, and before which they are stubs.

    This replays the conversation's growth, and frees half the room each time that it overflows.
    Between two such trims a request only grows at its end, so the provider's cache stays warm.
    """

    def running_total(some: Sequence[Round], of_model: bool) -> list[int]:
        return [
            0,
            *accumulate(
                _size(one) if (one[0].role == "assistant") == of_model else 0 for one in some
            ),
        ]

    people, whole, short = (
        running_total(rounds, False),
        running_total(rounds, True),
        running_total(stubs, True),
    )
    dropped = shortened = 0
    for end in range(1, len(rounds) + 1):
        allowed = room - people[end]
        if short[shortened] - short[dropped] + whole[end] - whole[shortened] <= allowed:
            continue
        while shortened < end - 1 and whole[end] - whole[shortened] > allowed // 3:
            shortened += 1
        left_for_stubs = max(allowed // 2 - (whole[end] - whole[shortened]), 0)
        while short[shortened] - short[dropped] > left_for_stubs:
            dropped += 1
    return dropped, shortened


def _gap_note(count: int) -> Message:
    return text_message("user", f"[{count} of your earlier steps are left out here.]")


def _shrunk(message: Message, limit: int) -> Message:
    """Cut each text to `limit`. A thought that is bound to the uncut conversation goes too."""

    def shrink(part: Part) -> Part:
        match part:
            case TextPart():
                return part.but(text=clip(part.text, limit))
            case ToolResult():
                return part.but(content=(TextPart(text=clip(part.text, limit)),))
            case ToolCall() if len(part.arguments) > limit:
                given = (part.parsed() or {}).items()
                return part.but(
                    arguments=json.dumps({name: clip(str(value), limit) for name, value in given})
                )
        return part

    parts = (
        shrink(part) for part in message.parts if not (isinstance(part, Thought) and part.binding)
    )
    return message.but(parts=tuple(parts))


def size_of(value: object) -> int:
    return len(json.dumps(value))


def _size(messages: Sequence[Message]) -> int:
    return sum(size_of(message.model_dump()) for message in messages)
