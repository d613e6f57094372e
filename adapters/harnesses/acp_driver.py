"""The driver of an ACP agent: one prompt in one session, with every permission granted.

It speaks the protocol's JSON-RPC itself, because it must run on a host that has nothing but Python.
"""

import contextlib
import itertools
import json
import os
import subprocess
from typing import Any

from adapters.harnesses.driver import GONE_NOTE, GRACE_SECONDS, Journal, Json, outlast_signals, show

_PROTOCOL_VERSION = 1
_LONGEST_MESSAGE = 64 * 1024 * 1024
_NO_SUCH_METHOD = {"code": -32601, "message": "Method not found"}


class _Declined(Exception):
    """The agent answered a request with an error."""


class _Listener:
    def __init__(self, journal: Journal) -> None:
        self.journal, self.listening = journal, False  # loading a session replays it
        self._words = ""
        self._calls: dict[str, Json] = {}

    def hear(self, update: Json) -> None:
        match self.listening and update["sessionUpdate"]:
            case "agent_message_chunk":
                self._words += update["content"].get("text", "")
            case "tool_call" | "tool_call_update":
                self.flush()
                news = {name: value for name, value in update.items() if value is not None}
                self._tool(self._calls.setdefault(update["toolCallId"], {}), news)

    def _tool(self, call: Json, news: Json) -> None:
        call |= news
        given = call.get("rawInput")
        what = (
            f"$ {given['command']}" if isinstance(given, dict) and "command" in given else call.get("title", "A tool")
        )
        if call.get("status", "pending") != "pending" and not call.get("shown"):
            call["shown"] = True
            self.journal.tool_began(what)
        if news.get("status") in ("completed", "failed"):
            parts = (part.get("content", {}).get("text") or part.get("path", "") for part in call.get("content", ()))
            self.journal.tool_ended(what, "\n".join(parts))

    def flush(self) -> None:
        words, self._words = self._words, ""
        self.journal.say("assistant", words)


class _Connection:
    def __init__(self, process: "subprocess.Popen[bytes]", listener: _Listener) -> None:
        assert process.stdin is not None
        assert process.stdout is not None
        self.input, self._output = process.stdin, process.stdout
        self._listener, self._numbers = listener, itertools.count()

    def ask(self, method: str, **parameters: Any) -> Json:
        """Serves the agent until it has answered."""
        self._send(id=(number := next(self._numbers)), method=method, params=parameters)
        while line := self._output.readline(_LONGEST_MESSAGE):
            try:
                message = json.loads(line)
                if "method" in message:
                    self._serve(message)
                elif message["id"] == number and (error := message.get("error")):
                    raise _Declined(f"{error['message']} {json.dumps(error['data']) if error.get('data') else ''}")
                elif message["id"] == number:
                    return dict(message.get("result") or {})
            except (ValueError, LookupError, TypeError, AttributeError):  # not a message, or not one that we know
                show(line.decode(errors="replace").rstrip())
        raise ConnectionError("it closed its output")

    def _serve(self, message: Json) -> None:
        """The sandbox is the limit, so the agent uses its own tools and nobody is asked."""
        if message["method"] == "session/update":
            self._listener.hear(message["params"]["update"])
        elif message["method"] == "session/request_permission":
            offered = {option["kind"]: option["optionId"] for option in message["params"]["options"]}
            chosen = offered.get("allow_once", offered.get("allow_always"))
            outcome = {"outcome": "cancelled"} if chosen is None else {"outcome": "selected", "optionId": chosen}
            self._send(id=message["id"], result={"outcome": outcome})
        elif "id" in message:
            self._send(id=message["id"], error=_NO_SUCH_METHOD)

    def _send(self, **message: Any) -> None:
        self.input.write(json.dumps({"jsonrpc": "2.0", **message}).encode() + b"\n")
        self.input.flush()


def drive(plan: Json) -> int:
    journal = Journal(plan["journal"])
    outlast_signals()
    try:
        process = subprocess.Popen(plan["fresh"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    except OSError as error:
        journal.end(
            "error", f"Cannot start {plan['fresh'][0]}: {error.strerror}. Install it, or mend the agent's `command`."
        )
        return 127
    agent = _Connection(process, listener := _Listener(journal))
    try:
        reason = _converse(agent, listener, plan)
        problem = None if reason == "end_turn" else f"The agent stopped early: {reason}."
    except _Declined as error:
        problem = str(error).strip()
    except (ConnectionError, KeyError) as error:
        problem = f"The agent broke off, or does not speak ACP: {error}"
    listener.flush()
    journal.end("error" if problem else "success", problem or journal.last_words)
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):  # the supervisor ends whatever is left
        agent.input.close()
        process.wait(GRACE_SECONDS)
    return bool(problem)


def _converse(agent: _Connection, listener: _Listener, plan: Json) -> str:
    abilities = agent.ask("initialize", protocolVersion=_PROTOCOL_VERSION, clientCapabilities={})
    place, session, text = {"cwd": os.getcwd(), "mcpServers": []}, None, plan["news"]
    if plan["session"] and (abilities.get("agentCapabilities") or {}).get("loadSession"):
        with contextlib.suppress(_Declined):
            agent.ask("session/load", sessionId=plan["session"], **place)
            session = plan["session"]
    if session is None:
        if plan["session"]:
            listener.journal.say("system", GONE_NOTE)
        session, text = agent.ask("session/new", **place)["sessionId"], plan["whole"]
    listener.journal.opened(session)
    listener.listening = True
    return str(agent.ask("session/prompt", sessionId=session, prompt=[{"type": "text", "text": text}])["stopReason"])
