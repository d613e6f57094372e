"""Reads and writes the requests of OpenAI's Chat Completions API."""

import json
from typing import Any

from adapters.llm.formats import format as f
from adapters.llm.formats.format import Json, Untranslatable
from domain.llm.messages import (
    Content,
    Document,
    Image,
    Message,
    Request,
    TextPart,
    Thought,
    Tool,
    ToolCall,
    ToolResult,
)

# The fields of a request that are translated.
_TRANSLATED_FIELDS = (
    "model",
    "messages",
    "stream",
    "stream_options",
    "tools",
    "tool_choice",
    "parallel_tool_calls",
    "stop",
    "max_tokens",
    "max_completion_tokens",
    "temperature",
    "top_p",
    "response_format",
)
# The fields that only tune cost, speed or reasoning, and are dropped in translation.
HINTS = (
    "user",
    "metadata",
    "store",
    "service_tier",
    "safety_identifier",
    "reasoning_effort",
    "reasoning",
    "verbosity",
    "prompt_cache_key",
    "prompt_cache_options",
    "prompt_cache_retention",
    "prediction",
    "usage",
)
# The fields that cannot be translated, and are accepted only with these values.
_DEFAULTS = {
    "n": 1,
    "frequency_penalty": 0,
    "presence_penalty": 0,
    "logprobs": False,
    "modalities": ["text"],
}


def read_request(body: Json) -> Request:
    """Reads an agent's request into the neutral form."""
    f.refuse_unknown_fields(body, _TRANSLATED_FIELDS, _DEFAULTS)
    tools = body.get("tools") or ()
    choice = body.get("tool_choice")
    stop = body.get("stop") or ()
    for tool in tools:
        _require_function(tool)
    if isinstance(choice, dict):
        _require_function(choice)
    return Request(
        messages=tuple(map(_read_message, body["messages"])),
        tools=tuple(Tool(**f.without_none(**tool["function"])) for tool in tools),
        tool_choice="required" if isinstance(choice, dict) else choice,
        required_tool=choice["function"]["name"] if isinstance(choice, dict) else None,
        one_call_at_a_time=body.get("parallel_tool_calls") is False,
        max_output=body.get("max_completion_tokens") or body.get("max_tokens"),
        temperature=body.get("temperature"),
        top_p=body.get("top_p"),
        stop=(stop,) if isinstance(stop, str) else stop,
        answer_schema=_read_answer_schema(body.get("response_format") or {}),
    )


def _require_function(tool: Json) -> None:
    if tool["type"] != "function":
        raise Untranslatable(f"The tool type `{tool['type']}`")


def _read_answer_schema(response_format: Json) -> Any:
    """Returns the schema that the answer must have: None for text, and empty for any JSON."""
    if response_format.get("type", "text") == "text":
        return None
    return response_format.get("json_schema", {}).get("schema", {})


def _read_message(message: Json) -> Message:
    role = message["role"]
    content = message.get("content") or ()
    parts: tuple[Content, ...]
    if isinstance(content, str):
        parts = (TextPart(text=content),)
    else:
        parts = tuple(map(_read_part, content))
    if role == "tool":
        result = ToolResult(call_id=message["tool_call_id"], content=parts)
        return Message(role="user", parts=(result,))
    if role == "function" or message.get("function_call") or message.get("audio"):
        raise Untranslatable("A message with `function_call` or `audio`")
    calls = map(read_call, message.get("tool_calls") or ())
    return Message(role="system" if role == "developer" else role, parts=(*parts, *calls))


def _read_part(part: Json) -> Content:
    match part:
        case {"type": "text", "text": text} | {"type": "refusal", "refusal": text}:
            return TextPart(text=text)
        case {"type": "image_url", "image_url": {"url": url}}:
            return Image(url=url)
        case {"type": "file", "file": {"file_data": data, **file}}:
            return Document(url=data, **f.without_none(name=file.get("filename")))
    raise Untranslatable(f"This `{part['type']}` content")


def read_call(call: Json) -> ToolCall:
    """Reads a tool call, and gives it an id if it has none."""
    arguments = call["function"].get("arguments") or "{}"
    if not isinstance(arguments, str):  # some local servers send an object
        arguments = json.dumps(arguments)
    return ToolCall(
        id=call.get("id") or f.new_id("call_"),
        name=call["function"]["name"],
        arguments=arguments,
        signature=call.get("extra_content"),
    )


def write_request(request: Request) -> Json:
    """Writes a neutral request for a provider."""
    system, turns = request.system_and_turns()
    messages: list[Json] = [{"role": "system", "content": system}] if system else []
    for turn in turns:
        if turn.role == "assistant":
            messages.append(write_assistant(turn))
        else:
            messages += _write_user(turn)
    tools = [_write_tool(tool) for tool in request.tools]
    choice: Json | str | None = request.tool_choice
    if request.required_tool:
        choice = {"type": "function", "function": {"name": request.required_tool}}
    return f.without_none(
        messages=messages,
        tools=tools or None,
        tool_choice=choice if tools else None,
        parallel_tool_calls=False if tools and request.one_call_at_a_time else None,
        temperature=request.temperature,
        top_p=request.top_p,
        stop=list(request.stop) or None,
        response_format=_write_response_format(request.answer_schema),
    )


def _write_tool(tool: Tool) -> Json:
    function = tool.model_dump(exclude=None if tool.strict else {"strict"})
    return {"type": "function", "function": function}


def _write_response_format(schema: Json | None) -> Json | None:
    if schema is None:
        return None
    if not schema:
        return {"type": "json_object"}
    return {"type": "json_schema", "json_schema": {"name": "answer", "schema": schema}}


def write_assistant(message: Message) -> Json:
    """Writes an assistant's message, with the reasoning that came in this API."""
    calls = [write_call(call) for call in message.calls]
    no_text = None if calls else ""
    written: Json = {"role": "assistant", "content": message.text or no_text}
    for part in message.parts:
        if isinstance(part, Thought) and part.api == "chat":
            written |= part.data
    if calls:
        written["tool_calls"] = calls
    return written


def write_call(call: ToolCall) -> Json:
    """Writes a tool call, with its signature if it has one."""
    function = {"name": call.name, "arguments": call.arguments}
    return f.without_none(
        id=call.id, type="function", function=function, extra_content=call.signature
    )


def _write_user(turn: Message) -> list[Json]:
    """Writes a user's turn as a message for each tool result, and then a message for the rest.

    A tool's message holds only text in this API, so its images follow as the user's.
    """
    messages: list[Json] = [
        {"role": "tool", "tool_call_id": result.call_id, "content": result.text}
        for result in turn.results
    ]
    media = [
        part for result in turn.results for part in result.content if not isinstance(part, TextPart)
    ]
    content = [*media, *(part for part in turn.parts if isinstance(part, Content))]
    if any(not isinstance(part, TextPart) for part in content):
        messages.append({"role": "user", "content": [_write_part(part) for part in content]})
    elif content:
        messages.append({"role": "user", "content": turn.text})
    return messages


def _write_part(part: Content) -> Json:
    if isinstance(part, Document):
        return {"type": "file", "file": {"file_data": part.url, "filename": part.name}}
    if isinstance(part, TextPart):
        return {"type": "text", "text": part.text}
    return {"type": "image_url", "image_url": {"url": part.url}}
