"""Turns an order into a supervised, confined process: on the worker's machine and at an outpost alike."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from adapters.concurrency import in_thread
from adapters.editable_installs import python_path
from adapters.files import remove
from adapters.harnesses import file_tools
from adapters.harnesses.harness import AgentCommand, Login, Turn, TurnModel
from adapters.harnesses.registry import HARNESSES
from adapters.harnesses.shell import interpreter
from adapters.outpost.isolated_python import PACKAGES, run_module
from adapters.sandbox.bubblewrap import Access, Sandbox
from adapters.sandbox.toolchains import rustup_home
from adapters.supervisor.job import Exit
from adapters.workspace import Site, Workspace, kept_folder
from domain.errors import BadInput
from domain.text import shorten

ProcessKind = Literal["arrive", "chore", "command", "script", "file_tool", "turn"]

CHORES = "chores"  # the handover that they share
_LONGEST_VARIABLE = 30_000  # characters; Linux allows 128 KiB


@dataclass(frozen=True)
class ProcessSpec:
    """One process, in terms that hold on any machine."""

    kind: ProcessKind
    details: Mapping[str, Any]
    timeout: float
    environment: Mapping[str, str] = field(default_factory=dict)
    cache: Sequence[str] = ()
    token: str | None = None  # only the agent's own processes get one
    login: bool = False
    agent_environment: Mapping[str, str] = field(default_factory=dict)
    folder: str = ""  # of the clone


@dataclass(frozen=True)
class ProcessLauncher:
    site: Site
    workspace: Workspace
    sandbox: Sandbox
    caches: Path
    conversation: Path
    server_url: str
    search_path: str | None
    checkout: Path | None = None

    async def run(self, name: str, order: ProcessSpec, log: Path) -> Exit:
        """The one way to run an agent, or code that an agent may have written."""
        if (job := self.site.job(name)).begun:
            return await job.wait()
        cwd = self.workspace.enter(order.folder)
        start = await in_thread(self._make_ready, name, order, cwd)
        return await self.site.run(
            name, start.argv, cwd, start.environment, log, order.timeout, start.stdin
        )

    def _make_ready(self, name: str, order: ProcessSpec, cwd: Path) -> AgentCommand:
        workspace, environment = self.workspace, self._environment(order)
        start, access = _KINDS[order.kind](self, self.site.handover(name), order, environment)
        environment |= {**start.environment, **order.agent_environment}
        # As mount points, the clone and HOME cannot be swapped for links that would lead our own writes astray.
        caches = [kept_folder(self.caches, path) for path in order.cache]
        access = (
            Access([workspace.folder, workspace.clone, workspace.home, *caches], start.readable)
            + access
        )
        # A chore can run beside the agent, whose /tmp has mount points that must stay.
        argv, tmp = (
            start.argv,
            self.site.folder / "tmp" / (CHORES if order.kind == "chore" else workspace.folder.name),
        )
        if self.sandbox.program:
            argv = self.sandbox.wrap(argv, cwd, tmp, environment["PATH"], access)
        return AgentCommand(argv, start.stdin, environment)

    def _environment(self, order: ProcessSpec) -> dict[str, str]:
        basics = self.workspace.environment(self.search_path)
        editable = (
            python_path(basics["PATH"], self.checkout, self.workspace.clone)
            if self.checkout
            else {}
        )
        environment = basics | editable | rustup_home(basics["PATH"]) | dict(order.environment)
        url, token = self.server_url, order.token
        if token:
            environment |= {"MINION_API_BASE_URL": f"{url}/", "MINION_API_TOKEN": token}
        if token and not order.login:
            environment |= {"OPENAI_BASE_URL": f"{url}/v1", "OPENAI_API_KEY": token}
            environment |= {"ANTHROPIC_BASE_URL": url, "ANTHROPIC_AUTH_TOKEN": token}
        return environment


Kind = Callable[
    [ProcessLauncher, Path, ProcessSpec, Mapping[str, str]], tuple[AgentCommand, Access]
]


def _command(
    bench: ProcessLauncher, folder: Path, order: ProcessSpec, environment: Mapping[str, str]
) -> tuple[AgentCommand, Access]:
    return AgentCommand([interpreter(), "-c", order.details["text"]]), Access()


def _script(
    bench: ProcessLauncher, folder: Path, order: ProcessSpec, environment: Mapping[str, str]
) -> tuple[AgentCommand, Access]:
    script = _hand_over(folder, "call", order.details["text"])
    return AgentCommand([interpreter(), str(script)], readable=[script]), Access()


def _file_tool(
    bench: ProcessLauncher, folder: Path, order: ProcessSpec, environment: Mapping[str, str]
) -> tuple[AgentCommand, Access]:
    call, program = (
        _hand_over(folder, "call", order.details["arguments"]),
        Path(file_tools.__file__),
    )
    argv = [
        sys.executable,
        "-I",
        "-S",
        "-X",
        "utf8",
        str(program),
        order.details["name"],
        str(order.details["room"]),
    ]
    return AgentCommand(argv, call, readable=[call, program]), Access()


def _chore(
    bench: ProcessLauncher, folder: Path, order: ProcessSpec, environment: Mapping[str, str]
) -> tuple[AgentCommand, Access]:
    shared = bench.site.handover(CHORES)
    for needed in (
        shared,
        bench.workspace.clone,
        bench.workspace.home,
    ):  # an agent can remove even these
        needed.mkdir(parents=True, exist_ok=True)
    argv = run_module(
        "adapters.outpost.clone_commands", order.details["name"], shared, order.details["start"]
    )
    # If a supervisor is lost, all that has its HOME is killed, and that must not be the agent.
    return AgentCommand(
        argv, None, {"HOME": str(bench.workspace.folder / CHORES)}, PACKAGES
    ), Access([shared])


def _turn(
    bench: ProcessLauncher, folder: Path, order: ProcessSpec, environment: Mapping[str, str]
) -> tuple[AgentCommand, Access]:
    details, news = order.details, order.details["news"]
    message = _hand_over(folder, "message", news)
    turn = Turn(
        command=details["command"],
        model=details["model"] and TurnModel(**details["model"]),
        login=order.login,
        folder=folder,
        environment={**environment, **order.agent_environment},
        **{name: details[name] for name in ("prompt", "whole", "sequel", "session")},
    )
    start = HARNESSES[details["harness"]](turn)
    wanted = [*(f"~/{name}" for name in start.keep), *details["keep"]]
    access = Access(
        [folder, *(bench.workspace.link_kept(bench.conversation, path) for path in wanted)],
        (),
        turn.command,
    )
    if start.login:
        access += _lend_login(bench, start.login)
    told = {
        "SHIFTBOSS_MESSAGE": shorten(news, _LONGEST_VARIABLE),
        "SHIFTBOSS_MESSAGE_FILE": str(message),
    }
    return AgentCommand(
        start.argv, start.stdin, (told if news else {}) | dict(start.environment), start.readable
    ), access


_KINDS: dict[str, Kind] = {
    "command": _command,
    "script": _script,
    "file_tool": _file_tool,
    "chore": _chore,
    "turn": _turn,
}


def _hand_over(folder: Path, name: str, text: str) -> Path:
    remove(folder)
    folder.mkdir(parents=True)
    (folder / name).write_bytes(text.encode())
    return folder / name


def _lend_login(bench: ProcessLauncher, login: Login) -> Access:
    """It is linked and never copied: Codex's refresh token works only once."""
    if not login.folder.is_dir():
        raise BadInput(
            f"There is no login in {login.folder}. Run the agent's CLI once yourself, and log in."
        )
    bench.workspace.link(f"~/{login.name}", login.folder)
    for name in (
        login.guarded if bench.sandbox.program else ()
    ):  # only what exists can be made read-only
        if name.endswith("/"):
            (login.folder / name).mkdir(exist_ok=True)
        elif not os.path.lexists(login.folder / name):
            (login.folder / name).write_text("{}\n" if name.endswith(".json") else "")
    covered = {login.folder / name: kept_folder(bench.conversation, name) for name in login.private}
    return Access([login.folder], [login.folder / name for name in login.guarded], covered=covered)
