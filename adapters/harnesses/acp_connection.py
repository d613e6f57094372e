"""JSON-RPC with an ACP agent, over the agent's standard input and output."""

import itertools
import json
from collections.abc import Callable, Mapping
from typing import IO, Any

from adapters.harnesses.journal_writer import Json, show

Handler = Callable[[Json], Json | None]  # from a message's parameters to its result

_LONGEST_MESSAGE = 64 * 1024 * 1024
_NO_SUCH_METHOD = {"code": -32601, "message": "Method not found"}
_BAD_PARAMETERS = {"code": -32602, "message": "Invalid params"}
# The errors that reading JSON of an unexpected shape raises.
MALFORMED = (ValueError, LookupError, TypeError, AttributeError)


class RequestFailed(Exception):
    """An error with which the agent answered a request."""

    def __init__(self, error: Json) -> None:
        self.code = error.get("code")
        message = error.get("message") or f"Error {self.code}"
        details = json.dumps(error["data"]) if error.get("data") else ""
        super().__init__(f"{message} {details}".strip())


class Connection:
    """A blocking JSON-RPC connection, which passes the agent's own calls to `handlers`."""

    def __init__(
        self, to_agent: IO[bytes], from_agent: IO[bytes], handlers: Mapping[str, Handler]
    ) -> None:
        self._to_agent = to_agent
        self._from_agent = from_agent
        self._handlers = handlers
        self._ids = itertools.count()

    def ask(self, method: str, **parameters: Any) -> Json:
        """Sends a request and returns its result, handling the agent's own calls meanwhile."""
        request_id = next(self._ids)
        self._send(id=request_id, method=method, params=parameters)
        while True:
            message = self._receive()
            if "method" in message:
                self._serve(message)
            elif message.get("error") and message["id"] in (request_id, None):
                # An error has a null id if the agent could not read the request.
                raise RequestFailed(message["error"])
            elif message["id"] == request_id:
                return dict(message.get("result") or {})

    def _receive(self) -> Json:
        """Returns the next message. Any other line goes to the log."""
        while line := self._from_agent.readline(_LONGEST_MESSAGE):
            try:
                message = json.loads(line)
            except ValueError:
                message = None
            if isinstance(message, dict) and ("method" in message or "id" in message):
                return message
            show(line.decode(errors="replace").rstrip())
        raise ConnectionError("it closed its output")

    def _serve(self, message: Json) -> None:
        """Handles a request or a notification.

        Every request gets an answer, or the agent would wait forever.
        """
        answer: Json
        try:
            handle = self._handlers.get(message["method"])
            answer = {"result": handle(message["params"])} if handle else {"error": _NO_SUCH_METHOD}
        except MALFORMED:
            show(json.dumps(message))
            answer = {"error": _BAD_PARAMETERS}
        if "id" in message:
            self._send(id=message["id"], **answer)

    def _send(self, **message: Any) -> None:
        self._to_agent.write(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")
        self._to_agent.flush()
