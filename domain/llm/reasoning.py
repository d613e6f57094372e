"""Decides which of a model's earlier reasoning goes back to it.

Reasoning, signatures and item ids are private: only the model that wrote them can read them.
Claude also binds each thinking block to all that came before it, and refuses a request in which
any of that has changed. So each such block records a digest of what preceded it.
"""

import hashlib
import json
from collections.abc import Collection, Iterator, Sequence

from domain.llm.messages import (
    Binding,
    Message,
    Part,
    Request,
    TextPart,
    Thought,
    ToolCall,
    is_blank,
    text_message,
)


def has_private(message: Message) -> bool:
    """Tells whether a message holds data that its model needs back and that no other can read."""
    return any(map(_is_private, message.parts))


def _is_private(part: Part) -> bool:
    if isinstance(part, ToolCall) and part.signature:
        return True
    if isinstance(part, TextPart | ToolCall):
        return "phase" in (part.provider_fields or {})
    return isinstance(part, Thought)


def without_private(message: Message) -> Message:
    """Returns the message as any model or agent may read it."""
    parts: list[Part] = []
    for part in message.parts:
        if isinstance(part, TextPart):
            parts.append(TextPart(text=part.text))
        elif isinstance(part, ToolCall):
            parts.append(part.but(signature=None, provider_fields=None))
        elif not isinstance(part, Thought):
            parts.append(part)
    return Message(role=message.role, parts=tuple(parts))


def sendable(request: Request, author: str | None, is_bound: bool) -> Request:
    """Returns the request without the private data that the model `author` would refuse.

    With no author, all private data is left out. `is_bound` says that the model binds its thinking.
    """
    messages = []
    for message in request.messages:
        if author and message.author == author:
            messages.append(_without_unfinished_thoughts(message))
        else:
            messages.append(without_private(message))
    system, turns = request.but(messages=tuple(messages)).system_and_turns()
    request = request.but(messages=(text_message("system", system), *turns))
    return _with_valid_thoughts(request) if is_bound else request


def bind(answer: Message, sent: Request) -> Message:
    """Records on each thought of an answer what came before it."""
    prefix = _Prefix(sent)
    for role, part in _flattened(sent.messages):
        prefix.add(role, part)
    parts: list[Part] = []
    for part in answer.parts:
        parts.append(part.but(binding=prefix.binding) if isinstance(part, Thought) else part)
        prefix.add(answer.role, part)
    return answer.but(parts=tuple(parts))


def _without_unfinished_thoughts(message: Message) -> Message:
    """Drops the thoughts that end an answer which was cut off. Providers refuse them."""
    parts = list(message.parts)
    while parts and (isinstance(parts[-1], Thought) or is_blank(parts[-1])):
        parts.pop()
    return message.but(parts=tuple(parts))


def _with_valid_thoughts(request: Request) -> Request:
    """Keeps the newest thought and those that were sent when it was made, or else none.

    Once they have all been dropped, the next thought counts none before it, so they never return.
    """
    thoughts = [part for _, part in _flattened(request.messages) if isinstance(part, Thought)]
    if not thoughts:
        return request
    newest = thoughts[-1]
    if newest.binding:
        valid_count = newest.binding.thoughts_before + 1
        candidate = _keep_only(request, thoughts[-valid_count:])
        prefix = _Prefix(candidate)
        for role, part in _flattened(candidate.messages):
            if part is newest and prefix.binding == newest.binding:
                return candidate
            prefix.add(role, part)
    return _keep_only(request, ())


def _keep_only(request: Request, thoughts: Collection[Thought]) -> Request:
    """Returns the request with only these thoughts."""
    kept = {id(thought) for thought in thoughts}

    def filtered(message: Message) -> Message:
        parts = (
            part for part in message.parts if not isinstance(part, Thought) or id(part) in kept
        )
        return message.but(parts=tuple(parts))

    return request.but(messages=tuple(map(filtered, request.messages)))


def _flattened(messages: Sequence[Message]) -> Iterator[tuple[str, Part]]:
    """Yields each part of the messages, with its message's role."""
    return ((message.role, part) for message in messages for part in message.parts)


class _Prefix:
    """A running digest of a request's tools and of its parts so far."""

    def __init__(self, request: Request) -> None:
        tools = [tool.model_dump() for tool in request.tools]
        self._hash = hashlib.sha256(json.dumps(tools).encode())
        self._thoughts = 0

    def add(self, role: str, part: Part) -> None:
        if is_blank(part):  # blank text is never sent
            return
        fields = part.model_dump(exclude={"binding"}, exclude_none=True)
        self._hash.update(json.dumps([role, fields]).encode())
        if isinstance(part, Thought):
            self._thoughts += 1

    @property
    def binding(self) -> Binding:
        return Binding(digest=self._hash.hexdigest(), thoughts_before=self._thoughts)
