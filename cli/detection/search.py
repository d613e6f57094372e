"""Finds the projects of a repo, at its top and in its subfolders."""

import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from cli.detection import dotnet, elixir, go, javascript, jvm, native, php, python, ruby, rust
from cli.detection.ci import CiJob
from cli.detection.files import Files
from cli.detection.folder import FOREIGN_FOLDER, Folder
from cli.detection.project import Project, chain

Detector = Callable[[Folder], Project | None]

_ECOSYSTEMS: tuple[Detector, ...] = (
    python.detect,
    javascript.detect,
    rust.detect,
    go.detect,
    jvm.detect,
    ruby.detect,
    php.detect,
    dotnet.detect,
    elixir.detect,
)
# A subfolder is looked at only if it has one of these files.
_MANIFEST = re.compile(
    r"pyproject\.toml|setup\.py|Pipfile|requirements.*\.txt|manage\.py|package\.json|deno\.jsonc?"
    r"|Cargo\.toml|go\.mod|pom\.xml|(build|settings)\.gradle(\.kts)?|build\.sbt|Gemfile"
    r"|composer\.json|.*\.slnx?|mix\.exs|CMakeLists\.txt|meson\.build|Makefile"
)
# Folders that are a part of the project around them, even with a manifest of their own.
_PART = re.compile(r"(?i)tests?|spec|e2e|android|ios|macos|windows|requirements")
_MOST_DEPTH = 3
_CI_INSTALL = re.compile(r"\S+( \S+)? (install|deps|bootstrap|restore|resolve|get)( .*)?")
_SYSTEM_INSTALL = re.compile(r"(apt|apt-get|apk|dnf|yum|brew|choco|pip3?|python3?|gem) ")


def find_projects(files: Files, jobs: Sequence[CiJob], in_image: bool = False) -> list[Project]:
    """Returns the repo's projects, outer ones first.

    A Makefile's target, and then CI's own command, is the check only if no project has one.
    """
    folders = [Folder(files, path, jobs, in_image) for path in _candidates(files)]
    projects = [project for detect in _ECOSYSTEMS for project in _search(folders, detect)]
    # Inside another project, a native build is usually an extension that the project builds.
    tested = [project for project in projects if project.check]
    unclaimed = [one for one in folders if not any(_holds(other, one.path) for other in tested)]
    projects += _search(unclaimed, native.detect)
    if not any(project.check for project in projects):
        projects += _search(folders, native.detect_make) or _from_ci(files, jobs, not projects)

    return sorted(
        (one for one in projects if one.check or not _is_inside_another(one, projects)),
        key=lambda project: project.folder,
    )


def _candidates(files: Files) -> list[str]:
    """Returns the folders that could hold a project, each before those inside it."""
    paths = {""}
    for path in files.paths:
        *parts, name = path.split("/")
        if len(parts) > _MOST_DEPTH or not _MANIFEST.fullmatch(name):
            continue
        if not any(FOREIGN_FOLDER.fullmatch(part) or _PART.fullmatch(part) for part in parts):
            paths.add(posixpath.dirname(path))
    return sorted(paths)


def _search(folders: list[Folder], detect: Detector) -> list[Project]:
    found: list[Project] = []
    for folder in folders:
        if any(_covers(outer, folder.path) for outer in found):
            continue
        if project := detect(folder):
            found.append(replace(project, folder=folder.path))
    return found


def _covers(project: Project, path: str) -> bool:
    is_separate = path in project.separate_folders
    return project.covers_subfolders and _holds(project, path) and not is_separate


def _holds(project: Project, path: str) -> bool:
    return not project.folder or f"{path}/".startswith(f"{project.folder}/")


def _is_inside_another(project: Project, projects: list[Project]) -> bool:
    outer = (one for one in projects if one.folder != project.folder and one.install)
    return any(_holds(one, project.folder) for one in outer)


def _from_ci(files: Files, jobs: Sequence[CiJob], with_install: bool) -> Iterator[Project]:
    """Yields a project with the first test command of CI, for a tool that is not known here."""
    for job in jobs[:1]:
        test = next(command for command in job.commands if command.is_test)
        earlier = job.commands[: job.commands.index(test)] if with_install else ()
        texts = [command.text for command in earlier if command.folder == test.folder]
        installs = [
            one for one in texts if _CI_INSTALL.fullmatch(one) and not _SYSTEM_INSTALL.match(one)
        ]
        if Folder(files, test.folder).find_all(".+"):  # not a folder that only CI has
            yield Project("CI", chain(*installs), None, test.text, folder=test.folder)
