"""What the tests' forges share: the HTTP front for Shiftboss, and a person's use of git."""

import contextlib
import json
import secrets
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.support.repos import Repo
from tests.support.waiting import eventually

ACCESS = {"owner": "admin", "bot": "write", "writer": "write", "reader": "read"}
_OF_ONE_HOP = {"connection", "content-length", "expect", "keep-alive", "transfer-encoding"}


class Front(ThreadingHTTPServer):
    """`serve` takes a request and returns (status, headers, body).

    The body is bytes, text, or else sent as JSON.
    """

    request_queue_size = 512

    def __init__(self, serve):
        super().__init__(("127.0.0.1", 0), Request)
        self.serve, self.url = serve, f"http://127.0.0.1:{self.server_port}"
        threading.Thread(
            target=self.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True
        ).start()

    def close(self):
        self.shutdown()
        self.server_close()


class Request(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()

    def _answer(self):
        self.route, _, self.query = self.path.partition("?")
        self.body = self._read()
        status, headers, body = self.server.serve(self)
        headers = {name.lower(): value for name, value in end_to_end(headers).items()}
        if not isinstance(body, bytes | str):
            body = json.dumps(body)
            headers = {"content-type": "application/json; charset=utf-8"} | headers
        body = body.encode() if isinstance(body, str) else body
        own = {"date": self.date_time_string(), "content-length": len(body), "connection": "close"}
        self.send_response_only(status)
        for name, values in (own | headers).items():
            for value in values if isinstance(values, list) else [values]:
                self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = _answer

    def _read(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        chunks = []
        while size := int(self.rfile.readline().strip() or b"0", 16):
            chunks.append(self.rfile.read(size))
            self.rfile.readline()
        self.rfile.readline()
        return b"".join(chunks)

    def log_message(self, *arguments):
        pass


def end_to_end(headers):
    return {name: value for name, value in headers.items() if name.lower() not in _OF_ONE_HOP}


class Forge:
    """The base of the tests' forges.

    `requests` and `intercept` see an API path as it was sent, less the API's root and the query.
    """

    kind = prefix = api = None

    def __init__(self, folder, cleanup):
        self.folder, self.requests, self.violations, self.intercept = folder, [], [], None
        self.url = cleanup.enter_context(contextlib.closing(Front(self._serve))).url + self.prefix

    @property
    def secret(self):
        return f"{self.kind}-secret"

    def config(self, poll_seconds, token=None, project=None):
        repo = (
            f'[repos.app]\nurl = "{project.clone_url}"\nforge = "{self.kind}"\n' if project else ""
        )
        return (
            f'[forges.{self.kind}]\nkind = "{self.kind}"\nurl = "{self.url}/"\n'
            f'token = "{token or self.new_token()}"\n'
            f'webhook_secret = "{self.secret}"\npoll_seconds = {poll_seconds}\n{repo}'
        )

    def _serve(self, request):
        root = self.prefix + self.api
        if not request.route.startswith(f"{root}/"):
            return self.serve_other(request)
        path, intercept = request.route.removeprefix(root), self.intercept
        self.requests.append((request.command, path))
        if intercept:
            return intercept(request.command, path, lambda: self.serve_api(request))
        return self.serve_api(request)


class Project:
    def __init__(self, forge, password, name=None):
        """`password` is the one that `writer` gives to git."""
        self.forge, self.name = forge, name or f"project-{secrets.token_hex(4)}"
        self.full_name = f"owner/{self.name}"
        self.url = f"{forge.url}/{self.full_name}"
        self.clone_url = f"{self.url}.git"
        self._remote = self.clone_url.replace("://", f"://writer:{password}@")
        self._clone = Repo.make(forge.folder / "clones" / self.name, files={})
        self._using_clone = threading.Lock()

    def commit(self, branch, files, start="main"):
        """Adds a commit to a branch. A new branch starts from `start`."""
        with self._using_clone:
            tips = self.tips()
            if parent := next((name for name in (branch, start) if name in tips), None):
                self._clone.git("fetch", self._remote, f"refs/heads/{parent}")
                self._clone.git("checkout", "--force", "--detach", "FETCH_HEAD")
            commit = self._clone.commit(files)
            self._clone.git("push", self._remote, f"HEAD:refs/heads/{branch}")
            return commit

    def task_in(self, stack, number):
        """Waits for the issue's task."""
        task = {"id": f"{self.full_name}#{number}"}
        eventually(lambda: stack.http.get(stack.at(task)).is_success)
        return stack.get(task)

    def delete_branch(self, branch):
        self._clone.git("push", self._remote, f":refs/heads/{branch}")

    def tip(self, branch):
        return self.tips().get(branch)

    def read(self, branch, path):
        with self._using_clone:
            self._clone.git("fetch", self._remote, f"refs/heads/{branch}")
            return self._clone.read("FETCH_HEAD", path)

    def git_on(self, branch, *arguments):
        """Runs git in a clone where `FETCH_HEAD` is the branch's tip."""
        with self._using_clone:
            self._clone.git("fetch", self._remote, f"refs/heads/{branch}")
            return self._clone.git(*arguments)

    def tips(self):
        return tips_in(self._clone.git("ls-remote", "--heads", self._remote))


def tips_in(listing):
    return {
        ref.removeprefix("refs/heads/"): commit
        for commit, ref in map(str.split, listing.splitlines())
    }


def summary(pull, branch):
    """A pull request from either API, as tests see it."""
    return {
        "number": pull["number"],
        "url": pull["html_url"],
        "title": pull["title"],
        "body": pull["body"] or "",
        "state": "merged" if pull["merged"] else pull["state"],
        "branch": branch,
        "base": pull["base"]["ref"],
        "head": pull["head"]["sha"],
    }
