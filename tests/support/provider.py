"""A model provider on loopback whose answers are scripted.

It speaks all three APIs, with none of Shiftboss's code.
"""

import contextlib
import itertools
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.vendors import Refused, Vendor

USAGE = {
    "prompt_tokens": 11,
    "completion_tokens": 7,
    "total_tokens": 18,
    "prompt_tokens_details": {"cached_tokens": 4},
}
_SHELL_TOOLS = {"exec_command": "cmd", "Bash": "command", "bash": "command", "run": "command"}
_NUMBERS = itertools.count()


class Provider(ThreadingHTTPServer):
    """`script` is called with each request's handler, and answers through it.

    `vendor` checks each request first, and adds its reasoning and its usage to the answer.
    """

    request_queue_size = 512

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.reset()
        threading.Thread(
            target=self.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True
        ).start()

    def reset(self):
        self.requests, self.refusals, self.vendor = [], [], Vendor()
        self.pages = {}  # the status and the JSON that a GET of each path gives
        self.script = lambda call: call.say("Hello there")

    def close(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    usage = USAGE

    def do_GET(self):
        self.answer(*self.server.pages.get(self.path.partition("?")[0], (404, {})))

    def do_POST(self):
        self.text = self.rfile.read(int(self.headers["Content-Length"])).decode()
        self.body = json.loads(self.text)
        if "count_tokens" in self.path:
            return self.answer(200, {"input_tokens": 123})
        try:
            self.server.vendor.check(self)
        except Refused as refusal:
            self.server.refusals.append(str(refusal))
            return self.answer(400, refusal.body)
        self.server.requests.append(self)
        with contextlib.suppress(ConnectionError):
            self.server.script(self)

    @property
    def tools(self):
        return [tool.get("function", tool).get("name") for tool in self.body.get("tools", ())]

    def run(self, command):
        """Calls whichever shell tool the agent offers."""
        # For OpenAI's newest models, Codex offers only JavaScript.
        if "await tools.exec_command" in self.text:
            return self.say(
                "",
                (
                    "exec",
                    f"text((await tools.exec_command({json.dumps({'cmd': command})})).output)",
                ),
            )
        name = next(name for name in self.tools if name in _SHELL_TOOLS)
        self.say(
            "",
            (
                name,
                {_SHELL_TOOLS[name]: command}
                | ({"description": "A step"} if name == "bash" else {}),
            ),
        )

    def say(self, text, *calls, cut_off=False):
        """Each call is a tool's name and its arguments."""
        calls = [
            (f"call_{next(_NUMBERS)}", name, given if isinstance(given, str) else json.dumps(given))
            for name, given in calls
        ]
        answer = {
            "completions": self._chat,
            "responses": self._responses,
            "messages": self._messages,
        }
        whole, events = answer[self.path.partition("?")[0].rpartition("/")[2]](text, calls, cut_off)
        if not self.body.get("stream"):
            return self.answer(200, whole)
        self.begin_stream()
        for event in events:
            self.event(event)
        self.chunk(b"")

    def _chat(self, text, calls, cut_off):
        head = {"id": "chatcmpl-1", "created": 1, "model": self.body["model"]}
        reason = "length" if cut_off else "tool_calls" if calls else "stop"
        tools = [
            {"id": id, "type": "function", "function": {"name": name, "arguments": given}}
            for id, name, given in calls
        ]
        message = {"role": "assistant", "content": text} | ({"tool_calls": tools} if tools else {})
        reasoning = self.server.vendor.add_to_message(self, message)
        usage = self.server.vendor.usage(self) or self.usage
        deltas = [{"role": "assistant"}, *reasoning, *({"content": half} for half in _halves(text))]
        for index, tool in enumerate(tools):
            deltas.append(
                {
                    "tool_calls": [
                        tool | {"index": index, "function": tool["function"] | {"arguments": ""}}
                    ]
                }
            )
        for part in (0, 1):  # interleaved, as the API allows
            deltas += [
                {
                    "tool_calls": [
                        {"index": index, "function": {"arguments": _halves(call[2])[part]}}
                    ]
                }
                for index, call in enumerate(calls)
            ]
        choices = [*({"delta": delta} for delta in deltas), {"delta": {}, "finish_reason": reason}]
        events = [{"choices": [{"index": 0} | choice]} for choice in choices]
        events += [{"choices": [], "usage": usage}] * bool(
            self.body.get("stream_options", {}).get("include_usage")
        )
        whole = {
            "choices": [{"index": 0, "message": message, "finish_reason": reason}],
            "usage": usage,
        }
        chunks = [head | {"object": "chat.completion.chunk"} | event for event in events]
        return head | {"object": "chat.completion"} | whole, [*chunks, "[DONE]"]

    def _responses(self, text, calls, cut_off):
        part = {"type": "output_text", "text": text, "annotations": []}
        items = [
            {
                "type": "message",
                "id": f"msg_{next(_NUMBERS)}",
                "role": "assistant",
                "content": [part],
            }
        ] * bool(text)
        for id, name, given in calls:
            kind, field = (
                ("custom_tool_call", "input") if name == "exec" else ("function_call", "arguments")
            )
            items.append(
                {"type": kind, "id": f"fc_{id}", "call_id": id, "name": name, field: given}
            )
        items = self.server.vendor.with_reasoning(self, items, cut_off)
        usage = self.server.vendor.usage(self) or {
            "input_tokens": 11,
            "output_tokens": 7,
            "total_tokens": 18,
            "input_tokens_details": {"cached_tokens": 4},
        }
        head = {
            "id": "resp_1",
            "object": "response",
            "created_at": 1,
            "model": self.body["model"],
            "output": [],
        }
        ending = (
            {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
            if cut_off
            else {"status": "completed"}
        )
        whole = head | ending | {"output": items, "usage": usage}
        events = [("created", {"response": head})]
        for index, item in enumerate(items):
            at = {"output_index": index, "item_id": item["id"], "content_index": 0}
            is_text = item["type"] == "message"
            if item["type"] in ("reasoning", "custom_tool_call"):
                partial = (
                    {"encrypted_content": "partial"}
                    if item["type"] == "reasoning"
                    else {"input": ""}
                )
                events.append(("output_item.added", at | {"item": item | partial}))
                events.append(("output_item.done", at | {"item": item}))
                continue
            events.append(
                (
                    "output_item.added",
                    at | {"item": item | ({"content": []} if is_text else {"arguments": ""})},
                )
            )
            events += [("content_part.added", at | {"part": part | {"text": ""}})] * is_text
            kind = "output_text" if is_text else "function_call_arguments"
            events += [
                (f"{kind}.delta", at | {"delta": half})
                for half in _halves(item.get("arguments", text))
            ]
            events.append(("output_item.done", at | {"item": item}))
        events.append((whole["status"], {"response": whole}))
        return whole, [
            {"type": f"response.{name}", "sequence_number": n} | fields
            for n, (name, fields) in enumerate(events)
        ]

    def _messages(self, text, calls, cut_off):
        blocks = [{"type": "text", "text": text}] * bool(text)
        blocks += [
            {"type": "tool_use", "id": id, "name": name, "input": json.loads(given)}
            for id, name, given in calls
        ]
        blocks = self.server.vendor.with_reasoning(self, blocks, cut_off)
        usage = self.server.vendor.usage(self) or {
            "input_tokens": 7,
            "cache_read_input_tokens": 4,
            "output_tokens": 7,
        }
        head = {
            "id": f"msg_{next(_NUMBERS)}",
            "type": "message",
            "role": "assistant",
            "model": self.body["model"],
        }
        stop = {"stop_reason": "max_tokens" if cut_off else "tool_use" if calls else "end_turn"}
        start = head | {"content": [], "usage": usage | {"output_tokens": 1}}
        events = [{"type": "message_start", "message": start}, {"type": "ping"}]
        for index, block in enumerate(blocks):
            empty, deltas = _block_in_pieces(block)
            events.append(
                {"type": "content_block_start", "index": index, "content_block": block | empty}
            )
            events += [
                {"type": "content_block_delta", "index": index, "delta": delta} for delta in deltas
            ]
            events.append({"type": "content_block_stop", "index": index})
        events.append(
            {
                "type": "message_delta",
                "delta": stop,
                "usage": {"output_tokens": usage["output_tokens"]},
            }
        )
        return head | stop | {"content": blocks, "usage": usage}, [
            *events,
            {"type": "message_stop"},
        ]

    def answer(self, status, body, **headers):
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.begin(
            status, {"Content-Type": "application/json", "Content-Length": len(content)} | headers
        )
        self.wfile.write(content)

    def begin(self, status, headers):
        self.send_response(status)
        for name, value in (headers | {"Connection": "close"}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()

    def begin_stream(self):
        self.begin(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})

    def event(self, data):
        name = f"event: {data['type']}\n" if "type" in data else ""
        self.chunk(
            f"{name}data: {data if isinstance(data, str) else json.dumps(data)}\n\n".encode()
        )

    def chunk(self, data):
        self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))

    def log_message(self, *arguments):
        pass


def _block_in_pieces(block):
    """What one of Anthropic's blocks lacks at its start, and the deltas that bring it."""
    if block["type"] == "text":
        return {"text": ""}, [
            {"type": "text_delta", "text": half} for half in _halves(block["text"])
        ]
    if block["type"] == "tool_use":
        halves = _halves(json.dumps(block["input"]))
        return {"input": {}}, [
            {"type": "input_json_delta", "partial_json": half} for half in halves
        ]
    return {"signature": ""}, [{"type": "signature_delta", "signature": block["signature"]}]


def _halves(text):
    return [text[: len(text) // 2], text[len(text) // 2 :]] if text else []


def in_turn(*steps):
    """Returns a script with one step for each request: a command, or a function of the call."""
    steps = list(steps)

    def script(call):
        step = steps.pop(0) if steps else lambda call: call.say("All done")
        return call.run(step) if isinstance(step, str) else step(call)

    return script


def config_for(provider, api="chat", more=""):
    model = f'[models.default]\nprovider = "main"\nname = "scripted"\n{more}\n'
    return f'[providers.main]\napi = "{api}"\nbase_url = "{provider.url}"\n{model}'


def results(call):
    return [message["content"] for message in call.body["messages"] if message["role"] == "tool"]
