"""OpenAI's Responses API."""

import json
import time
from typing import Any

from adapters.llm.formats import format as f
from adapters.llm.formats import responses_tools as toolbox
from adapters.llm.formats.format import Json, NotCarried, Piece
from domain.llm.messages import (
    Content,
    Document,
    Image,
    Message,
    Request,
    Stop,
    TextPart,
    Thought,
    ToolCall,
    ToolResult,
    text_message,
)
from domain.llm.usage import Tokens

_READ = (
    *("model", "input", "instructions", "stream", "tools", "tool_choice", "parallel_tool_calls"),
    *("max_output_tokens", "temperature", "top_p", "text"),
)
_HINTS = (
    *(
        "user",
        "metadata",
        "client_metadata",
        "store",
        "service_tier",
        "safety_identifier",
        "reasoning",
        "include",
    ),
    *("prompt_cache_key", "prompt_cache_options", "prompt_cache_retention", "stream_options"),
)
_DEFAULTS = {"background": False, "truncation": "disabled", "top_logprobs": 0}
_CUT_SHORT: dict[Stop, str] = {"length": "max_output_tokens", "refusal": "content_filter"}


def read_request(body: Json) -> Request:
    f.refuse_the_rest(body, _READ, _DEFAULTS)
    items = (
        [{"role": "user", "content": body["input"]}]
        if isinstance(body["input"], str)
        else body["input"]
    )
    choice, shape = body.get("tool_choice"), (body.get("text") or {}).get("format") or {}
    if isinstance(choice, dict) and "name" not in choice:
        raise NotCarried(f"The `tool_choice` of type `{choice['type']}`")
    return Request(
        messages=(
            text_message("system", body.get("instructions") or ""),
            *filter(None, map(_read_item, items)),
        ),
        tools=tuple(
            toolbox.as_function(name, tool) for name, tool in toolbox.declared(body).items()
        ),
        tool_choice="required" if isinstance(choice, dict) else choice,
        required_tool=toolbox.flat_name(choice) if isinstance(choice, dict) else None,
        one_call_at_a_time=body.get("parallel_tool_calls") is False,
        max_output=body.get("max_output_tokens"),
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        answer_schema=None if shape.get("type", "text") == "text" else shape.get("schema", {}),
    )


def _read_item(item: Json) -> Message | None:
    match item.get("type") or "message":
        case "message":
            return Message(
                role=item["role"].replace("developer", "system"),
                parts=_read_content(item["content"]),
            )
        case "function_call" | "custom_tool_call" | "tool_search_call":
            return Message(role="assistant", parts=(toolbox.read_call(item),))
        case "function_call_output" | "custom_tool_call_output":
            content = _read_content(item["output"])
        case "tool_search_output":
            content = (
                TextPart(
                    text=f"Ready to be called: {', '.join(toolbox.declared({'tools': item['tools']}))}"
                ),
            )
        case "reasoning" | "additional_tools":
            return None
        case other:
            raise NotCarried(f"The input item `{other}`")
    return Message(role="user", parts=(ToolResult(call_id=item["call_id"], content=content),))


def _read_content(content: str | list[Json]) -> tuple[Content, ...]:
    return (
        (TextPart(text=content),) if isinstance(content, str) else tuple(map(_read_part, content))
    )


def _read_part(part: Json) -> Content:
    match part:
        case {"type": "input_text" | "output_text", "text": text} | {
            "type": "refusal",
            "refusal": text,
        }:
            return TextPart(text=text)
        case {"type": "input_image", "image_url": str(url)}:
            return Image(url=url)
        case {"type": "input_file", "file_data": str(data)}:
            return Document(url=data, **f.without_none(name=part.get("filename")))
    raise NotCarried(f"This `{part['type']}` content")


def write_request(request: Request) -> Json:
    if request.stop:
        raise NotCarried("A stop sequence (`stop`, `stop_sequences`)")
    system, turns = request.system_and_turns()
    tools = [{"type": "function", **tool.model_dump()} for tool in request.tools]
    named = request.required_tool and {"type": "function", "name": request.required_tool}
    schema = request.answer_schema
    shape = (
        {"type": "json_schema", "name": "answer", "schema": schema, "strict": False}
        if schema
        else {"type": "json_object"}
    )
    return f.without_none(
        instructions=system or None,
        input=[item for turn in turns for item in _write_items(turn)],
        tools=tools or None,
        tool_choice=(named or request.tool_choice) if tools else None,
        parallel_tool_calls=False if tools and request.one_call_at_a_time else None,
        temperature=request.temperature,
        top_p=request.top_p,
        text=None if schema is None else {"format": shape},
        store=False,
    )


def _write_items(turn: Message) -> list[Json]:
    if turn.role == "assistant":
        return _write_answer(turn)
    items: list[Json] = []
    for result in turn.results:
        only_text = all(isinstance(part, TextPart) for part in result.content)
        output = result.text if only_text else [*map(_write_part, result.content)]
        items.append({"type": "function_call_output", "call_id": result.call_id, "output": output})
    if own := [_write_part(part) for part in turn.parts if isinstance(part, Content)]:
        items.append({"type": "message", "role": turn.role, "content": own})
    return items


def _write_answer(turn: Message) -> list[Json]:
    """Write an earlier answer's items in their order.

    An item's id ties it to the reasoning before it, so ids are sent only with that reasoning.
    """
    items: list[Json] = []
    has_reasoning = False
    for part in turn.parts:
        if isinstance(part, Thought) and part.api == "responses":
            items.append(part.data)
            has_reasoning = True
        elif isinstance(part, TextPart | ToolCall):
            own = {
                name: value
                for name, value in (part.provider_fields or {}).items()
                if has_reasoning or name != "id"
            }
            items.append(_write_item(part, has_id="id" in own) | own)
    return items


def _write_item(part: TextPart | ToolCall, has_id: bool) -> Json:
    if isinstance(part, ToolCall):
        return {
            "type": "function_call",
            "call_id": part.id,
            "name": part.name,
            "arguments": part.arguments,
        }
    if has_id:
        return {
            "type": "message",
            "role": "assistant",
            "status": "completed",
            "content": [_text_part(part.text)],
        }
    return {"type": "message", "role": "assistant", "content": part.text}


def _write_part(part: Content) -> Json:
    if isinstance(part, Document):
        return {"type": "input_file", "file_data": part.url, "filename": part.name}
    if isinstance(part, Image):
        return {"type": "input_image", "image_url": part.url, "detail": "auto"}
    return {"type": "input_text", "text": part.text}


class Reader(f.Reader):
    def __init__(self) -> None:
        super().__init__()
        self._streamed_text = self._called = self._any_item = False

    def whole(self, answer: Json) -> list[Piece]:
        self.written = len(json.dumps(answer["output"]))
        return self._end(answer)

    def event(self, data: Json) -> list[Piece]:
        self.written += len(delta) if isinstance(delta := data.get("delta"), str) else 0
        match data.get("type"):
            case "response.created":
                self.model = data["response"].get("model")
            case "response.output_text.delta" | "response.refusal.delta":
                self._streamed_text = True
                return [TextPart(text=data["delta"])]
            case "response.output_item.done":
                return self._item(data["item"])
            case "response.completed" | "response.incomplete" | "response.failed":
                return self._end(data["response"])
            case "error":
                self.failed(data.get("error") or data)
        return []

    def _item(self, item: Json) -> list[Piece]:
        self._any_item = True
        own = f.without_none(id=item.get("id"), phase=item.get("phase"))
        if item["type"] == "function_call":
            self._called = True
            return [toolbox.read_call(item).but(provider_fields=own)]
        # With neither field, the item is only a reference to something that was not stored.
        if item["type"] == "reasoning" and (item.get("encrypted_content") or item.get("content")):
            return [Thought(api="responses", data=f.without_none(**item))]
        if item["type"] != "message":
            return []
        streamed, self._streamed_text = self._streamed_text, False
        unread = () if streamed else _read_content(item["content"])
        return [
            TextPart(
                text="".join(part.text for part in unread if isinstance(part, TextPart)),
                provider_fields=own,
            )
        ]

    def _end(self, response: Json) -> list[Piece]:
        self.model = response.get("model") or self.model
        if usage := response.get("usage"):
            self.tokens = f.openai_tokens(usage, "input_tokens", "output_tokens")
        if error := response.get("error"):
            self.failed(error)
        pieces = (
            []
            if self._any_item
            else [piece for item in response.get("output") or () for piece in self._item(item)]
        )
        reason = (response.get("incomplete_details") or {}).get("reason")
        self.stop = next(
            (stop for stop, name in _CUT_SHORT.items() if name == reason),
            "tools" if self._called else "end",
        )
        return pieces


class Writer(f.Writer):
    def __init__(self, asked: Json, model: str) -> None:
        super().__init__(asked, model)
        self._id, self._created, self._sequence = f.new_id("resp_"), int(time.time()), 0
        self._items: list[Json] = []
        self._text: list[str] = []
        self._text_fields: Json = {}

    def whole(self, pieces: list[Piece], stop: Stop, tokens: Tokens) -> Json:
        for piece in pieces:
            self.piece(piece)
        self._end_text()
        usage = {
            "input_tokens": tokens.input,
            "output_tokens": tokens.output,
            "total_tokens": tokens.input + tokens.output,
            "input_tokens_details": {
                "cached_tokens": tokens.cached,
                "cache_write_tokens": tokens.cache_written,
            },
            "output_tokens_details": {"reasoning_tokens": 0},
        }
        if stop in _CUT_SHORT:
            return self._response(
                "incomplete", usage=usage, incomplete_details={"reason": _CUT_SHORT[stop]}
            )
        return self._response("completed", usage=usage)

    def begin(self) -> bytes:
        response = self._response("in_progress")
        return self._event("created", response=response) + self._event(
            "in_progress", response=response
        )

    def piece(self, piece: Piece) -> bytes:
        if isinstance(piece, ToolCall):
            own = piece.provider_fields or {}
            return self._end_text() + self._call(
                toolbox.write_call(piece, toolbox.declared(self.asked)) | own
            )
        if isinstance(piece, Thought):
            return (
                self._end_text()
                + self._output("output_item.added", item=piece.data)
                + self._done(piece.data)
            )
        events = b""
        if not self._text:
            self._text_fields = {"id": f.new_id("msg_")} | (piece.provider_fields or {})
            events = self._output("output_item.added", item=self._message("in_progress", []))
            events += self._in_text("content_part.added", part=_text_part(""))
        self._text.append(piece.text)
        return events + self._in_text("output_text.delta", delta=piece.text, logprobs=[])

    def end(self, stop: Stop, tokens: Tokens) -> bytes:
        events, response = self._end_text(), self.whole([], stop, tokens)
        return events + self._event(response["status"], response=response)

    def broken(self, message: str) -> bytes:
        return self._failed("server_error", message)

    def too_long(self, message: str) -> bytes:
        return self._failed(f.TOO_LONG, message)

    def _failed(self, code: str, message: str) -> bytes:
        """The official client raises on the first event, and Codex reads the second."""
        error = {"code": code, "message": message}
        plain = f.sse(
            {
                "type": "error",
                **error,
                "param": None,
                "error": error,
                "sequence_number": self._sequence,
            }
        )
        return plain + self._event("failed", response=self._response("failed", error=error))

    def still_working(self) -> bytes:
        return self._event("in_progress", response=self._response("in_progress", output=[]))

    def _call(self, item: Json) -> bytes:
        field, event = (
            ("input", "custom_tool_call_input")
            if "input" in item
            else ("arguments", "function_call_arguments")
        )
        if not isinstance(item[field], str):
            return self._output("output_item.added", item=item) + self._done(item)
        events = self._output("output_item.added", item=item | {field: "", "status": "in_progress"})
        events += self._output(f"{event}.delta", item_id=item["id"], delta=item[field])
        return (
            events
            + self._output(f"{event}.done", item_id=item["id"], **{field: item[field]})
            + self._done(item)
        )

    def _end_text(self) -> bytes:
        if not self._text:
            return b""
        part, self._text = _text_part("".join(self._text)), []
        events = self._in_text("output_text.done", text=part["text"], logprobs=[])
        return (
            events
            + self._in_text("content_part.done", part=part)
            + self._done(self._message("completed", [part]))
        )

    def _done(self, item: Json) -> bytes:
        event = self._output("output_item.done", item=item)
        self._items.append(item)
        return event

    def _message(self, status: str, content: list[Json]) -> Json:
        return {
            **self._text_fields,
            "type": "message",
            "role": "assistant",
            "status": status,
            "content": content,
        }

    def _response(self, status: str, **fields: Any) -> Json:
        head = {
            "id": self._id,
            "object": "response",
            "created_at": self._created,
            "model": self.model,
            "status": status,
        }
        echo = {"tools": [], "tool_choice": "auto", "parallel_tool_calls": True}
        return {
            **head,
            **echo,
            "output": self._items,
            "error": None,
            "incomplete_details": None,
            **fields,
        }

    def _in_text(self, name: str, **fields: Any) -> bytes:
        return self._output(name, item_id=self._text_fields["id"], content_index=0, **fields)

    def _output(self, name: str, **fields: Any) -> bytes:
        return self._event(name, output_index=len(self._items), **fields)

    def _event(self, name: str, **fields: Any) -> bytes:
        self._sequence += 1
        return f.sse({"type": f"response.{name}", "sequence_number": self._sequence - 1, **fields})


def _text_part(text: str) -> Json:
    return {"type": "output_text", "text": text, "annotations": []}


FORMAT = f.Format(
    "/responses",
    ("max_output_tokens",),
    _HINTS,
    read_request,
    write_request,
    Reader,
    Writer,
    f.openai_error,
)
