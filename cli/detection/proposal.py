"""Puts together all that was found in a repo as a `.shiftboss.toml`."""

import json
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from cli.detection.ci import CiJob, read_test_jobs
from cli.detection.dev_container import Image, find_image
from cli.detection.files import Files
from cli.detection.project import Project, chain
from cli.detection.search import find_projects
from domain.text import list_some, plain, storable

_LOCK_FILE = re.compile(r"\.lockb?$|-lock\.(json|yaml)$")
_MOST_PROJECTS = 20
_MOST_CI_COMMANDS = 5


@dataclass(frozen=True)
class Proposal:
    """A repo's projects, the file that is proposed for them, and what the user should know."""

    projects: list[Project]
    text: str
    warnings: list[str]


def propose(root: Path) -> Proposal:
    """Looks at the repo's files. It runs none of the repo's code."""
    files = Files(root)
    image = find_image(files)
    in_image = image is not None and image.obstacle is None
    jobs = read_test_jobs(files)
    found = find_projects(files, jobs, in_image)
    projects, left_out = found[:_MOST_PROJECTS], found[_MOST_PROJECTS:]

    warnings = [f"{path} {why}, so it was passed over." for path, why in files.problems.items()]
    if lock_files := list(filter(_LOCK_FILE.search, files.uncommitted())):
        warnings.append(f"Commit {list_some(lock_files)}, or tasks cannot install from it.")
    if left_out:
        folders = list_some([project.folder for project in left_out])
        warnings.append(f"Only {_MOST_PROJECTS} projects are proposed. Left out: {folders}.")
    needed = dict.fromkeys(project.needs for project in projects if not in_image)
    warnings += [
        f"`{program}` is not on PATH. Install it, or name an `image` that has it."
        for program in needed
        if program and not shutil.which(program)
    ]
    lines = [*_image_lines(image), *_command_lines(projects), *_ci_lines(jobs, projects)]
    lines.append("# A change to these paths is a warning on the receipt.")
    lines.append('# protected = ["migrations"]')
    return Proposal(projects, "\n".join(lines) + "\n", warnings)


def toml_string(text: str) -> str:
    """Returns the text as a TOML string, with as few backslashes as it can."""
    text = storable(text)
    if '"' in text and "'" not in text and text.isprintable():
        return f"'{text}'"
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _image_lines(image: Image | None) -> Iterator[str]:
    if image is None:
        return
    yield _comment(f"The image of {image.source}. Every command, and the agent, runs in it.")
    if image.has_features:
        yield "# It lacks the tools that the dev container's `features` add."
    setting = f"image = {toml_string(image.name)}"
    if image.obstacle:
        yield f"# {image.obstacle}"
        yield f"# {setting}"
    else:
        yield setting


def _command_lines(projects: list[Project]) -> Iterator[str]:
    install = _in_turn([(project, project.install) for project in projects])
    setup = _in_turn([(project, project.setup) for project in projects])
    checks = [toml_string(check) for one in projects if (check := one.from_top(one.check))]

    yield "# Runs once for each state of the manifests and lock files. Clones reuse what it leaves."
    yield f"install = {toml_string(install)}" if install else '# install = "make install-deps"'
    yield "# Runs in each fresh clone: before the agent, and again before the checks."
    yield f"setup = {toml_string(setup)}" if setup else '# setup = "make deps"'
    about_checks = "# A branch is verified only if all of these pass."
    if not checks:
        yield from (f"{about_checks} None was found, so add yours.", '# checks = ["make test"]')
    elif len(checks) == 1:
        yield from (about_checks, f"checks = [{checks[0]}]")
    else:
        yield from (about_checks, "checks = [", *(f"  {check}," for check in checks), "]")


def _in_turn(commands: list[tuple[Project, str | None]]) -> str | None:
    """Returns one command that runs each project's command in that project's folder."""
    alone = sum(command is not None for _, command in commands) == 1
    return chain(*(project.from_top(command, alone) for project, command in commands))


def _ci_lines(jobs: list[CiJob], projects: list[Project]) -> Iterator[str]:
    """Yields comments on what CI has and the proposal lacks."""
    tests = dict.fromkeys(one for job in jobs for one in job.commands if one.is_test)
    unused = [
        test
        for test in tests
        if not any(test.text in (one.check or "") for one in projects if one.folder == test.folder)
    ]
    for test in unused[:_MOST_CI_COMMANDS]:
        where = f", in {test.folder}" if test.folder else ""
        yield _comment(f"CI runs{where}: {test.text}")
    if services := list(dict.fromkeys(name for job in jobs for name in job.services)):
        yield _comment(f"CI's tests have services: {list_some(services)}.")
        yield "# Give each that the checks need a table [services.NAME], with a `command`."


def _comment(text: str) -> str:
    return "# " + " ".join(plain(storable(text)).split())
