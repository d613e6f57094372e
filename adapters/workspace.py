"""Prepares a workspace, which is a clone with a HOME of its own."""

import os
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from adapters.files import clear_path
from domain.errors import BadInput
from domain.generated_files import as_pattern

ATTACHMENTS_FOLDER = "attachments"  # in the agent's HOME
_SKILLS_FOLDER = ".agents/skills"  # in HOME, where Codex and OpenCode look

_INHERITED = ("PATH", "LANG", "LANGUAGE", "TZ")
# These keep programs from waiting for a person.
_UNATTENDED = {
    "GIT_EDITOR": "true",
    "EDITOR": "true",
    "GIT_PAGER": "cat",
    "PAGER": "cat",
    "GIT_TERMINAL_PROMPT": "0",
}


@dataclass(frozen=True)
class Workspace:
    """A clone with a HOME of its own."""

    folder: Path

    @property
    def clone(self) -> Path:
        return self.folder / "repo"

    @property
    def home(self) -> Path:
        return self.folder / "home"

    @property
    def attachments(self) -> Path:
        """The folder with the task's attachments, which exists only if there are some."""
        return self.home / ATTACHMENTS_FOLDER

    @property
    def skills(self) -> Path:
        """The folder with a folder for each of the agent's skills, if it has any."""
        return self.home / _SKILLS_FOLDER

    @property
    def is_agents(self) -> bool:
        """Whether the agent works here. Every other workspace is for checks."""
        return self.folder.name == "agent"

    def environment(self, search_path: str | None) -> dict[str, str]:
        """Returns the basic variables of a process here. Few of the server's are inherited."""
        inherited = {
            name: value
            for name, value in os.environ.items()
            if name in _INHERITED or name.startswith("LC_")
        }
        own = {"HOME": str(self.home)}
        if search_path:
            own["PATH"] = search_path
        return {"PATH": os.defpath, "LANG": "C.UTF-8"} | inherited | _UNATTENDED | own

    def enter(self, folder: str) -> Path:
        """Returns a folder of the clone to work in, and creates it if it is missing."""
        path = self.clone / folder
        if folder and not path.is_dir():
            if path.resolve() != path or any(part.is_file() for part in (path, *path.parents)):
                raise BadInput(
                    f"The working folder `{folder}` cannot be made: a file or a link is in its way."
                )
            path.mkdir(parents=True)
        return path

    def copy_in(self, checkout: Path, path: str) -> None:
        """Copies a file or a folder from the user's checkout to the same path in the clone."""
        source = source_of_copy(checkout, path)
        target = clear_path(self.clone, path)
        if source.is_dir():
            shutil.copytree(source, target, symlinks=True)
        else:
            shutil.copy2(source, target)

    def add_skills(self, folders: Sequence[str]) -> list[str]:
        """Copies skills into HOME, and returns a sentence for each that could not be copied."""
        problems = []
        for folder in map(Path, folders):
            target = clear_path(self.home, f"{_SKILLS_FOLDER}/{folder.name}")
            try:
                shutil.copytree(folder, target, ignore=shutil.ignore_patterns(".git"))
            except OSError as error:
                reason = error.strerror or "Some of its files cannot be read"
                problems.append(f"The skill `{folder.name}` could not be copied: {reason}.")
        return problems

    def hide_from_git(self, paths: Iterable[str]) -> None:
        """Adds paths of the clone to those that `git add` passes over."""
        patterns = "".join(f"{as_pattern(path)}\n" for path in paths if "\n" not in path)
        with (self.clone / ".git" / "info" / "exclude").open("ab") as file:
            file.write(os.fsencode(patterns))

    def link_kept(self, keeper: Path, path: str) -> Path:
        """Links a folder of HOME or the clone to one in `keeper`, and returns the latter.

        The folder's content then outlasts the workspace.
        """
        kept = kept_folder(keeper, path)
        self.link(path, kept)
        return kept

    def link(self, path: str, target: Path) -> None:
        """Makes a path of HOME or the clone a symlink to `target`."""
        clear_path(self.folder, self.relative(path)).symlink_to(target)

    def relative(self, path: str) -> str:
        """Returns a path from the workspace's folder. `~/` means HOME, and all else the clone."""
        root = self.home if path.startswith("~/") else self.clone
        return f"{root.name}/{path.removeprefix('~/')}"


def kept_folder(keeper: Path, path: str) -> Path:
    """Returns the folder in `keeper` that stands for a workspace's path, creating it if missing."""
    kept = keeper / quote(path, safe="")
    kept.mkdir(parents=True, exist_ok=True)
    return kept


def source_of_copy(checkout: Path, path: str) -> Path:
    """Returns a path that the `copy` setting names. Raises BadInput if the checkout lacks it."""
    if not os.path.exists(checkout / path):
        raise BadInput(
            f"`copy` names {path}, which is not in {checkout}. Create it, or stop naming it."
        )
    return checkout / path
