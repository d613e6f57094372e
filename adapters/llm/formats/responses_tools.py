"""The Responses API has namespaces, free-text tools and a tool search. Elsewhere each becomes a plain function."""

import hashlib
import json
from collections.abc import Iterator

from adapters.llm.formats import format as f
from adapters.llm.formats.format import Json, NotCarried
from domain.llm.messages import Tool, ToolCall

SEARCH = "tool_search"
_FREE_TEXT = {"type": "object", "properties": {"input": {"type": "string"}}, "required": ["input"]}


def declared(body: Json) -> dict[str, Json]:
    """Every tool of a request, by the name that the model will see."""
    items = body["input"] if isinstance(body.get("input"), list) else []
    later = (
        item["tools"]
        for item in items
        if item.get("type") in ("additional_tools", "tool_search_output")
    )
    tools = (
        tool for group in (body.get("tools") or [], *later) for tool in _flattened(group, None)
    )
    return {flat_name(tool): tool for tool in tools}


def _flattened(tools: list[Json], namespace: str | None) -> Iterator[Json]:
    for tool in tools:
        if tool["type"] == "namespace":
            yield from _flattened(tool["tools"], tool["name"])
        elif tool["type"] in ("function", "custom") or (tool["type"], tool.get("execution")) == (
            SEARCH,
            "client",
        ):
            yield tool | {"namespace": namespace}
        else:
            raise NotCarried(f"The tool type `{tool['type']}`")


def flat_name(tool: Json) -> str:
    name, namespace = tool.get("name") or SEARCH, tool.get("namespace")
    flat = f"{namespace}__{name}" if namespace not in (None, "functions") else str(name)
    return (
        flat if len(flat) <= 64 else f"{flat[:55]}_{hashlib.sha256(flat.encode()).hexdigest()[:8]}"
    )


def as_function(name: str, tool: Json) -> Tool:
    if tool["type"] != "custom":
        return Tool(**f.without_none(**tool | {"name": name}))
    grammar = (tool.get("format") or {}).get("definition")
    how = "Put the whole text in `input`." + (
        f" It must follow this grammar:\n{grammar}" if grammar else ""
    )
    return Tool(
        name=name, description=f"{tool.get('description') or ''}\n\n{how}", parameters=_FREE_TEXT
    )


def read_call(item: Json) -> ToolCall:
    arguments = (
        {"input": item["input"]} if item["type"] == "custom_tool_call" else item["arguments"]
    )
    text = arguments if isinstance(arguments, str) else json.dumps(arguments)
    return ToolCall(id=item["call_id"], name=flat_name(item), arguments=text)


def write_call(call: ToolCall, tools: dict[str, Json]) -> Json:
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
