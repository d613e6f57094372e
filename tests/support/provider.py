"""A model provider on loopback whose answers are scripted. It speaks all three APIs, with none of Shiftboss's code."""

import contextlib
import itertools
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

USAGE = {"prompt_tokens": 11, "completion_tokens": 7, "total_tokens": 18, "prompt_tokens_details": {"cached_tokens": 4}}
_SHELL_TOOLS = {"exec_command": "cmd", "Bash": "command", "bash": "command", "run": "command"}
_NUMBERS = itertools.count()


class Provider(ThreadingHTTPServer):
    """`script` is called with each request's handler, and answers through it."""

    request_queue_size = 512

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.reset()
        threading.Thread(target=self.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()

    def reset(self):
        self.requests = []
        self.script = lambda call: call.say("Hello there")

    def close(self):
        self.shutdown()
        self.server_close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    usage = USAGE

    def do_POST(self):
        self.text = self.rfile.read(int(self.headers["Content-Length"])).decode()
        self.body = json.loads(self.text)
        if "count_tokens" in self.path:
            return self.answer(200, {"input_tokens": 123})
        self.server.requests.append(self)
        with contextlib.suppress(ConnectionError):
            self.server.script(self)

    @property
    def tools(self):
        return [tool.get("function", tool).get("name") for tool in self.body.get("tools", ())]

    def run(self, command):
        """Calls whichever shell tool the agent offers."""
        name = next(name for name in self.tools if name in _SHELL_TOOLS)
        self.say("", (name, {_SHELL_TOOLS[name]: command} | ({"description": "A step"} if name == "bash" else {})))

    def say(self, text, *calls, cut_off=False):
        """Each call is a tool's name and its arguments."""
        calls = [
            (f"call_{next(_NUMBERS)}", name, given if isinstance(given, str) else json.dumps(given))
            for name, given in calls
        ]
        answer = {"completions": self._chat, "responses": self._responses, "messages": self._messages}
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
            {"id": id, "type": "function", "function": {"name": name, "arguments": given}} for id, name, given in calls
        ]
        message = {"role": "assistant", "content": text} | ({"tool_calls": tools} if tools else {})
        deltas = [{"role": "assistant"}, *({"content": half} for half in _halves(text))]
        for index, tool in enumerate(tools):
            deltas.append({"tool_calls": [tool | {"index": index, "function": tool["function"] | {"arguments": ""}}]})
        for part in (0, 1):  # interleaved, as the API allows
            deltas += [
                {"tool_calls": [{"index": index, "function": {"arguments": _halves(call[2])[part]}}]}
                for index, call in enumerate(calls)
            ]
        choices = [*({"delta": delta} for delta in deltas), {"delta": {}, "finish_reason": reason}]
        events = [{"choices": [{"index": 0} | choice]} for choice in choices]
        events += [{"choices": [], "usage": self.usage}] * bool(
            self.body.get("stream_options", {}).get("include_usage")
        )
        whole = {"choices": [{"index": 0, "message": message, "finish_reason": reason}], "usage": self.usage}
        chunks = [head | {"object": "chat.completion.chunk"} | event for event in events]
        return head | {"object": "chat.completion"} | whole, [*chunks, "[DONE]"]

    def _responses(self, text, calls, cut_off):
        part = {"type": "output_text", "text": text, "annotations": []}
        items = [{"type": "message", "id": f"msg_{next(_NUMBERS)}", "role": "assistant", "content": [part]}] * bool(
            text
        )
        items += [
            {"type": "function_call", "id": f"fc_{id}", "call_id": id, "name": name, "arguments": given}
            for id, name, given in calls
        ]
        usage = {
            "input_tokens": 11,
            "output_tokens": 7,
            "total_tokens": 18,
            "input_tokens_details": {"cached_tokens": 4},
        }
        head = {"id": "resp_1", "object": "response", "created_at": 1, "model": self.body["model"], "output": []}
        ending = (
            {"status": "incomplete", "incomplete_details": {"reason": "max_output_tokens"}}
            if cut_off
            else {"status": "completed"}
        )
        whole, events = head | ending | {"output": items, "usage": usage}, [("created", {"response": head})]
        for index, item in enumerate(items):
            at, is_text = {"output_index": index, "item_id": item["id"], "content_index": 0}, item["type"] == "message"
            events.append(
                ("output_item.added", at | {"item": item | ({"content": []} if is_text else {"arguments": ""})})
            )
            events += [("content_part.added", at | {"part": part | {"text": ""}})] * is_text
            kind = "output_text" if is_text else "function_call_arguments"
            events += [(f"{kind}.delta", at | {"delta": half}) for half in _halves(item.get("arguments", text))]
            events.append(("output_item.done", at | {"item": item}))
        events.append((whole["status"], {"response": whole}))
        return whole, [
            {"type": f"response.{name}", "sequence_number": n} | fields for n, (name, fields) in enumerate(events)
        ]

    def _messages(self, text, calls, cut_off):
        blocks = [({"type": "text", "text": text}, text)] * bool(text)
        blocks += [
            ({"type": "tool_use", "id": id, "name": name, "input": json.loads(given)}, given)
            for id, name, given in calls
        ]
        usage = {"input_tokens": 7, "cache_read_input_tokens": 4, "output_tokens": 1}
        head = {"id": f"msg_{next(_NUMBERS)}", "type": "message", "role": "assistant", "model": self.body["model"]}
        stop = {"stop_reason": "max_tokens" if cut_off else "tool_use" if calls else "end_turn"}
        events = [{"type": "message_start", "message": head | {"content": [], "usage": usage}}, {"type": "ping"}]
        for index, (block, said) in enumerate(blocks):
            empty, kind, field = (
                ({"text": ""}, "text_delta", "text")
                if "text" in block
                else ({"input": {}}, "input_json_delta", "partial_json")
            )
            events.append({"type": "content_block_start", "index": index, "content_block": block | empty})
            events += [
                {"type": "content_block_delta", "index": index, "delta": {"type": kind, field: half}}
                for half in _halves(said)
            ]
            events.append({"type": "content_block_stop", "index": index})
        events += [{"type": "message_delta", "delta": stop, "usage": {"output_tokens": 7}}, {"type": "message_stop"}]
        return head | stop | {"content": [block for block, _ in blocks], "usage": usage | {"output_tokens": 7}}, events

    def answer(self, status, body, **headers):
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.begin(status, {"Content-Type": "application/json", "Content-Length": len(content)} | headers)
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
        self.chunk(f"{name}data: {data if isinstance(data, str) else json.dumps(data)}\n\n".encode())

    def chunk(self, data):
        self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))

    def log_message(self, *arguments):
        pass


def _halves(text):
    return [text[: len(text) // 2], text[len(text) // 2 :]] if text else []


def in_turn(*steps):
    """A script that takes one step for each request: a command to run, or a function of the call."""
    steps = list(steps)

    def script(call):
        step = steps.pop(0) if steps else lambda call: call.say("All done")
        return call.run(step) if isinstance(step, str) else step(call)

    return script


def config_for(provider, api="chat", more=""):
    model = f'[models.default]\nprovider = "main"\nname = "scripted"\n{more}\n'
    return f'[providers.main]\napi = "{api}"\nbase_url = "{provider.url}"\n{model}'
