"""An origin that is served over HTTP, behind a password."""

import base64
import contextlib
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.repos import ENVIRONMENT


class _GitBackend(BaseHTTPRequestHandler):
    def do_GET(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.server.down:
            return self.wfile.write(b"HTTP/1.0 503 Away\r\n\r\n")
        if self.headers["Authorization"] != self.server.authorization:
            return self.wfile.write(b'HTTP/1.0 401 No\r\nWWW-Authenticate: Basic realm="x"\r\n\r\n')
        path, _, query = self.path.partition("?")
        variables = {
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "REQUEST_METHOD": self.command,
            "REMOTE_USER": "me",
        }
        variables |= {"GIT_PROJECT_ROOT": self.server.root, "GIT_HTTP_EXPORT_ALL": "1"}
        variables |= {"CONTENT_TYPE": self.headers.get("Content-Type", "")}
        answer = subprocess.run(
            ["git", "http-backend"], env=ENVIRONMENT | variables, input=body, capture_output=True
        )
        status = b"404 No" if answer.stdout.startswith(b"Status: 404") else b"200 OK"
        self.wfile.write(b"HTTP/1.0 %s\r\n%s" % (status, answer.stdout))

    do_POST = do_GET


@contextlib.contextmanager
def running_git_server():
    """Yields a function that serves a repo, and returns its URL."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _GitBackend) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def serve(repo, password):
            server.root = str(repo.path.parent)
            server.authorization = "Basic " + base64.b64encode(f"me:{password}".encode()).decode()
            return f"http://127.0.0.1:{server.server_port}/{repo.path.name}"

        serve.server, server.down = server, False
        yield serve
        server.shutdown()
