"""Turns the Responses API's special tools into plain functions, and their calls back again.

That API has namespaces, free-text tools and a tool search, which the other APIs lack.
"""

import hashlib
import json
from collections.abc import Iterator

from adapters.llm.formats import format as f
from adapters.llm.formats.format import Json, Untranslatable
from domain.llm.messages import Tool, ToolCall

SEARCH = "tool_search"
_ITEMS_WITH_TOOLS = ("additional_tools", "tool_search_output")
_MAX_NAME_LENGTH = 64
_FREE_TEXT = {"type": "object", "properties": {"input": {"type": "string"}}, "required": ["input"]}


def declared(body: Json) -> dict[str, Json]:
    """Returns every tool of a request, by the name that the model will see."""
    groups = [body.get("tools") or []]
    if isinstance(body.get("input"), list):
        groups += [item["tools"] for item in body["input"] if item.get("type") in _ITEMS_WITH_TOOLS]
    return {flat_name(tool): tool for group in groups for tool in _flattened(group, None)}


def _flattened(tools: list[Json], namespace: str | None) -> Iterator[Json]:
    """Yields the tools inside all namespaces, each with the name of its namespace."""
    for tool in tools:
        is_client_search = tool["type"] == SEARCH and tool.get("execution") == "client"
        if tool["type"] == "namespace":
            yield from _flattened(tool["tools"], tool["name"])
        elif tool["type"] in ("function", "custom") or is_client_search:
            yield tool | {"namespace": namespace}
        else:
            raise Untranslatable(f"The tool type `{tool['type']}`")


def flat_name(tool: Json) -> str:
    """Joins a tool's namespace and name. A name that is too long ends in a digest."""
    name = tool.get("name") or SEARCH
    namespace = tool.get("namespace")
    flat = str(name) if namespace in (None, "functions") else f"{namespace}__{name}"
    if len(flat) <= _MAX_NAME_LENGTH:
        return flat
    suffix = f"_{hashlib.sha256(flat.encode()).hexdigest()[:8]}"
    return flat[: _MAX_NAME_LENGTH - len(suffix)] + suffix


def as_function(name: str, tool: Json) -> Tool:
    """Describes a tool as a function. A free-text tool takes its text in the argument `input`."""
    if tool["type"] != "custom":
        return Tool(**f.without_none(**tool | {"name": name}))
    description = f"{tool.get('description') or ''}\n\nPut the whole text in `input`."
    if grammar := (tool.get("format") or {}).get("definition"):
        description += f" It must follow this grammar:\n{grammar}"
    return Tool(name=name, description=description, parameters=_FREE_TEXT)


def read_call(item: Json) -> ToolCall:
    """Reads a call to any kind of tool as a call to a function."""
    is_free_text = item["type"] == "custom_tool_call"
    arguments = {"input": item["input"]} if is_free_text else item["arguments"]
    text = arguments if isinstance(arguments, str) else json.dumps(arguments)
    return ToolCall(id=item["call_id"], name=flat_name(item), arguments=text)


def write_call(call: ToolCall, tools: dict[str, Json]) -> Json:
    """Writes a call to a function as a call to the kind of tool that the agent declared."""
    tool = tools.get(call.name, {"type": "function", "name": call.name})
    item = {"call_id": call.id, "status": "completed"}
    if tool["type"] == SEARCH:
        return {
            **item,
            "id": f.new_id("ts_"),
            "type": "tool_search_call",
            "execution": "client",
            "arguments": call.parsed() or {},
        }
    item |= f.without_none(name=tool["name"], namespace=tool.get("namespace"))
    if tool["type"] == "custom":
        text = (call.parsed() or {}).get("input", call.arguments)
        return item | {"id": f.new_id("ctc_"), "type": "custom_tool_call", "input": str(text)}
    return item | {"id": f.new_id("fc_"), "type": "function_call", "arguments": call.arguments}
