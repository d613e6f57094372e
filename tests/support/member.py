"""A fleet member that knows only the contract. It takes only the tasks that carry its own label."""

import secrets
from urllib.parse import quote

import httpx

from tests.support.repos import Repo, git


class Member:
    def __init__(self, stack, token=None, capability=None, prefix=""):
        self.stack, self.id, self.prefix = stack, f"worker-{secrets.token_hex(3)}", prefix
        self.capability, self.token = capability or f"only-{secrets.token_hex(3)}", token

    def send(self, method, path, body=None, status=200, **query):
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        url = f"{self.stack.url}{self.prefix}/api/v1/{path}"
        response = httpx.request(
            method,
            url,
            json=body,
            params=query,
            headers=headers,
            timeout=100,
            trust_env=False,
            verify=False,
        )
        assert status in (None, response.status_code), response.text
        if response.is_error:
            assert list(response.json()) == ["error"]
        return response.json() if response.content else None

    def post(self, path, status=200, **body):
        return self.send("POST", path, {"agent_id": self.id} | body, status)

    def register(self, slots=1, **fields):
        facts = {
            "agent_type": "shell",
            "hostname": "far",
            "capabilities": [self.capability],
            "max_concurrency": slots,
        }
        self.registry_token = self.post("agents/register", **facts | fields)["registry_token"]
        return self

    def queue(self, repo, prompt="Mend it", labels=(), **fields):
        return self.stack.create(
            prompt, repo, mode="http_pull", labels=[f"agent:{self.capability}", *labels], **fields
        )

    def dequeue(self, status=None, **fields):
        return self.post("tasks/dequeue", status, **{"capabilities": [self.capability]} | fields)

    def take(self, repo, **fields):
        return self.queue(repo, **fields), self.dequeue(200)

    def path(self, task, part=""):
        return f"tasks/{quote(task.get('task_id') or task['id'], safe='')}{part}"

    def get(self, task):
        return self.send("GET", self.path(task))

    def say(self, task, word, status=200):
        return self.send("POST", self.path(task, "/status"), {"status": word}, status)

    def complete(self, task, *artifacts, status=200, outcome="completed", **fields):
        receipt = {
            "task_id": task.get("task_id") or task["id"],
            "agent_id": self.id,
            "status": outcome,
        }
        receipt |= {
            "duration_seconds": 3,
            "summary": "Mended",
            "artifacts": artifacts,
            "error": None,
        }
        return self.send("POST", self.path(task, "/complete"), receipt | fields, status)

    def clone(self, job, folder):
        git(
            folder.parent,
            "clone",
            job["git_repo_url"].replace("://", f"://x:{job['token']}@"),
            folder,
        )
        return Repo(folder)

    def push(self, job, folder, files=None):
        clone = self.clone(job, folder)
        commit = clone.commit(files or {"answer.py": "ANSWER = 42\n"})
        clone.git("push")
        return commit
