"""The `mcp` command, which serves the tools over stdio and passes each call on to the server."""

import os
from functools import partial
from pathlib import Path

from cli import options, task_defaults
from cli.background import connect
from cli.client import Json
from cli.developer import fit_to_key
from cli.remote_server import explaining_unseen_path

_LEFT_OUT = "Uncommitted work in the checkout is left out. Commit it for the agent to see it."


def mcp(config: options.Config = None, data: options.Data = None, url: options.Url = None) -> None:
    """Serve Shiftboss's tools to a coding agent, by MCP over standard input and output.

    Example: shiftboss mcp
    """
    import anyio
    from mcp.server.stdio import stdio_server

    from adapters import mcp_server

    async def call(name: str, arguments: Json) -> Json:
        forward = partial(_forward, name, arguments, config, data, url)
        return await anyio.to_thread.run_sync(forward, abandon_on_cancel=True)

    async def serve() -> None:
        server = mcp_server.build(call)
        async with stdio_server() as (requests, answers):
            await server.run(requests, answers, server.create_initialization_options())

    anyio.run(serve)
    os._exit(0)  # the client has gone, so do not wait for a call that is still waiting for a task


def _forward(
    name: str, arguments: Json, config: Path | None, data: Path | None, url: str | None
) -> Json:
    """Calls a tool on the server, which is looked up each time because it may have restarted."""
    from domain.mcp_tools import parse_call

    call = parse_call(name, arguments)
    if not call.starts_from_checkout:
        return connect(config, data, url).call_tool(name, arguments)

    known = {field.alias or key for key, field in type(call).model_fields.items()}
    filled = _from_checkout(task_defaults.given(**arguments), config, url)
    request = {key: value for key, value in filled.items() if key in known}
    with explaining_unseen_path(request.get("repo"), url):
        client = connect(config, data, url)
        answer = client.call_tool(name, fit_to_key(client, request))
    checkout = task_defaults.checkout_meant(arguments.get("repo"), config, url)
    if checkout and checkout.has_uncommitted_work():
        answer["warning"] = _LEFT_OUT
    return answer


def _from_checkout(given: Json, config: Path | None, url: str | None) -> Json:
    """Returns the arguments with the repo, the base and the PATH that `run` would give them."""
    repo = given.get("repo")
    place = task_defaults.repo_and_base(repo, given.get("base"), given.get("copy", []), config, url)
    if given.get("depends_on"):
        place = task_defaults.unpinned(place)
    if "stack_on" in given:
        place = task_defaults.stacked(place, repo)
    own = {key: value for key, value in given.items() if key not in ("repo", "copy")}
    merged = task_defaults.search_path(url) | place | own
    return task_defaults.given(**merged)
