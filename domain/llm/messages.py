"""Defines the neutral form of a model call, which each wire format is translated to and from."""

import json
from typing import Annotated, Any, Literal

from pydantic import Field

from domain.values import Value

Api = Literal["chat", "responses", "anthropic"]
Stop = Literal["end", "tools", "length", "refusal"]


class TextPart(Value):
    """A block of text in a message."""

    kind: Literal["words"] = "words"
    text: str
    provider_fields: dict[str, Any] | None = None  # such as OpenAI's `phase`, which it wants back


class Image(Value):
    """An image in a message."""

    kind: Literal["image"] = "image"
    url: str  # or a data: URL


class Document(Value):
    """A file in a message, such as a PDF."""

    kind: Literal["document"] = "document"
    url: str  # always a data: URL
    name: str = "document.pdf"


Content = TextPart | Image | Document


class ToolCall(Value):
    """A model's request to run a tool."""

    kind: Literal["call"] = "call"
    id: str
    name: str
    arguments: str  # as the model wrote it, which is not always JSON
    signature: dict[str, Any] | None = None  # Gemini's, which it wants back
    provider_fields: dict[str, Any] | None = None  # such as the `id` of OpenAI's item

    def parsed(self) -> dict[str, Any] | None:
        """Returns the arguments, or None if they are not a JSON object."""
        try:
            value = json.loads(self.arguments or "{}")
        except (ValueError, RecursionError):
            return None
        return value if isinstance(value, dict) else None


class ToolResult(Value):
    """What a tool call gave, as the model gets it."""

    kind: Literal["result"] = "result"
    call_id: str
    content: tuple[Content, ...]
    failed: bool = False

    @property
    def text(self) -> str:
        return "\n".join(part.text for part in self.content if isinstance(part, TextPart))


class Binding(Value):
    """A fingerprint of all that came before a thought when the model had that thought."""

    digest: str
    thoughts_before: int


class Thought(Value):
    """A model's reasoning as its provider gave it, to be sent back unchanged and in its place."""

    kind: Literal["thought"] = "thought"
    api: Api
    data: dict[str, Any]
    binding: Binding | None = None  # only for a model that binds its thinking


Part = Annotated[Content | Thought | ToolCall | ToolResult, Field(discriminator="kind")]


class Tool(Value):
    """A tool as it is described to a model."""

    name: str
    description: str = ""
    parameters: dict[str, Any] = {"type": "object", "properties": {}}
    strict: bool = False


class Message(Value):
    """One message of a conversation."""

    role: Literal["system", "user", "assistant"]  # a tool's result is the user's
    parts: tuple[Part, ...]
    author: str | None = None  # of an answer: the provider and model that can read its private data
    tools: tuple[Tool, ...] = ()  # of a stored system message: the tools that go with it

    @property
    def text(self) -> str:
        return "\n\n".join(part.text for part in self.parts if isinstance(part, TextPart))

    @property
    def calls(self) -> list[ToolCall]:
        return [part for part in self.parts if isinstance(part, ToolCall)]

    @property
    def results(self) -> list[ToolResult]:
        return [part for part in self.parts if isinstance(part, ToolResult)]


class Request(Value):
    """What a model is asked, apart from the model's name."""

    messages: tuple[Message, ...]
    tools: tuple[Tool, ...] = ()
    tool_choice: Literal["auto", "none", "required"] | None = None
    required_tool: str | None = None
    one_call_at_a_time: bool = False
    max_output: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    stop: tuple[str, ...] = ()
    answer_schema: dict[str, Any] | None = None  # empty: any JSON object

    def system_and_turns(self) -> tuple[str, list[Message]]:
        """Returns one system text, and then messages that alternate between user and assistant.

        The strictest providers take nothing else. A later system message becomes the user's.
        """
        system: list[str] = []
        turns: list[Message] = []
        for message in self.messages:
            parts = tuple(part for part in message.parts if not is_blank(part))
            role = "assistant" if message.role == "assistant" else "user"
            if message.role == "system" and not turns:
                system.append(message.text)
            elif turns and turns[-1].role == role:
                turns[-1] = turns[-1].but(parts=turns[-1].parts + parts)
            elif parts:
                turns.append(Message(role=role, parts=parts))
        return "\n\n".join(filter(None, system)), turns


def is_blank(part: Part) -> bool:
    """Tells whether a part is text with nothing but white space."""
    return isinstance(part, TextPart) and not part.text.strip()


def text_message(role: Literal["system", "user", "assistant"], text: str) -> Message:
    """Returns a message that holds only this text."""
    return Message(role=role, parts=(TextPart(text=text),))
