"""A model provider on loopback whose answers are scripted."""

import contextlib
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

USAGE = {"prompt_tokens": 11, "completion_tokens": 7, "total_tokens": 18}


class Provider(ThreadingHTTPServer):
    """`script` is called with each request's handler, and answers through it."""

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

    def do_POST(self):
        self.body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.server.requests.append(self)
        with contextlib.suppress(ConnectionError):
            self.server.script(self)

    def answer(self, status, body, **headers):
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.begin(status, {"Content-Type": "application/json", "Content-Length": len(content)} | headers)
        self.wfile.write(content)

    def say(self, text, **message):
        head = {"id": "chatcmpl-1", "created": 1, "model": self.body["model"]}
        if not self.body.get("stream"):
            reason = "tool_calls" if message else "stop"
            choice = {"index": 0, "message": {"role": "assistant", "content": text, **message}, "finish_reason": reason}
            return self.answer(200, head | {"object": "chat.completion", "choices": [choice], "usage": USAGE})
        self.begin_stream()
        for word in text.split():
            self.event(head | {"choices": [{"index": 0, "delta": {"content": word}}]})
        if self.body.get("stream_options", {}).get("include_usage"):
            self.event(head | {"choices": [], "usage": USAGE})
        self.event("[DONE]")
        self.chunk(b"")

    def begin(self, status, headers):
        self.send_response(status)
        for name, value in (headers | {"Connection": "close"}).items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()

    def begin_stream(self):
        self.begin(200, {"Content-Type": "text/event-stream", "Transfer-Encoding": "chunked"})

    def event(self, data):
        self.chunk(f"data: {data if isinstance(data, str) else json.dumps(data)}\n\n".encode())

    def chunk(self, data):
        self.wfile.write(b"%x\r\n%s\r\n" % (len(data), data))

    def log_message(self, *arguments):
        pass
