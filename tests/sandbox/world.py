"""The hosts that exist for this tier, and the servers that its tests put on them."""

import contextlib
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from adapters.network.connections import splice

MACHINE = "198.51.100.2"  # an address of the machine that Shiftboss runs on
OUTSIDE = "203.0.113.10"
ADDRESSES = {
    "files.example.com": OUTSIDE,
    "pypi.org": OUTSIDE,
    "other.test": OUTSIDE,
    "inward.example.com": "127.0.0.1",
    "machine.example.com": MACHINE,
}


class _Site(BaseHTTPRequestHandler):
    """Answers every GET with a greeting, and is also a proxy that leads every tunnel to itself."""

    protocol_version = "HTTP/1.1"

    def do_GET(self):
        self.server.requests.append((self.requestline, self.headers["Proxy-Authorization"]))
        self.send_response(200)
        self.send_header("Content-Length", "6")
        self.end_headers()
        self.wfile.write(b"hello\n")

    def do_CONNECT(self):
        self.server.requests.append((self.requestline, self.headers["Proxy-Authorization"]))
        self.send_response(200)
        self.end_headers()
        splice(self.connection, socket.create_connection(self.server.server_address))
        self.close_connection = True

    def log_message(self, *_):
        pass


@contextlib.contextmanager
def site(address, port=0):
    with ThreadingHTTPServer((address, port), _Site) as server:
        server.requests, server.port = [], server.server_address[1]
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield server
        finally:
            server.shutdown()


def probes(**urls):
    """A script that prints each name with the HTTP status of its URL, or with 000."""
    return "".join(
        f"curl -s -m 20 -o /dev/null -w '{name}=%{{http_code}}\\n' {url}; "
        for name, url in urls.items()
    )


def results(log):
    return dict(line.split("=") for line in log.split() if "=" in line)
