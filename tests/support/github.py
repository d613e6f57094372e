"""A stand-in for GitHub on loopback.

Every API request and answer is held to GitHub's own description.
"""

import base64
import contextlib
import hashlib
import hmac
import json
import secrets
import subprocess
import tempfile
import threading
import time
import traceback
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

import httpx

from tests.support import github_apps, github_graphql
from tests.support.forge import Forge, Front
from tests.support.github_operations import OPERATIONS, Refusal
from tests.support.github_project import GitHubProject
from tests.support.github_schema import Description
from tests.support.repos import ENVIRONMENT

_GONE = 404, {}, b""
_API_VERSION = "2022-11-28"

# What a fine-grained token needs, by the start of an operation's name. The first that fits counts.
_PERMISSIONS = {
    "repos/get-collaborator-permission-level": "metadata",
    "repos/get-combined-status-for-ref": "statuses",
    "repos/list-commit-statuses-for-ref": "statuses",
    "repos/create-commit-status": "statuses:write",
    "repos/get": "metadata",  # the repo itself, and its rules
    "git/": "contents",
    "pulls/merge": "contents",
    "pulls/": "pull_requests",
    "issues/": "issues",
    "actions/": "actions",
    "checks/": "checks",  # only an App's token can have it
}
_WITHOUT_CI = ("metadata", "contents", "issues", "pull_requests")


class GitHub(Forge):
    kind, prefix, api = "github", "", "/api/v3"

    def __init__(self, folder, cleanup):
        self.description = Description(OPERATIONS)
        self.page_size = 100
        self.lock = threading.RLock()
        self._writers_token = secrets.token_hex(18)
        self._users, self._projects, self.logs = {self._writers_token: "writer"}, {}, {}
        self._permissions = {}  # of the tokens that do not have them all
        self._apps, self.lfs = [], {}
        self._client = cleanup.enter_context(httpx.Client(timeout=10, trust_env=False))
        self._deliveries = ThreadPoolExecutor(1)
        cleanup.callback(self._deliveries.shutdown, cancel_futures=True)
        self.storage = cleanup.enter_context(contextlib.closing(Front(self._serve_storage))).url
        super().__init__(folder, cleanup)

    def new_token(self):
        self._users[token := f"ghp_{secrets.token_hex(18)}"] = "bot"
        return token

    def new_fine_grained_token(self, *for_ci):
        """Makes a token with only these of `statuses`, `statuses:write`, `checks` and `actions`."""
        token = f"github_pat_{secrets.token_hex(18)}"
        self._users[token] = "bot"
        self._permissions[token] = {*_WITHOUT_CI, *for_ci}
        return token

    def new_app(self, key_file):
        self._apps.append(app := github_apps.App(self, key_file))
        return app

    def _caller(self, token):
        """Returns a token's user, its permissions and the projects that it sees, or else None."""
        if token in self._users:
            return self._users[token], self._permissions.get(token), self._projects
        for app in self._apps:
            if time.time() < app.expiries.get(token, 0):
                visible = {name: self._projects[name] for name in app.repos}
                return app.login, github_apps.PERMISSIONS, visible
        return None

    def revoke(self, token):
        del self._users[token]

    def new_project(self, files, name=None):
        project = GitHubProject(self, self._writers_token, name)
        self._projects[project.full_name] = project
        project.commit("main", files)
        return project

    def deliver(self, url, secret, event, payload):
        body = json.dumps(payload).encode()
        headers = {
            "Content-Type": "application/json",
            "User-Agent": "GitHub-Hookshot/0",
            "X-GitHub-Event": event,
        }
        headers["X-GitHub-Delivery"] = str(uuid.uuid4())
        if secret:
            headers["X-Hub-Signature-256"] = (
                f"sha256={hmac.new(secret.encode(), body, 'sha256').hexdigest()}"
            )
        self._deliveries.submit(self._client.post, url, content=body, headers=headers)

    def serve_api(self, request):
        try:
            status, headers, body, problems = self._perform(request)
        except Exception:
            status = 500
            headers = {}
            body = {"message": "Server Error"}
            problems = [traceback.format_exc()]
        self.violations += [f"{request.command} {request.path}: {problem}" for problem in problems]
        if status == 302:
            return status, headers, b""
        body = json.dumps(body).encode()
        if request.command == "GET" and status == 200:
            headers["ETag"] = f'W/"{hashlib.sha256(body).hexdigest()}"'
            if request.headers["If-None-Match"] == headers["ETag"]:
                return 304, {"ETag": headers["ETag"]}, b""
        return status, headers | {"Content-Type": "application/json; charset=utf-8"}, body

    def _perform(self, request):
        operation, in_path = self.description.find(
            request.command, request.route.removeprefix(self.api)
        )
        if not operation:
            return 404, {}, {"message": "Not Found"}, ["no such operation is served"]
        arguments, problems = operation.read(in_path, request.query, request.body)
        if (
            not request.headers["User-Agent"]
            or request.headers["X-GitHub-Api-Version"] != _API_VERSION
        ):
            problems.append("the user agent or the API version is missing")
        if operation.name.startswith("apps/"):
            return self._perform_as_app(request, operation, arguments, problems)
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        if not (caller := scheme.lower() in ("bearer", "token") and self._caller(token)):
            return 401, {}, {"message": "Bad credentials"}, problems
        by, permissions, projects = caller
        if not (project := projects.get(f"{arguments.pop('owner')}/{arguments.pop('repo')}")):
            return 404, {}, {"message": "Not Found"}, problems
        needed = next(
            name for start, name in _PERMISSIONS.items() if operation.name.startswith(start)
        )
        if permissions and needed not in permissions:
            level = "read" if request.command == "GET" else "write"
            headers = {
                "X-Accepted-GitHub-Permissions": f"{needed.partition(':')[0]}={level}",
                "X-RateLimit-Remaining": 4000,
            }
            return (
                403,
                headers,
                {"message": "Resource not accessible by personal access token"},
                problems,
            )
        if problems:
            return 422, {}, {"message": "Invalid request"}, problems
        page = max(arguments.pop("page", 0), 1)
        size = min(arguments.pop("per_page", 0), self.page_size)
        (serve, status, listed), headers = OPERATIONS[operation.name], {}
        with self.lock:
            try:
                body = serve(project, by=by, **arguments)
                if size:
                    items = body[listed] if listed else body
                    headers = self._links(request, page, -(-len(items) // size))
                    items = items[(page - 1) * size : page * size]
                    body = body | {listed: items} if listed else items
            except Refusal as refusal:
                status, body = refusal.args
            body = operation.shaped(status, body)
        return (
            status,
            {"Location": body} if status == 302 else headers,
            body,
            operation.check(status, body),
        )

    def _perform_as_app(self, request, operation, arguments, problems):
        try:
            app = github_apps.app_that_signed(request.headers.get("Authorization", ""), self._apps)
        except Refusal as refusal:
            return refusal.args[0], {}, refusal.args[1], problems
        serve, status, _ = OPERATIONS[operation.name]
        with self.lock:
            try:
                body = serve(app, **arguments)
            except Refusal as refusal:
                status, body = refusal.args
        body = operation.shaped(status, body)
        return status, {}, body, problems + operation.check(status, body)

    def _links(self, request, page, last):
        pages = {"next": page + 1, "last": last} if page < last else {}
        pages |= {"prev": page - 1, "first": 1} if page > 1 else {}
        url, query = self.url + request.route, dict(parse_qsl(request.query))
        links = [
            f'<{url}?{urlencode(query | {"page": page})}>; rel="{name}"'
            for name, page in pages.items()
        ]
        return {"Link": ", ".join(links)} if links else {}

    def _serve_storage(self, request):
        """Serves jobs' logs and Git LFS content."""
        if request.headers["Authorization"]:
            self.violations.append("a token was sent to the storage, which is another origin")
        if request.command == "PUT":
            self.lfs[request.route] = request.body
            return 200, {}, b""
        if request.route in self.lfs:
            return 200, {}, self.lfs[request.route]
        return (
            (200, {"Content-Type": "text/plain"}, self.logs[request.route])
            if request.route in self.logs
            else _GONE
        )

    def _serve_lfs_batch(self, request, project):
        batch = json.loads(request.body)
        for one in batch["objects"]:
            href = f"{self.storage}/{project.name}/{one['oid']}"
            one |= {"authenticated": True, "actions": {batch["operation"]: {"href": href}}}
        return 200, {"Content-Type": "application/vnd.git-lfs+json"}, {"objects": batch["objects"]}

    def _serve_graphql(self, request):
        self.requests.append((request.command, "/graphql"))
        caller = self._caller(request.headers.get("Authorization", "").removeprefix("Bearer "))
        if not caller:
            return 401, {}, {"message": "Bad credentials"}
        by, _, projects = caller
        with self.lock:
            body, problems = github_graphql.answer(request.body, projects, by)
        self.violations += [f"GraphQL: {problem}" for problem in problems]
        return 200, {}, body

    def serve_other(self, request):
        if (request.command, request.route) == ("POST", "/api/graphql"):
            if intercept := self.intercept:
                return intercept("POST", "/graphql", lambda: self._serve_graphql(request))
            return self._serve_graphql(request)
        scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
        caller = scheme.lower() == "basic" and self._caller(
            base64.b64decode(credentials).decode().partition(":")[2]
        )
        if not caller:
            return 401, {"WWW-Authenticate": 'Basic realm="GitHub"'}, b""
        by, _, projects = caller
        name, _, rest = request.route[1:].partition(".git/")
        if not (project := projects.get(name)):
            return _GONE
        if rest == "info/lfs/objects/batch":
            return self._serve_lfs_batch(request, project)
        variables = ENVIRONMENT | {
            "GIT_PROJECT_ROOT": str(project.bare),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": request.headers.get("Git-Protocol", ""),
            "PATH_INFO": f"/{rest}",
            "QUERY_STRING": request.query,
            "REQUEST_METHOD": request.command,
            "REMOTE_USER": by,
            "CONTENT_TYPE": request.headers.get("Content-Type", ""),
            "HTTP_CONTENT_ENCODING": request.headers.get("Content-Encoding", ""),
        }
        with self.lock:
            result = subprocess.run(
                ["git", "http-backend"], input=request.body, env=variables, capture_output=True
            )
            if rest == "git-receive-pack":
                project.follow_branches(by)
        head, _, body = result.stdout.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        return int(headers.pop("Status", "200")[:3]), headers, body


@contextlib.contextmanager
def running_github():
    with contextlib.ExitStack() as cleanup:
        yield GitHub(Path(cleanup.enter_context(tempfile.TemporaryDirectory())), cleanup)
