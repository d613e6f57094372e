"""A real MCP server, made with the official SDK. With a port, it serves HTTP."""

import os
import sys

from mcp.server import MCPServer

server, total = MCPServer("counter", log_level="CRITICAL"), 0


@server.tool()
def add(amount: int) -> dict[str, int]:
    """Adds to a running total."""
    global total
    total += amount
    return {"total": total}


@server.tool()
def crash() -> str:
    os._exit(1)


if __name__ == "__main__":
    server.run("streamable-http", port=int(sys.argv[1])) if sys.argv[1:] else server.run()
