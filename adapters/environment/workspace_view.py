"""Shows a workspace inside the sandbox, either at its own path or at a fixed one.

Installed files hold absolute paths, as a Python virtual environment does. So every workspace that
has an install appears at the same path, and a snapshot is right for whichever clone is in use.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from adapters.environment import layout
from adapters.environment.installed_files import TOPS
from adapters.files import clear_path, read_regular_file
from adapters.sandbox.sandbox import Access, Overlay
from adapters.site import Site
from adapters.workspace import Workspace

FIXED_PATH = Path("/shiftboss")


class WorkspaceView(Protocol):
    """The way in which one process sees its workspace."""

    def path(self, path: Path) -> Path:
        """Returns where the process finds one of the machine's paths."""

    def access(self) -> Access:
        """Returns the access that shows the workspace."""


@dataclass(frozen=True)
class OwnPathView:
    """A `WorkspaceView` that shows the workspace where it is on the machine."""

    workspace: Workspace
    also_at_fixed_path: bool = False

    def path(self, path: Path) -> Path:
        return path

    def access(self) -> Access:
        workspace = self.workspace
        links = {FIXED_PATH: workspace.folder} if self.also_at_fixed_path else {}
        # The clone and HOME are mount points of their own, so that the process cannot swap them
        # for symlinks that would redirect Shiftboss's writes.
        return Access([workspace.folder, workspace.clone, workspace.home], links=links)


@dataclass(frozen=True)
class FixedPathView:
    """A `WorkspaceView` that shows the workspace at the fixed path, over its snapshot's layer.

    The workspace's own path is a symlink to the fixed one.
    """

    site: Site
    workspace: Workspace

    def path(self, path: Path) -> Path:
        own = self.workspace.folder
        return FIXED_PATH / path.relative_to(own) if path.is_relative_to(own) else path

    def access(self) -> Access:
        own = self.workspace.folder
        layer = layout.layer_of(self.site, self.workspace)
        covered = {FIXED_PATH: own}
        overlays = {}
        for top in TOPS:
            if layer and (layer / top).exists():
                work = self.site.folder / "overlays" / own.name / top
                work.mkdir(parents=True, exist_ok=True)
                overlays[FIXED_PATH / top] = Overlay(layer / top, own / top, work)
            else:
                covered[FIXED_PATH / top] = own / top
        home = self.path(self.workspace.home)
        return Access(covered=covered, overlays=overlays, links={own: FIXED_PATH}, home=home)


def relink_worktrees(workspace: Workspace) -> None:
    """Makes the clone's linked worktrees findable from outside, if they name the fixed path."""
    for pointer in workspace.clone.glob(".git/worktrees/*/gitdir"):
        named = Path(os.fsdecode(read_regular_file(pointer)).strip())
        if named.is_relative_to(FIXED_PATH) and pointer.resolve() == pointer:
            real = workspace.folder / named.relative_to(FIXED_PATH)
            clear_path(pointer.parent, pointer.name).write_bytes(bytes(real))
