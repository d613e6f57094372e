"""Turns a ProcessSpec into a supervised, confined process, on a worker or at an outpost."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.editable_installs import python_path
from adapters.environment import layout
from adapters.environment.image import Image
from adapters.environment.snapshot_store import SnapshotStore
from adapters.environment.workspace_view import FixedPathView, OwnPathView, WorkspaceView
from adapters.harnesses.harness import AgentCommand
from adapters.harnesses.shell import called_mirror, interpreter
from adapters.network.plan import NetworkPlan
from adapters.network.planning import (
    NetworkPlanner,
    for_machines_network,
    name_server_access,
    with_proxy_variables,
)
from adapters.network.proxy_variables import loopback_port
from adapters.outpost import protocol
from adapters.process_commands import ProcessContext, prepare_command
from adapters.process_spec import CLONE_COMMANDS_FOLDER, ProcessSpec
from adapters.sandbox.sandbox import Access, Sandbox
from adapters.sandbox.user_tools import lend_to_image, lend_tools
from adapters.site import Site
from adapters.supervisor.job import Exit, Restrictions
from adapters.supervisor.limits import Limits
from adapters.supervisor.usage import disk_bytes
from adapters.workspace import Workspace, kept_folder
from domain.errors import BadInput
from domain.sandbox.confinement import Confinement
from domain.sandbox.proxy_logins import proxy_secrets

# Shiftboss's own small programs work on the workspace alone, so they need no image.
_OWN_PROGRAMS = (protocol.CLONE_COMMAND, protocol.FILE_TOOL, protocol.HOLD_NETWORK)


@dataclass(frozen=True)
class ProcessLauncher:
    """A starter of processes in one workspace, with this machine's sandbox and paths."""

    site: Site
    workspace: Workspace
    sandbox: Sandbox
    caches: Path
    conversation: Path
    server_url: str
    search_path: str | None
    checkout: Path | None = None
    confinement: Confinement = field(default_factory=Confinement)
    networks: NetworkPlanner = field(default_factory=NetworkPlanner)
    secrets: Sequence[str] = ()  # to mask in the output
    private_caches: Path | None = None  # for checks: the folder that stands in for `caches`
    snapshots_folder: Path | None = None

    @property
    def snapshots(self) -> SnapshotStore:
        return SnapshotStore(self.snapshots_folder or self.site.folder / "snapshots")

    @property
    def url_inside(self) -> str:
        """The server's URL as a process sees it. Raises BadInput if no process may run here."""
        return self.networks.url_inside(self.confinement, self.server_url)

    async def run(self, name: str, order: ProcessSpec, log: Path) -> Exit:
        """Starts the process as the named job unless it was started before, and awaits its end.

        This is the only way to run an agent, or code that an agent may have written.
        """
        await self.start(name, order, log)
        return await self.wait(name)

    async def start(self, name: str, spec: ProcessSpec, log: Path) -> None:
        """Starts the process as the named job, unless it was started before."""
        if self.site.job(name).begun:
            return
        cwd = self.workspace.enter(spec.folder)
        command, restrictions = await in_thread(self._build_command, name, spec, cwd)
        argv, environment = command.argv, command.environment
        self.site.start(
            name, argv, cwd, environment, log, spec.timeout, command.stdin, restrictions
        )

    async def wait(self, name: str) -> Exit:
        """Waits for the end of a job. A failed job's exit says whether it called the mirror."""
        end = await self.site.job(name).wait()
        if not end.code:
            return end
        return replace(end, called_mirror=await in_thread(called_mirror, self.site.handover(name)))

    def _build_command(
        self, name: str, spec: ProcessSpec, cwd: Path
    ) -> tuple[AgentCommand, Restrictions]:
        """Prepares the process's files, and returns its sandboxed command and its restrictions."""
        view = self._view(spec)
        environment, tool_access = self._environment(spec, view)
        start, extra_access = prepare_command(self._context(name, spec, environment))
        environment |= {**start.environment, **spec.agent_environment}
        access = view.access() + Access(readable=start.readable) + self._cache_access(spec)
        access += tool_access + extra_access
        restrictions = self._restrictions(name, spec, environment)
        if network := restrictions.network:
            environment = with_proxy_variables(environment, network)
            access += name_server_access(network, self.site.folder)
        else:
            environment = for_machines_network(environment, self.server_url)
        search_path = environment["PATH"]
        argv = self.sandbox.wrap(start.argv, view.path(cwd), self._tmp(spec), search_path, access)
        if access.home:
            # The processes of a lost supervisor are found by a HOME that no other workspace has.
            environment["HOME"] = str(self.workspace.home)
        return AgentCommand(argv, start.stdin, environment), restrictions

    def _context(
        self, name: str, spec: ProcessSpec, environment: Mapping[str, str]
    ) -> ProcessContext:
        return ProcessContext(
            spec=spec,
            environment=environment,
            handover=self.site.handover(name),
            site=self.site,
            workspace=self.workspace,
            conversation=self.conversation,
            image=self.image,
            shell=self.shell,
            search_path=self.search_path,
            is_sandboxed=bool(self.sandbox.program),
        )

    def _view(self, spec: ProcessSpec) -> WorkspaceView:
        """Returns how the workspace appears to the process."""
        if not (self.sandbox.program and layout.is_at_fixed_path(self.site, self.workspace)):
            return OwnPathView(self.workspace)
        # These run beside the agent, and an overlay must not be mounted twice at once.
        if spec.kind in (protocol.CLONE_COMMAND, protocol.HOLD_NETWORK):
            return OwnPathView(self.workspace, also_at_fixed_path=True)
        return FixedPathView(self.site, self.workspace)

    @property
    def image(self) -> Image | None:
        """The image in which the repo's commands and the agent run."""
        return layout.image_of(self.site)

    @property
    def shell(self) -> str:
        """The shell that runs the repo's commands."""
        return self.image.shell if self.image else interpreter()

    def link_caches(self, paths: Sequence[str]) -> None:
        """Links the repo's `cache` folders in the workspace to where its processes find them.

        A sandbox shows a private copy at the shared caches' path, since a tool may record the path.
        """
        keeper = self.caches if self.sandbox.program else self.private_caches or self.caches
        for path in paths:
            self.workspace.link_kept(keeper, path)

    def _cache_access(self, spec: ProcessSpec) -> Access:
        shared = {path: kept_folder(self.caches, path) for path in spec.cache}
        if not self.private_caches:
            return Access(list(shared.values()))
        private = self.private_caches
        return Access(covered={shared[path]: kept_folder(private, path) for path in spec.cache})

    def _tmp(self, spec: ProcessSpec) -> Path:
        # A clone command can run beside the agent, whose /tmp has mount points that must stay.
        is_clone_command = spec.kind == protocol.CLONE_COMMAND
        name = CLONE_COMMANDS_FOLDER if is_clone_command else self.workspace.folder.name
        return self.site.folder / "tmp" / name

    def _restrictions(
        self, name: str, spec: ProcessSpec, environment: Mapping[str, str]
    ) -> Restrictions:
        if spec.kind == protocol.FILE_TOOL:
            # Our own small program. To mask a file that a model reads would have it write `***`.
            return Restrictions()
        network = self.networks.plan(self.confinement, self.server_url, environment)
        if network:
            network = self._with_services(network, name, spec)
        secrets = [*self.secrets, *proxy_secrets(environment)]  # the proxy can be this host's own
        if spec.kind == protocol.CLONE_COMMAND:
            # It saves the work of an agent that may just have passed a limit.
            return Restrictions(secrets, Limits(), network)
        return Restrictions(secrets, self._limits(name, self._tmp(spec)), network)

    def _with_services(self, network: NetworkPlan, name: str, spec: ProcessSpec) -> NetworkPlan:
        """Returns the network that holds the workspace's services, if it has any."""
        note = f"{self.workspace.folder.name}-network"
        if spec.kind == protocol.HOLD_NETWORK:
            self.site.remember(note, name)
            if self.confinement.host_ports is not None:
                return network
            # A port of the machine would keep a service from listening there, or answer for it.
            proxies = set(map(loopback_port, network.upstream_proxies.values()))
            still_open = [port for port in network.host_ports if port in proxies]
            return replace(network, host_ports=still_open)
        holder = self.site.job(self.site.recall(note) or name)
        is_held = holder.begun and not holder.has_ended
        return replace(network, holder=str(holder.folder)) if is_held else network

    def _limits(self, name: str, tmp: Path) -> Limits:
        """Returns a job's limits. `disk_mb` counts what has been added to the new workspace."""
        settings = self.confinement
        limits = Limits(settings.memory_mb, settings.max_processes, settings.disk_mb)
        if (limits.memory_mb or limits.max_processes) and sys.platform != "linux":
            raise BadInput("`memory_mb` and `max_processes` can be enforced only on Linux.")
        if not limits.disk_mb:
            return limits
        own = [self.workspace.folder, tmp, self.private_caches or self.conversation]
        folders = [str(folder) for folder in own]
        note = f"{self.workspace.folder.name}-disk"
        before = self.site.recall(note) or self.site.remember(note, str(disk_bytes(folders)))
        return replace(
            limits,
            own_folders=[*folders, str(self.site.handover(name))],
            own_bytes_before=int(before),
            shared_folders=[] if self.private_caches else [str(self.caches)],
        )

    def _tools(self, spec: ProcessSpec, view: WorkspaceView) -> tuple[dict[str, str], Access]:
        """Returns the variables and the access for the image's tools, or else for the user's."""
        inside = Workspace(view.path(self.workspace.folder))
        scratch = self.site.folder
        basics = inside.environment(self.search_path)
        if self.image and spec.kind not in _OWN_PROGRAMS:
            variables, access = lend_to_image(inside.home, scratch)
            access += self.image.access(inside.home, scratch)
            return basics | self.image.variables(inside.home) | variables, access
        editable = {}
        if self.checkout:
            editable = python_path(basics["PATH"], self.checkout, inside.clone)
        variables, access = lend_tools(basics["PATH"], inside.home, scratch, self.workspace.clone)
        if self.sandbox.program:  # the password file tells Java its home, without a line of output
            variables.pop("JAVA_TOOL_OPTIONS", None)
        return basics | editable | variables, access

    def _environment(self, spec: ProcessSpec, view: WorkspaceView) -> tuple[dict[str, str], Access]:
        """Returns the process's variables, and the access that its tools need.

        A process with a token also gets the server's addresses, and the task's attachments.
        """
        tools, access = self._tools(spec, view)
        environment = tools | dict(spec.environment)
        url = self.url_inside
        token = spec.token
        if token:
            environment |= {"MINION_API_BASE_URL": f"{url}/", "MINION_API_TOKEN": token}
        if token and os.path.isdir(self.workspace.attachments):
            environment["SHIFTBOSS_ATTACHMENTS"] = str(self.workspace.attachments)
        if token and not spec.login:
            environment |= {"OPENAI_BASE_URL": f"{url}/v1", "OPENAI_API_KEY": token}
            environment |= {"ANTHROPIC_BASE_URL": url, "ANTHROPIC_AUTH_TOKEN": token}
        return environment, access
