"""One folder of a repo, as an ecosystem's detector sees it."""

import posixpath
import re
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from cli.detection.ci import CiJob
from cli.detection.files import Files, Table

# Folders whose projects and tests are not the repo's own.
FOREIGN_FOLDER = re.compile(
    r"(?i)[._].*|vendor(ed)?|third[_-]?party|extern(al)?|deps|target|build|dist|test[_-]?data"
    r"|.*fixtures?|.*examples?|samples?|demos?|templates?|docs?|bench(es|marks?)?|fuzz|\{\{.*"
)


@dataclass(frozen=True)
class Folder:
    """A folder's files, and what CI runs there. Each name is relative to the folder."""

    files: Files
    path: str
    jobs: Sequence[CiJob] = ()
    in_image: bool = False  # whether the commands will run in an image, not with this PATH

    def has(self, *names: str) -> bool:
        """Tells whether any of these files exists."""
        return any(posixpath.join(self.path, name) in self.files.paths for name in names)

    def text(self, name: str) -> str:
        return self.files.text(posixpath.join(self.path, name))

    def document(self, name: str) -> Table:
        return self.files.document(posixpath.join(self.path, name))

    def find(self, pattern: str) -> list[str]:
        """Returns the repo's own files, at any depth, whose whole name matches the expression."""
        return [
            name
            for name in self.find_all(pattern)
            if not any(map(FOREIGN_FOLDER.fullmatch, name.split("/")[:-1]))
        ]

    def find_all(self, pattern: str) -> list[str]:
        """Returns the files that match the expression, examples and vendored ones included."""
        return list(filter(re.compile(pattern).fullmatch, self._names))

    def program(self, name: str) -> str | None:
        """Returns a program's path, if the project's commands are sure to find it."""
        return None if self.in_image else shutil.which(name)

    def ci(self, pattern: str) -> re.Match[str] | None:
        """Returns the first command that CI runs here and that matches the expression in full."""
        return next(iter(self.all_ci(pattern)), None)

    def all_ci(self, pattern: str) -> list[re.Match[str]]:
        """Returns each such command of the first job that has any."""
        for job in self.jobs:
            here = (command.text for command in job.commands if command.folder == self.path)
            if matches := [match for text in here if (match := re.fullmatch(pattern, text))]:
                return matches
        return []

    def ci_or(self, pattern: str, usual: str) -> str:
        """Returns CI's command that matches the expression, or else the usual one."""
        match = self.ci(pattern)
        return match[0] if match else usual

    @cached_property
    def _names(self) -> list[str]:
        prefix = posixpath.join(self.path, "")
        return sorted(path[len(prefix) :] for path in self.files.paths if path.startswith(prefix))
