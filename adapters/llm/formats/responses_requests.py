"""Reads and writes the requests of OpenAI's Responses API."""

from adapters.llm.formats import format as f
from adapters.llm.formats import responses_tools
from adapters.llm.formats.format import Json, Untranslatable
from domain.llm.messages import (
    Content,
    Document,
    Image,
    Message,
    Request,
    TextPart,
    Thought,
    ToolCall,
    ToolResult,
    text_message,
)

# The fields of a request that are translated.
_TRANSLATED_FIELDS = (
    "model",
    "input",
    "instructions",
    "stream",
    "tools",
    "tool_choice",
    "parallel_tool_calls",
    "max_output_tokens",
    "temperature",
    "top_p",
    "text",
)
# The fields that only tune cost, speed or reasoning, and are dropped in translation.
HINTS = (
    "user",
    "metadata",
    "client_metadata",
    "store",
    "service_tier",
    "safety_identifier",
    "reasoning",
    "include",
    "prompt_cache_key",
    "prompt_cache_options",
    "prompt_cache_retention",
    "stream_options",
)
# The fields that cannot be translated, and are accepted only with these values.
_DEFAULTS = {"background": False, "truncation": "disabled", "top_logprobs": 0}


def read_request(body: Json) -> Request:
    """Reads an agent's request into the neutral form."""
    f.refuse_unknown_fields(body, _TRANSLATED_FIELDS, _DEFAULTS)
    items = body["input"]
    if isinstance(items, str):
        items = [{"role": "user", "content": items}]
    choice = body.get("tool_choice")
    text_format = (body.get("text") or {}).get("format") or {}
    if isinstance(choice, dict) and "name" not in choice:
        raise Untranslatable(f"The `tool_choice` of type `{choice['type']}`")
    system = text_message("system", body.get("instructions") or "")
    messages = (system, *filter(None, map(_read_item, items)))
    tools = responses_tools.declared(body)
    is_plain_text = text_format.get("type", "text") == "text"
    return Request(
        messages=messages,
        tools=tuple(responses_tools.as_function(name, tool) for name, tool in tools.items()),
        tool_choice="required" if isinstance(choice, dict) else choice,
        required_tool=responses_tools.flat_name(choice) if isinstance(choice, dict) else None,
        one_call_at_a_time=body.get("parallel_tool_calls") is False,
        max_output=body.get("max_output_tokens"),
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        answer_schema=None if is_plain_text else text_format.get("schema", {}),
    )


def _read_item(item: Json) -> Message | None:
    """Reads an input item, or returns None for an item that is no part of the conversation."""
    match item.get("type") or "message":
        case "message":
            role = item["role"].replace("developer", "system")
            return Message(role=role, parts=read_content(item["content"]))
        case "function_call" | "custom_tool_call" | "tool_search_call":
            return Message(role="assistant", parts=(responses_tools.read_call(item),))
        case "function_call_output" | "custom_tool_call_output":
            content = read_content(item["output"])
        case "tool_search_output":
            names = ", ".join(responses_tools.declared({"tools": item["tools"]}))
            content = (TextPart(text=f"Ready to be called: {names}"),)
        case "reasoning" | "additional_tools":
            return None
        case other:
            raise Untranslatable(f"The input item `{other}`")
    return Message(role="user", parts=(ToolResult(call_id=item["call_id"], content=content),))


def read_content(content: str | list[Json]) -> tuple[Content, ...]:
    """Reads the content of a message or of a tool's output."""
    if isinstance(content, str):
        return (TextPart(text=content),)
    return tuple(map(_read_part, content))


def _read_part(part: Json) -> Content:
    match part:
        case {"type": "input_text" | "output_text", "text": text}:
            return TextPart(text=text)
        case {"type": "refusal", "refusal": text}:
            return TextPart(text=text)
        case {"type": "input_image", "image_url": str(url)}:
            return Image(url=url)
        case {"type": "input_file", "file_data": str(data)}:
            return Document(url=data, **f.without_none(name=part.get("filename")))
    raise Untranslatable(f"This `{part['type']}` content")


def write_request(request: Request) -> Json:
    """Writes a neutral request for a provider."""
    if request.stop:
        raise Untranslatable("A stop sequence (`stop`, `stop_sequences`)")
    system, turns = request.system_and_turns()
    tools = [{"type": "function", **tool.model_dump()} for tool in request.tools]
    choice: Json | str | None = request.tool_choice
    if request.required_tool:
        choice = {"type": "function", "name": request.required_tool}
    return f.without_none(
        instructions=system or None,
        input=[item for turn in turns for item in _write_items(turn)],
        tools=tools or None,
        tool_choice=choice if tools else None,
        parallel_tool_calls=False if tools and request.one_call_at_a_time else None,
        temperature=request.temperature,
        top_p=request.top_p,
        text=_write_text_format(request.answer_schema),
        store=False,
    )


def _write_text_format(schema: Json | None) -> Json | None:
    if schema is None:
        return None
    if not schema:
        return {"format": {"type": "json_object"}}
    return {"format": {"type": "json_schema", "name": "answer", "schema": schema, "strict": False}}


def _write_items(turn: Message) -> list[Json]:
    """Writes a turn as input items. A user's tool results come first."""
    if turn.role == "assistant":
        return _write_answer(turn)
    items: list[Json] = []
    for result in turn.results:
        only_text = all(isinstance(part, TextPart) for part in result.content)
        output = result.text if only_text else [*map(_write_part, result.content)]
        items.append({"type": "function_call_output", "call_id": result.call_id, "output": output})
    if content := [_write_part(part) for part in turn.parts if isinstance(part, Content)]:
        items.append({"type": "message", "role": turn.role, "content": content})
    return items


def _write_answer(turn: Message) -> list[Json]:
    """Writes an earlier answer's items in their order.

    An item's id ties it to the reasoning before it, so ids are sent only with that reasoning.
    """
    items: list[Json] = []
    has_reasoning = False
    for part in turn.parts:
        if isinstance(part, Thought) and part.api == "responses":
            items.append(part.data)
            has_reasoning = True
        elif isinstance(part, TextPart | ToolCall):
            fields = dict(part.provider_fields or {})
            if not has_reasoning:
                fields.pop("id", None)
            items.append(_write_item(part, has_id="id" in fields) | fields)
    return items


def _write_item(part: TextPart | ToolCall, has_id: bool) -> Json:
    """Writes a part of an answer. A message with an id gets the full form of an output item."""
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
            "content": [output_text(part.text)],
        }
    return {"type": "message", "role": "assistant", "content": part.text}


def _write_part(part: Content) -> Json:
    if isinstance(part, Document):
        return {"type": "input_file", "file_data": part.url, "filename": part.name}
    if isinstance(part, Image):
        return {"type": "input_image", "image_url": part.url, "detail": "auto"}
    return {"type": "input_text", "text": part.text}


def output_text(text: str) -> Json:
    """Returns the content part that holds the text of an answer."""
    return {"type": "output_text", "text": text, "annotations": []}
