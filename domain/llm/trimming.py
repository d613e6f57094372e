"""Trims a long conversation to a model's context with no model call, oldest detail first."""

import json
from collections.abc import Sequence
from itertools import accumulate

from domain.llm.messages import Message, Part, TextPart, Thought, ToolCall, ToolResult, text_message
from domain.text import clip

_STUB_LENGTH = 200  # characters that are left of an old tool call or result

Round = list[Message]  # one message, and the results of its tool calls


def fit(messages: Sequence[Message], room: int) -> list[Message]:
    """Trims a conversation to `room` bytes.

    The model's oldest rounds are dropped, and the next oldest are cut to stubs. What people said
    is kept longest, and no call is parted from its result.
    """
    rounds = _as_rounds(messages)
    stubs = [_stub(round_) for round_ in rounds]
    room_for_rounds = room - _size([_gap_note(len(rounds))])
    dropped, shortened = _trim_points(rounds, stubs, room_for_rounds)

    kept = [round_ for round_ in rounds[:dropped] if not _is_the_models(round_)]
    if dropped > len(kept):
        kept.append([_gap_note(dropped - len(kept))])
    kept += stubs[dropped:shortened]
    kept += rounds[shortened:]
    return _squeeze([message for round_ in kept for message in round_], room)


def _as_rounds(messages: Sequence[Message]) -> list[Round]:
    rounds: list[Round] = []
    for message in messages:
        if message.results:
            rounds[-1].append(message)
        else:
            rounds.append([message])
    return rounds


def _is_the_models(round_: Round) -> bool:
    return round_[0].role == "assistant"


def _stub(round_: Round) -> Round:
    """Cuts a round with tool calls to a stub. Any other round stays whole."""
    if not round_[0].calls:
        return round_
    return [_shrunk(message, _STUB_LENGTH) for message in round_]


def _squeeze(messages: list[Message], room: int) -> list[Message]:
    """Cuts every text shorter and shorter until the messages fit, as a last resort."""
    limit = room
    while _size(messages) > room and limit > _STUB_LENGTH:
        limit = limit * 3 // 4
        messages = [_shrunk(message, limit) for message in messages]
    if _size(messages) > room:  # reasoning cannot be shortened, only left out
        return [_without_thoughts(message) for message in messages]
    return messages


def _without_thoughts(message: Message) -> Message:
    parts = tuple(part for part in message.parts if not isinstance(part, Thought))
    return message.but(parts=parts)


def _trim_points(rounds: Sequence[Round], stubs: Sequence[Round], room: int) -> tuple[int, int]:
    """Returns before which round the model's rounds are dropped, and before which they are stubs.

    This replays the conversation's growth, and frees half the room each time that it overflows.
    Between two such trims a request only grows at its end, so the provider's cache stays warm.
    """

    people = _running_sizes(rounds, of_model=False)
    whole = _running_sizes(rounds, of_model=True)
    short = _running_sizes(stubs, of_model=True)
    dropped = 0
    shortened = 0
    for end in range(1, len(rounds) + 1):
        allowed = room - people[end]
        stubs_size = short[shortened] - short[dropped]
        whole_size = whole[end] - whole[shortened]
        if stubs_size + whole_size <= allowed:
            continue
        while shortened < end - 1 and whole_size > allowed // 3:
            shortened += 1
            whole_size = whole[end] - whole[shortened]
        left_for_stubs = max(allowed // 2 - whole_size, 0)
        while short[shortened] - short[dropped] > left_for_stubs:
            dropped += 1
    return dropped, shortened


def _running_sizes(rounds: Sequence[Round], of_model: bool) -> list[int]:
    """Returns at index n the size of the model's rounds, or of people's, among the first n."""
    sizes = (_size(round_) if _is_the_models(round_) == of_model else 0 for round_ in rounds)
    return list(accumulate(sizes, initial=0))


def _gap_note(count: int) -> Message:
    return text_message("user", f"[{count} of your earlier steps are left out here.]")


def _shrunk(message: Message, limit: int) -> Message:
    """Cuts each text to `limit`, and drops any thought that is bound to the uncut conversation."""

    def shrink(part: Part) -> Part:
        match part:
            case TextPart():
                return part.but(text=clip(part.text, limit))
            case ToolResult():
                return part.but(content=(TextPart(text=clip(part.text, limit)),))
            case ToolCall() if len(part.arguments) > limit:
                arguments = part.parsed() or {}
                clipped = {name: clip(str(value), limit) for name, value in arguments.items()}
                return part.but(arguments=json.dumps(clipped))
        return part

    parts = (
        shrink(part) for part in message.parts if not (isinstance(part, Thought) and part.binding)
    )
    return message.but(parts=tuple(parts))


def size_of(value: object) -> int:
    """Returns the size of a value as JSON, in bytes."""
    return len(json.dumps(value))


def _size(messages: Sequence[Message]) -> int:
    return sum(size_of(message.model_dump()) for message in messages)
