"""Stands in for an agent, whose process waits at a gate while the test calls with its token."""

import httpx

from tests.support.waiting import Gate


class Agent:
    def __init__(self, stack, repo, folder, then="", first="", **fields):
        """Its script runs `first`, waits at the gate, and then runs `then`."""
        folder.mkdir()
        self.gate = Gate(folder / "gate")
        self.task = stack.create(
            f"{first}\nenv -0 > {folder}/env; {self.gate}\n{then}", repo, **fields
        )
        self.gate.wait()
        self.environment = dict(
            entry.split("=", 1) for entry in (folder / "env").read_text().split("\0") if entry
        )
        self.token = self.environment["MINION_API_TOKEN"]
        self.http = httpx.Client(
            base_url=self.environment["MINION_API_BASE_URL"],
            headers={"Authorization": f"Bearer {self.token}"},
            timeout=60,
            trust_env=False,
        )

    @property
    def git_url(self):
        return (
            self.http.get("agent/task").json()["git_repo_url"].replace("://", f"://x:{self.token}@")
        )

    def close(self):
        self.gate.open()
        self.http.close()
