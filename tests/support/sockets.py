"""A real WebSocket client that keeps what it hears."""

import contextlib
import json

from websockets.sync.client import connect


class Listener:
    def __init__(self, socket):
        self.socket, self.frames = socket, []

    def send(self, frame):
        self.socket.send(frame if isinstance(frame, str) else json.dumps(frame))

    def until(self, kind, **data):
        while True:
            self.frames.append(frame := json.loads(self.socket.recv(90)))
            if frame["type"] == kind and frame["data"].items() >= data.items():
                return frame

    def heard(self, kind, **data):
        return [
            one["data"]
            for one in self.frames
            if one["type"] == kind and one["data"].items() >= data.items()
        ]


@contextlib.contextmanager
def listening(url, **options):
    with connect(url.replace("http", "ws", 1), proxy=None, close_timeout=0.2, **options) as socket:
        yield Listener(socket)
