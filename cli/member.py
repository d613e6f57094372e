"""A fleet member: registers, heartbeats, pulls tasks, and gives each to an outpost, which outlives it."""

import asyncio
import contextlib
import hashlib
import itertools
import secrets
import shutil
import signal
import socket
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import httpx

from adapters import config_loader
from adapters.concurrency import alongside, first_of, pause
from adapters.config_file import ConfigFile
from adapters.data_folder import DataFolder
from adapters.files import read_plain, write_whole
from adapters.locks import try_lock
from adapters.outpost import tickets
from adapters.sandbox.bubblewrap import Sandbox
from adapters.terminal import say
from domain.config import LOGINS, Config
from domain.errors import BadInput, NotFound, ShiftbossError, Unauthorized, Unavailable

_WAIT_SECONDS = 5
_LONGEST_BEAT_SECONDS = 30


@dataclass(frozen=True)
class Terms:
    url: str
    token: str | None
    agent: str | None
    slots: int
    capabilities: list[str] | None
    name: str | None


class Member:
    def __init__(
        self,
        terms: Terms,
        config: Config,
        root: Path,
        blank: tickets.Ticket,
        http: httpx.AsyncClient,
    ) -> None:
        self.terms, self.root, self.blank, self.http = terms, root, blank, http
        self.agent_name = terms.agent or config.orchestrator.usual_agent
        self.agent = config.agent(self.agent_name)
        program = next(iter(self.agent.command), LOGINS.get(self.agent.harness))
        if program and not shutil.which(program, path=self.agent.env.get("PATH")):
            raise BadInput(
                f"The agent `{self.agent_name}` needs `{program}`, which this machine does not have."
            )
        self.name = terms.name or _lasting_name(root)
        # Unless it is asked to, a shell never gets an issue that was written for a model.
        usual = [self.agent_name, *([] if self.agent.harness == "shell" else ["code"])]
        self.capabilities = terms.capabilities or usual
        self.draining, self.leaving, self.beat_now = (
            asyncio.Event(),
            asyncio.Event(),
            asyncio.Event(),
        )
        self.is_away = self.has_joined = False

    async def serve(self) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal)
        await self._register()
        self.has_joined = True
        say(
            f"Joined {self.terms.url} as `{self.name}`, with {self.agent_name} in {self.terms.slots} slot(s).",
            "green",
        )
        async with (
            alongside(self._beat()) as beating,
            alongside(self._work()) as working,
            alongside(self.leaving.wait()) as leaving,
        ):
            await first_of(beating, working, leaving)
            for future in (beating, working):
                if future.done():
                    future.result()
        with contextlib.suppress(Unavailable, NotFound):
            requeued = (await self._call("agents/deregister")).json()["requeued_tasks"]
            say(
                "Left the fleet."
                + (f" {requeued} task(s) went back to the queue." if requeued else "")
            )

    def _on_signal(self) -> None:
        if self.draining.is_set():
            return self.leaving.set()
        say(
            "Draining: running tasks are finished first. Signal again to hand them back now.",
            "yellow",
        )
        self.draining.set()
        self.beat_now.set()

    async def _work(self) -> None:
        while not self.draining.is_set():
            tickets.revive(self.root)
            try:
                await self._pull()
            except Unavailable:
                await asyncio.sleep(1)
        while tickets.revive(self.root):
            await asyncio.sleep(0.2)

    async def _pull(self) -> None:
        """The agent's arguments and environment can hold secrets, and stay on this machine."""
        shown = self.agent.model_dump(mode="json", exclude_unset=True, exclude={"env"})
        own = {"name": self.agent_name, "settings": shown | {"command": self.agent.command[:1]}}
        response = await self._call("tasks/dequeue", wait_seconds=_WAIT_SECONDS, outpost=own)
        if response.status_code == 204:
            return
        task, (name, repo) = response.json(), response.headers["Shiftboss-Ticket"].split()
        ticket = replace(
            self.blank,
            alias=name.partition("-")[0],
            key=task["token"],
            repo=repo,
            url=task["git_repo_url"].rpartition("/git/")[0],
            command=list(self.agent.command),
            environment=self.agent.env,
        )
        tickets.issue(self.root, name, ticket)
        say(f"Took {task['task_id']}: {task['pr_title']}")
        await self._check_reach(f"{ticket.url}/outpost/")

    async def _check_reach(self, url: str) -> None:
        """An outpost has no terminal to complain on. With no key, Shiftboss itself answers 410 there."""
        with contextlib.suppress(httpx.HTTPError):
            if (await self.http.get(f"{url}-/jobs")).status_code == 410:
                return
        say(
            f"warning: {url} cannot be reached from here. Check the server's `public_url`, and any proxy.",
            "yellow",
        )

    async def _beat(self) -> None:
        while True:
            seconds = 1.0
            try:
                response = await self._call("agents/heartbeat", draining=self.draining.is_set())
                seconds = min(
                    float(response.headers.get("Heartbeat-Timeout", "inf")) / 4,
                    _LONGEST_BEAT_SECONDS,
                )
            except NotFound:  # the server has a new store
                with contextlib.suppress(Unavailable):
                    await self._register()
            except Unavailable:
                pass
            await pause(self.beat_now, seconds)

    async def _register(self) -> None:
        facts = {"agent_type": self.agent.harness, "hostname": socket.gethostname()}
        await self._call(
            "agents/register",
            capabilities=self.capabilities,
            max_concurrency=self.terms.slots,
            **facts,
        )

    async def _call(self, path: str, **body: Any) -> httpx.Response:
        try:
            response = await self.http.post(f"/api/v1/{path}", json={"agent_id": self.name, **body})
        except httpx.TransportError as error:
            raise self._away(str(error) or type(error).__name__) from None
        is_a_proxys = self.has_joined and not response.is_success and _said(response) is None
        if is_a_proxys or response.status_code >= 500 or response.status_code in (408, 429):
            raise self._away(f"it answers {response.status_code}")
        if self.is_away:
            self.is_away = False
            self.beat_now.set()
            say("The server is back.", "green")
        if response.is_success:
            return response
        raise _refusal(response)

    def _away(self, why: str) -> Unavailable:
        error = Unavailable(f"Cannot reach {self.terms.url} ({why}).")
        if not self.is_away:
            say(f"{error} Running tasks go on meanwhile.", "yellow")
        self.is_away = True
        return error


def join(terms: Terms, file: ConfigFile, data: DataFolder) -> None:
    config = config_loader.load(file)
    chosen = config.orchestrator
    sandbox = Sandbox.find(chosen.sandbox, chosen.sandbox_paths, data.root, file.path)
    if not sandbox.program:
        say(
            f"There is no sandbox ({sandbox.why_none}): agents and set-ups can reach what you can.",
            "yellow",
        )
    data.create()
    url = (terms.url if "://" in terms.url else f"http://{terms.url}").rstrip("/")
    blank = tickets.Ticket(
        "", "", "", sandbox=chosen.sandbox, sandbox_paths=list(chosen.sandbox_paths)
    )
    blank = replace(blank, data=str(data.root), config_file=str(file.path) if file.path else None)

    async def main() -> None:
        headers = (
            {b"Authorization": f"Bearer {terms.token.strip()}".encode()} if terms.token else {}
        )
        async with httpx.AsyncClient(base_url=url, headers=headers, timeout=30) as http:
            await Member(terms, config, _own_folder(data, url), blank, http).serve()

    try:
        asyncio.run(main())
    except httpx.InvalidURL as error:
        raise BadInput(
            f"`{terms.url}` is not a URL like http://127.0.0.1:8080 ({error})."
        ) from None


def _own_folder(data: DataFolder, url: str) -> Path:
    """The first that no other `join` holds, so that one which is started again finds its tasks."""
    for number in itertools.count(1):
        folder = data.members / f"{hashlib.sha256(url.encode()).hexdigest()[:8]}-{number}"
        folder.mkdir(parents=True, exist_ok=True)
        if try_lock(folder / "lock") is not None:
            return folder
    raise AssertionError


def _lasting_name(root: Path) -> str:
    if not (name := read_plain(root / "name").decode()):
        write_whole(root / "name", name := f"{socket.gethostname()}-{secrets.token_hex(2)}")
    return name


def _said(response: httpx.Response) -> str | None:
    try:
        return str(response.json()["error"])
    except (ValueError, LookupError, TypeError):
        return None


def _refusal(response: httpx.Response) -> ShiftbossError:
    if (said := _said(response)) is None:
        return BadInput(
            f"{response.url} answered {response.status_code}, and not like Shiftboss. Check the URL."
        )
    if response.status_code == 401:
        return Unauthorized(
            "The server refuses the token. Give its `http_pull_token` with --token."
        )
    return (NotFound if response.status_code == 404 else BadInput)(said)
