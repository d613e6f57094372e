"""A scripted ACP agent that holds its client to version 1 of the protocol.

Its one argument is a JSON object, which sets how it behaves: see `DEFAULTS`. It writes each
method that it is asked for to `~/acp-calls`. If the client breaks a rule, it says which and exits
with 3.
"""

import json
import sys
from pathlib import Path

DEFAULTS = {
    "version": 1,
    "capabilities": {},
    "auth_methods": [],
    "auth_before": [],  # the methods that need authentication
    "auth_works_with": None,
    "session": "session-1",
    "errors": {},  # by method
    "turn": [],  # what it sends during a prompt
    "stop_reason": "end_turn",
}


def update(kind, /, session="session-1", **fields):
    change = {"sessionUpdate": kind, **fields}
    return {"method": "session/update", "params": {"sessionId": session, "update": change}}


def words(text, **fields):
    return update("agent_message_chunk", content={"type": "text", "text": text}, **fields)


def require(holds, rule):
    if not holds:
        print(f"The client broke a rule: {rule}", file=sys.stderr)
        sys.exit(3)


def send(**message):
    print(json.dumps({"jsonrpc": "2.0", **message}), flush=True)


def note(*fields):
    with (Path.home() / "acp-calls").open("a") as file:
        print(json.dumps(fields), file=file)


class Agent:
    def __init__(self, script):
        self.script = DEFAULTS | script
        self.initialized = self.authenticated = False
        self.open_session = None

    def serve(self):
        for line in sys.stdin:
            request = json.loads(line)
            require(request["jsonrpc"] == "2.0", "messages are JSON-RPC 2.0")
            note(request["method"], request["params"])
            send(**{"id": request["id"]} | self.answer(request["method"], request["params"]))

    def answer(self, method, params):
        require(self.initialized != (method == "initialize"), "initialize comes first, and once")
        require(not self.initialized or self.script["version"] == 1, "hang up on another version")
        if method in self.script["auth_before"] and not self.authenticated:
            return {"error": {"code": -32000, "message": "Authentication required"}}
        if method in self.script["errors"]:
            return self.script["errors"][method]
        return getattr(self, method.replace("/", "_"))(params)

    def initialize(self, params):
        require(type(params["protocolVersion"]) is int, "the version is an integer")
        require({"name", "version"} <= params.get("clientInfo", {}).keys(), "a client names itself")
        self.initialized = True
        offers = {
            "agentCapabilities": self.script["capabilities"],
            "authMethods": self.script["auth_methods"],
        }
        return {"result": {"protocolVersion": self.script["version"], **offers}}

    def authenticate(self, params):
        offered = [
            one["id"] for one in self.script["auth_methods"] if one.get("type") != "terminal"
        ]
        require(
            params["methodId"] in offered,
            "authenticate takes an offered method, and no terminal one",
        )
        self.authenticated = params["methodId"] == self.script["auth_works_with"]
        return (
            {"result": {}}
            if self.authenticated
            else {"error": {"code": -32603, "message": "No credentials"}}
        )

    def session_new(self, params):
        self.open(params)
        return {"result": {"sessionId": self.open_session}}

    def session_load(self, params):
        require(self.script["capabilities"].get("loadSession"), "load only if that is offered")
        self.open(params)
        send(**words("Replayed", session=self.open_session))
        return {"result": None}

    def session_resume(self, params):
        offered = self.script["capabilities"].get("sessionCapabilities", {}).get("resume")
        require(offered is not None, "resume only if that is offered")
        self.open(params)
        return {"result": {}}

    def open(self, params):
        require(Path(params["cwd"]).is_absolute(), "cwd is absolute")
        require(isinstance(params["mcpServers"], list), "mcpServers is a list")
        self.open_session = self.script["session"]
        require(
            params.get("sessionId", self.open_session) == self.open_session,
            "an id comes back as it was",
        )

    def session_prompt(self, params):
        require(params["sessionId"] == self.open_session, "a prompt names an open session")
        require(
            {block["type"] for block in params["prompt"]} == {"text"},
            "other content must be offered",
        )
        for message in self.script["turn"]:
            send(**message)
            if "id" in message:
                answer = json.loads(sys.stdin.readline())
                require(answer["id"] == message["id"], "an answer has its request's id")
                note("answer", answer.get("result") or answer["error"]["code"])
        return {"result": {"stopReason": self.script["stop_reason"]}}


if __name__ == "__main__":
    Agent(json.loads(sys.argv[1])).serve()
