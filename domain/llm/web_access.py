"""Finds the parts of a model request that would have the provider use the network.

A provider fetches from its own side, so only the gateway can keep an agent from using that.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any

# The tools that the agent itself runs. Any other is taken to be hosted, as providers keep adding.
_OWN_TOOLS = re.compile(
    r"function|custom|namespace|local_shell|apply_patch|computer\w*|tool_search\w*"
    r"|(bash|text_editor|memory)_\d+"
)
# Request fields that turn on a search or a remote MCP server, at one provider or another.
_WEB_FIELDS = ("web_search_options", "mcp_servers", "plugins", "search_parameters", "enable_search")
_LINKS = ("image_url", "file_url", "video_url", "audio_url", "file_data")
_WEB_URL = re.compile(r"\s*(?!data:)[a-z][a-z0-9+.-]*:", re.IGNORECASE)


def web_features(request: Mapping[str, Any]) -> Iterator[str]:
    """Yields the name of each hosted tool, search option or link to fetch, in any wire format."""
    for name in _WEB_FIELDS:
        if request.get(name) not in (None, False, []):
            yield name
    yield from _hosted_tools(request.get("tools"))
    for name in ("messages", "input", "system", "instructions", "prompt"):
        yield from _in_content(request.get(name))


def _hosted_tools(tools: Any) -> Iterator[str]:
    for tool in _objects(tools):
        kind = tool.get("type") or ("custom" if "name" in tool else next(iter(tool), "custom"))
        if not (_OWN_TOOLS.fullmatch(str(kind)) or _is_local_shell(tool)):
            yield str(kind)
        yield from _hosted_tools(tool.get("tools"))


def _is_local_shell(tool: Mapping[str, Any]) -> bool:
    environments = _objects(tool.get("environment"))
    return tool.get("type") == "shell" and all(one.get("type") == "local" for one in environments)


def _in_content(content: Any) -> Iterator[str]:
    """Yields what messages would have fetched. A tool call's arguments are only text."""
    for part in _objects(content):
        if part.get("type") == "url":
            yield "url"
        for name in _LINKS:
            link = part.get(name)
            url = link.get("url") if isinstance(link, dict) else link
            if isinstance(url, str) and _WEB_URL.match(url):
                yield name
        yield from _hosted_tools(part.get("tools"))
        for name in ("content", "output", "source", "file"):
            yield from _in_content(part.get(name))


def _objects(value: Any) -> list[dict[str, Any]]:
    """Returns the JSON objects in a list, or the value itself if that is one."""
    items = value if isinstance(value, list) else [value]
    return [item for item in items if isinstance(item, dict)]
