import base64
import contextlib
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.github import running_github
from tests.support.repos import ANSWER, CHECK, ENVIRONMENT, Repo
from tests.support.sshd import Sshd
from tests.support.stack import Stack
from tests.support.tools import from_conda_forge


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


@pytest.fixture
def git_server():
    """Serves a repo over HTTP, behind a password."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _GitBackend) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()

        def serve(repo, password):
            server.root = str(repo.path.parent)
            server.authorization = "Basic " + base64.b64encode(f"me:{password}".encode()).decode()
            return f"http://127.0.0.1:{server.server_port}/{repo.path.name}"

        serve.server, server.down = server, False
        yield serve
        server.shutdown()


@pytest.fixture
def sshd(tmp_path):
    with contextlib.closing(Sshd(tmp_path / "host")) as sshd:
        yield sshd.start()


@pytest.fixture(scope="session")
def github():
    with running_github() as forge:
        yield forge


@pytest.fixture(params=["gitea", "github"])
def forge(request):
    forge = request.getfixturevalue(request.param)
    yield forge
    forge.intercept = None
    assert forge.violations == []


@pytest.fixture
def project(forge):
    return forge.new_project(ANSWER | {".shiftboss.toml": f'checks = ["{CHECK}"]\n'})


@pytest.fixture(scope="session")
def hooked_stack(tmp_path_factory, gitea, github):
    """Knows both forges, and never polls."""
    config = (
        "[orchestrator]\nmax_repair_rounds = 2\n"
        + gitea.config(poll_seconds=0)
        + github.config(poll_seconds=0)
    )
    with contextlib.closing(Stack(tmp_path_factory.mktemp("hooked"), config)) as stack:
        yield stack.up()
        assert "Traceback" not in stack.output


@pytest.fixture
def hooked(hooked_stack, forge, project):
    project.hook(
        f"{hooked_stack.url}/api/v1/webhooks/{'forgejo' if forge.kind == 'gitea' else 'github'}",
        forge.secret,
    )
    return hooked_stack


@pytest.fixture(scope="session")
def plain_stack(tmp_path_factory):
    """For contracts whose requests name no agent and no repo."""
    folder = tmp_path_factory.mktemp("plain")
    config = f"""[orchestrator]
        default_agent = "shell"
        default_repo = "{Repo.make(folder / "origin")}"
        cors_origins = ["http://localhost:5173/"]
        [limits]
        socket_stall_seconds = 3
    """
    with contextlib.closing(Stack(folder, config)) as stack:
        stack.environment["PATH"] += f":{from_conda_forge('nodejs', '24')}"
        yield stack.up()
        assert "Traceback" not in stack.output
