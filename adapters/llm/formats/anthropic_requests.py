"""Reads and writes the requests of Anthropic's Messages API."""

import json
import re

from adapters.llm.formats import format as f
from adapters.llm.formats.format import Json, Untranslatable
from domain.llm.messages import (
    Document,
    Image,
    Message,
    Part,
    Request,
    TextPart,
    Thought,
    Tool,
    ToolCall,
    ToolResult,
    is_blank,
)

# The fields of a request that are translated.
_TRANSLATED_FIELDS = (
    "model",
    "messages",
    "system",
    "stream",
    "tools",
    "tool_choice",
    "max_tokens",
    "temperature",
    "top_p",
    "stop_sequences",
    "output_config",
)
# The fields that only tune cost, speed or reasoning, and are dropped in translation.
HINTS = (
    "metadata",
    "thinking",
    "context_management",
    "cache_control",
    "service_tier",
    "speed",
    "diagnostics",
)
THOUGHT_BLOCKS = ("thinking", "redacted_thinking")
# Claude Code puts this line in its system prompt, for Anthropic alone. It differs in each call.
_BILLING_LINE = "x-anthropic-billing-header:"


def read_request(body: Json) -> Request:
    """Reads an agent's request into the neutral form."""
    f.refuse_unknown_fields(body, _TRANSLATED_FIELDS)
    choice = body.get("tool_choice") or {}
    answer_format = (body.get("output_config") or {}).get("format")
    system = body.get("system") or []
    if isinstance(system, list):
        system = [block for block in system if not block.get("text", "").startswith(_BILLING_LINE)]
    turns = [{"role": "system", "content": system}, *body["messages"]]
    return Request(
        messages=tuple(
            Message(role=turn["role"], parts=_read_blocks(turn["content"])) for turn in turns
        ),
        tools=tuple(map(_read_tool, body.get("tools") or ())),
        tool_choice="required" if choice.get("type") in ("any", "tool") else choice.get("type"),
        required_tool=choice.get("name"),
        one_call_at_a_time=bool(choice.get("disable_parallel_tool_use")),
        max_output=body.get("max_tokens"),
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        stop=body.get("stop_sequences") or (),
        answer_schema=answer_format["schema"] if answer_format else answer_format,
    )


def _read_tool(tool: Json) -> Tool:
    if (tool.get("type") or "custom") != "custom":
        raise Untranslatable(f"The tool type `{tool['type']}`")
    return Tool(parameters=tool["input_schema"], **f.without_none(**tool))


def _read_blocks(content: str | list[Json]) -> tuple[Part, ...]:
    if isinstance(content, str):
        return (TextPart(text=content),)
    return tuple(_read_block(block) for block in content if block["type"] not in THOUGHT_BLOCKS)


def _read_block(block: Json) -> Part:
    match block:
        case {"type": "text", "text": text}:
            return TextPart(text=text)
        case {"type": "document", "source": {"type": "text", "data": text}}:
            return TextPart(text=text)
        case {"type": "image", "source": {"type": "base64", "media_type": media, "data": data}}:
            return Image(url=f"data:{media};base64,{data}")
        case {"type": "document", "source": {"type": "base64", "media_type": media, "data": data}}:
            return Document(url=f"data:{media};base64,{data}")
        case {"type": "image", "source": {"type": "url", "url": url}}:
            return Image(url=url)
        case {"type": "tool_use"}:
            return read_call(block)
        case {"type": "tool_result"}:
            result = {"call_id": block["tool_use_id"], "failed": bool(block.get("is_error"))}
            content = _read_blocks(block.get("content") or [])
            return ToolResult.model_validate(result | {"content": content})
        case {"type": "tool_reference", "tool_name": name}:  # deferred tools are all sent at once
            return TextPart(text=f"The tool {name} is ready to be called.")
    raise Untranslatable(f"This `{block['type']}` content")


def read_call(block: Json) -> ToolCall:
    """Reads a `tool_use` block."""
    arguments = json.dumps(block.get("input") or {})
    return ToolCall(id=block["id"], name=block["name"], arguments=arguments)


def write_request(request: Request) -> Json:
    """Writes a neutral request for a provider."""
    system, turns = request.system_and_turns()
    if request.answer_schema == {}:
        raise Untranslatable("The format `json_object`, without a schema,")
    messages = [_write_turn(turn) for turn in turns]
    if request.tools or system or len(turns) > 1:  # a lone message is not likely to be sent again
        _mark_for_cache(messages)
    tools = [
        {"name": tool.name, "description": tool.description, "input_schema": tool.parameters}
        for tool in request.tools
    ]
    output_config = None
    if request.answer_schema:
        output_config = {"format": {"type": "json_schema", "schema": request.answer_schema}}
    return f.without_none(
        system=system or None,
        messages=messages,
        tools=tools or None,
        tool_choice=_write_tool_choice(request) if tools else None,
        temperature=request.temperature,
        top_p=request.top_p,
        stop_sequences=list(request.stop) or None,
        output_config=output_config,
    )


def _write_turn(turn: Message) -> Json:
    """Writes a message with its tool results first, and without another API's reasoning."""
    results_first = sorted(turn.parts, key=lambda part: not isinstance(part, ToolResult))
    blocks = [
        write_block(part)
        for part in results_first
        if not isinstance(part, Thought) or part.api == "anthropic"
    ]
    return {"role": turn.role, "content": blocks}


def _write_tool_choice(request: Request) -> Json | None:
    """Writes `tool_choice`, or returns None if the request leaves all to the model."""
    choice: Json
    if request.required_tool:
        choice = {"type": "tool"}
    elif request.tool_choice == "required":
        choice = {"type": "any"}
    elif request.tool_choice or request.one_call_at_a_time:
        choice = {"type": request.tool_choice or "auto"}
    else:
        return None
    if request.required_tool is not None:
        choice["name"] = request.required_tool
    if request.one_call_at_a_time and choice["type"] != "none":
        choice["disable_parallel_tool_use"] = True
    return choice


def _mark_for_cache(messages: list[Json]) -> None:
    """Marks where this request ends and where the last request did. The other APIs cache unasked.

    Anthropic looks back only 20 blocks from a mark, which many parallel tool calls can pass.
    """
    user_messages = [message for message in messages if message["role"] == "user"]
    for message in user_messages[-2:]:
        message["content"][-1]["cache_control"] = {"type": "ephemeral"}


def write_block(part: Part) -> Json:
    """Writes a part of a message as a content block."""
    match part:
        case TextPart():
            return {"type": "text", "text": part.text}
        case Thought():
            return part.data
        case ToolCall():
            arguments = part.parsed()
            given = {"unreadable_arguments": part.arguments} if arguments is None else arguments
            return {"type": "tool_use", "id": _safe_id(part.id), "name": part.name, "input": given}
        case ToolResult():
            content = [write_block(inner) for inner in part.content if not is_blank(inner)]
            return {
                "type": "tool_result",
                "tool_use_id": _safe_id(part.call_id),
                "content": content,
                "is_error": part.failed,
            }
    source = {"type": "url", "url": part.url}
    if inline := re.match(r"data:([^;,]+)[^,]*;base64,", part.url):
        source = {"type": "base64", "media_type": inline[1], "data": part.url[inline.end() :]}
    return {"type": part.kind, "source": source}


def _safe_id(call_id: str) -> str:
    """Replaces the characters that Anthropic refuses in a tool call's id."""
    return re.sub(r"[^A-Za-z0-9_-]", "_", call_id)
