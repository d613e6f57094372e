"""Handles what an ACP agent sends during a turn: words, tool calls and requests for permission."""

import json
import shlex

from adapters.harnesses.journal_writer import Journal, Json

_ENDED = ("completed", "failed")


class Listener:
    """The handlers that turn an ACP agent's updates into journal records."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        # Set only once the session is open, because loading a session replays its old updates.
        self.session: str | None = None
        self._words = ""
        self._message_id: str | None = None
        self._calls: dict[str, Json] = {}

    def on_update(self, parameters: Json) -> None:
        """Records a piece of a message, or a change to a tool call."""
        if parameters["sessionId"] != self.session:
            return
        update = parameters["update"]
        match update["sessionUpdate"]:
            case "agent_message_chunk":
                self._add_words(update)
            case "tool_call":
                if self._calls.get(update["toolCallId"], {}).get("status") in _ENDED:
                    del self._calls[update["toolCallId"]]  # a model can use an id again
                self._update_call(update)
            case "tool_call_update":
                self._update_call(update)

    def on_permission_request(self, parameters: Json) -> Json:
        """Allows the call. The sandbox is the limit, so nobody is asked."""
        offered = {option["kind"]: option["optionId"] for option in parameters["options"]}
        call = parameters.get("toolCall") or {}
        if "toolCallId" in call and parameters.get("sessionId") == self.session:
            self._update_call(call)
        chosen = offered.get("allow_once", offered.get("allow_always"))
        if chosen is None:
            return {"outcome": {"outcome": "cancelled"}}
        return {"outcome": {"outcome": "selected", "optionId": chosen}}

    def flush(self) -> None:
        """Writes the words so far to the journal, as one message."""
        words = self._words
        self._words = ""
        self.journal.say("assistant", words)

    def _add_words(self, chunk: Json) -> None:
        message_id = chunk.get("messageId") or self._message_id
        if message_id != self._message_id:
            self.flush()
        self._message_id = message_id
        self._words += chunk["content"].get("text", "")

    def _update_call(self, update: Json) -> None:
        """Merges an update, which has only the fields that changed, into its call."""
        self.flush()
        call = self._calls.setdefault(update["toolCallId"], {})
        before = call.get("status", "pending")
        call |= {name: value for name, value in update.items() if value is not None}
        status = call.get("status", "pending")
        if before == "pending" and status != "pending":
            self.journal.tool_began(_headline(call))
        if before not in _ENDED and status in _ENDED:
            self.journal.tool_ended(
                _headline(call), _output(call), _tool_name(call), call.get("rawInput")
            )


def _headline(call: Json) -> str:
    """Returns the line that stands for a tool call: its shell command, or else its title."""
    match call.get("rawInput"):
        case {"command": list(arguments)}:
            return f"$ {shlex.join(map(str, arguments))}"
        case {"command": command}:
            return f"$ {command}"
    return str(call.get("title", "A tool"))


def _tool_name(call: Json) -> str:
    """Returns the nearest thing to a name. The protocol requires only a title."""
    kind = call.get("kind") if call.get("kind") != "other" else None
    return str(call.get("name") or kind or call.get("title") or "unknown")


def _output(call: Json) -> str:
    """Returns the text of a tool call's result."""
    parts = (
        part.get("content", {}).get("text") or part.get("path", "")
        for part in call.get("content", ())
    )
    raw = call.get("rawOutput", "")
    return "\n".join(parts) or (raw if isinstance(raw, str) else json.dumps(raw))
