""".NET solutions and projects."""

import re

from cli.detection.folder import Folder
from cli.detection.project import Project, chain, quote_path

_TEST_PROJECT = re.compile(r"(?i)Microsoft\.NET\.Test\.Sdk|IsTestProject|xunit|nunit|mstest|tunit")


def detect(folder: Folder) -> Project | None:
    # A command with no argument fails in a folder that has several of these, so each is named.
    solutions = sorted(folder.find(r"[^/]+\.slnx?"), key=len)[:1]
    if not solutions and (folder.path or folder.find(r".*\.slnx?")):
        return None
    projects = folder.find(r".*\.(cs|fs|vb)proj")
    if not solutions and not projects:
        return None
    tests = [name for name in projects if _TEST_PROJECT.search(folder.text(name))]
    to_test = solutions or tests
    to_restore = to_test or projects
    install = chain(*(f"dotnet restore {quote_path(name)}" for name in to_restore))
    check = chain(*(f"dotnet test {quote_path(name)}" for name in to_test))
    return Project("dotnet", install, None, check, needs="dotnet")
