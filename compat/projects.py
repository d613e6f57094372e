"""Keeps the released module `cli.projects` working, on top of `cli.detection`."""

from pathlib import Path
from typing import NamedTuple

from cli.detection.ci import read_test_jobs
from cli.detection.files import Files
from cli.detection.project import chain
from cli.detection.search import find_projects


class Guess(NamedTuple):
    """A build tool that the project seems to use, with its set-up and check commands."""

    tool: str
    setup: str | None
    check: str | None


def guesses(root: Path) -> list[Guess]:
    """Returns a guess for each project in the repo. Its set-up installs the dependencies too."""
    files = Files(root)
    return [
        Guess(
            project.tool,
            project.from_top(chain(project.install, project.setup), alone=False),
            project.from_top(project.check),
        )
        for project in find_projects(files, read_test_jobs(files))
    ]
