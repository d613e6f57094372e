"""Works out the command for each kind of process, and writes the files that it is handed."""

import os
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

from adapters.environment.image import Image
from adapters.environment.lent_programs import ProgramLender
from adapters.files import remove
from adapters.harnesses import file_tools, mcp_bridge
from adapters.harnesses.harness import AgentCommand, Login, Turn, TurnModel
from adapters.harnesses.registry import HARNESSES
from adapters.outpost import isolated_python, protocol
from adapters.outpost.isolated_python import PACKAGES, run_module
from adapters.process_spec import CHECK_STARTER, CLONE_COMMANDS_FOLDER, ProcessSpec
from adapters.sandbox.sandbox import Access
from adapters.site import Site
from adapters.workspace import Workspace, kept_folder
from domain.errors import BadInput
from domain.text import shorten

_LONGEST_VARIABLE = 30_000  # characters; Linux allows 128 KiB


@dataclass(frozen=True)
class ProcessContext:
    """A process's spec, with the paths and the environment that it has on this machine."""

    spec: ProcessSpec
    environment: Mapping[str, str]
    handover: Path  # the folder for the files that it is handed
    site: Site
    workspace: Workspace
    conversation: Path
    image: Image | None
    shell: str
    search_path: str | None  # the machine's PATH, and not the image's
    is_sandboxed: bool

    def hand_over(self, name: str, text: str) -> Path:
        """Empties the handover folder, writes one file there, and returns the file's path."""
        remove(self.handover)
        self.handover.mkdir(parents=True)
        (self.handover / name).write_bytes(text.encode())
        return self.handover / name


ProcessPreparer = Callable[[ProcessContext], tuple[AgentCommand, Access]]


def prepare_command(process: ProcessContext) -> tuple[AgentCommand, Access]:
    """Returns the process's command, and the access that it needs beyond the workspace."""
    return _PREPARERS[process.spec.kind](process)


def _shell_command(process: ProcessContext) -> tuple[AgentCommand, Access]:
    return AgentCommand([process.shell, "-c", process.spec.details["text"]]), Access()


def _check(process: ProcessContext) -> tuple[AgentCommand, Access]:
    starter = [process.shell, str(process.handover / CHECK_STARTER)]
    argv = [*starter, process.shell, "-c", process.spec.details["script"]]
    return AgentCommand(argv), Access([process.handover])


def _network_holder(process: ProcessContext) -> tuple[AgentCommand, Access]:
    argv = ["/bin/sh", "-c", protocol.SLEEP_FOR_EVER]
    return AgentCommand(argv, None, {"PATH": os.defpath}), Access()


def _shell_script(process: ProcessContext) -> tuple[AgentCommand, Access]:
    script = process.hand_over("call", process.spec.details["text"])
    return AgentCommand([process.shell, str(script)], readable=[script]), Access()


def _file_tool(process: ProcessContext) -> tuple[AgentCommand, Access]:
    details = process.spec.details
    call = process.hand_over("call", details["arguments"])
    program = Path(file_tools.__file__)
    python = [sys.executable, *isolated_python.OPTIONS]
    argv = [*python, str(program), details["name"], str(details["room"])]
    return AgentCommand(argv, call, readable=[call, program]), Access()


def _clone_command(process: ProcessContext) -> tuple[AgentCommand, Access]:
    details = process.spec.details
    shared = process.site.handover(CLONE_COMMANDS_FOLDER)
    # An agent can remove even these folders.
    for needed in (shared, process.workspace.clone, process.workspace.home):
        needed.mkdir(parents=True, exist_ok=True)
    argv = run_module(protocol.CLONE_COMMANDS_MODULE, details["name"], shared, details["start"])
    # If a supervisor is lost, every process with its HOME is killed. A separate HOME keeps the
    # agent from being among them.
    home = process.workspace.folder / CLONE_COMMANDS_FOLDER
    return AgentCommand(argv, None, {"HOME": str(home)}, PACKAGES), Access([shared])


def _agent_turn(process: ProcessContext) -> tuple[AgentCommand, Access]:
    """Asks the agent's harness for the command, and links in the folders that outlast a turn."""
    spec = process.spec
    details = spec.details
    message = details[protocol.NEW_MESSAGES_KEY]
    message_file = process.hand_over("message", message)
    lender = _program_lender(process)
    python = lender.start(sys.executable) if lender else [sys.executable]
    skills = process.workspace.skills
    turn = Turn(
        command=lender.lend(details["command"]) if lender else details["command"],
        shell=process.shell,
        model=TurnModel(**details["model"]) if details["model"] else None,
        login=spec.login,
        folder=process.handover,
        environment={**process.environment, **spec.agent_environment},
        skills=skills if os.path.isdir(skills) else None,
        mcp_server=mcp_bridge.command(python),
        # An older server sends none.
        images={
            process.workspace.attachments / name: media_type
            for name, media_type in details.get("images", {}).items()
        },
        prompt=details["prompt"],
        whole=details["whole"],
        sequel=details["sequel"],
        session=details["session"],
    )
    start = HARNESSES[details["harness"]](turn)
    paths_to_keep = [*(f"~/{name}" for name in start.keep), *details["keep"]]
    kept = [process.workspace.link_kept(process.conversation, path) for path in paths_to_keep]
    access = Access(writable=[process.handover, *kept], programs=details["command"])
    if start.login:
        access += _lend_login(process, start.login)
    variables = {}
    if message:
        variables["SHIFTBOSS_MESSAGE"] = shorten(message, _LONGEST_VARIABLE)
        variables["SHIFTBOSS_MESSAGE_FILE"] = str(message_file)
    variables.update(start.environment)
    argv = start.argv
    if lender:
        if start.cli:  # so `argv` starts a driver, with this machine's Python
            argv = [*lender.start(argv[0]), *argv[1:]]
            lender.lend([start.cli])
        variables["PATH"] = f"{process.environment['PATH']}:{lender.folder}"
        access += lender.access()
    return AgentCommand(argv, start.stdin, variables, start.readable), access


def _program_lender(process: ProcessContext) -> ProgramLender | None:
    """Returns what lets the agent's CLI run in the image, if there is an image."""
    if not process.image:
        return None
    search_path = process.workspace.environment(process.search_path)["PATH"]
    return ProgramLender(process.image, search_path, process.handover / "programs")


def _lend_login(process: ProcessContext, login: Login) -> Access:
    """Links the user's login for an agent's CLI into HOME, and returns the access that it needs.

    The login is never copied, because Codex's refresh token works only once.
    """
    if not login.folder.is_dir():
        raise BadInput(
            f"There is no login in {login.folder}. Run the agent's CLI once yourself, and log in."
        )
    process.workspace.link(f"~/{login.name}", login.folder)
    if process.is_sandboxed:
        # The sandbox can make a path read-only only if the path exists.
        for name in login.guarded:
            if name.endswith("/"):
                (login.folder / name).mkdir(exist_ok=True)
            elif not os.path.lexists(login.folder / name):
                (login.folder / name).write_text("{}\n" if name.endswith(".json") else "")
    covered = {
        login.folder / name: kept_folder(process.conversation, name) for name in login.private
    }
    return Access([login.folder], [login.folder / name for name in login.guarded], covered=covered)


_PREPARERS: dict[str, ProcessPreparer] = {
    protocol.SHELL_COMMAND: _shell_command,
    protocol.SHELL_SCRIPT: _shell_script,
    protocol.FILE_TOOL: _file_tool,
    protocol.CLONE_COMMAND: _clone_command,
    protocol.AGENT_TURN: _agent_turn,
    protocol.OPEN_IMAGE: _shell_command,
    protocol.INSTALL: _shell_command,
    protocol.HOLD_NETWORK: _network_holder,
    "check": _check,  # never sent to an outpost
}
