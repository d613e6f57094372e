"""Reads the commands of the jobs that run tests, from GitHub Actions workflows and GitLab CI."""

import posixpath
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from cli.detection.files import Files, Table, strings, table

_WORKFLOW = re.compile(r"\.(github|gitea|forgejo)/workflows/[^/]+\.ya?ml")
_GITLAB_FILE = ".gitlab-ci.yml"
_GITLAB_SETTINGS = ("default", "include", "stages", "variables", "workflow")
_MOST_EXTENDS = 11  # GitLab's own limit

# Jobs whose tests need more than a clone has, or are not the ones that guard each change.
_SPECIAL_JOB = re.compile(
    r"(?i)e2e|end.to.end|integration.test|^integration$|nightly|release|publish|deploy|bench|fuzz"
    r"|browser|playwright|cypress|miri|smoke|windows|macos"
)
_TEST = re.compile(
    r"(\w+=\S* )*("
    r"(\S+ run (--\S+ )*|\S*python[\d.]* -m |coverage run -m |bundle exec |npx )?"
    r"(\S*/)?(pytest|unittest|tox|nox|jest|vitest|mocha|rspec|phpunit|pest|ctest|bats|prove)"
    r"|(\S*/)?(npm|pnpm|yarn|bun|deno|cargo|go|mvnw?|gradlew?|dotnet|mix|composer|bundle|rake"
    r"|rails|make|just|task|swift|sbt|dart|flutter|zig|stack|cabal|bazel|meson|hatch|python[\d.]*)"
    r"( \S+)*? (\S*:)?(tests?|spec|check|verify)([:_-]\S*)?"
    r"|((ba)?sh |python[\d.]* |(?=\S*/))(\S*[/_-])?(run)?tests?([_-]\w+)?(\.sh|\.py)?"
    r")( |$)"
)
# A script or a target such as `test:lint`, which runs no test.
_STATIC_CHECK = re.compile(
    r"\b(tests?|check|verify)[:_-](\w*lint|style|format|fmt|prettier|type\w*|tsd?|tsc|docs?)\b"
)
# Such a command means something only in CI's own shell.
_NEEDS_CONTEXT = re.compile(r"[$`|<>;&]|^(sudo|if|for|while|case)\b")
_BLOCK_START = re.compile(r"(if|for|while|case)\b")
_BLOCK_END = re.compile(r"(^|; *)(fi|done|esac)$")
_HERE_DOCUMENT = re.compile(r"""(?ms)<<-? *["']?(\w+)\b.*?^\s*\1$""")


@dataclass(frozen=True)
class CiCommand:
    """One plain command, and the folder of the repo where CI runs it."""

    folder: str
    text: str

    @property
    def is_test(self) -> bool:
        is_install = re.search(r" (install|add) ", self.text)
        return bool(_TEST.match(self.text)) and not (is_install or is_static_check(self.text))


@dataclass(frozen=True)
class CiJob:
    """A job's commands in order, and the names of the containers that run beside it."""

    commands: tuple[CiCommand, ...]
    services: tuple[str, ...]


def is_static_check(command: str) -> bool:
    """Tells whether a command that is named like a test only checks style, types or docs."""
    return bool(_STATIC_CHECK.search(command))


def read_test_jobs(files: Files) -> list[CiJob]:
    """Returns the jobs that run the repo's ordinary tests on Linux."""
    jobs = list(_gitlab_jobs(files.document(_GITLAB_FILE)))
    for path in sorted(filter(_WORKFLOW.fullmatch, files.paths)):
        if not _SPECIAL_JOB.search(posixpath.basename(path)):
            jobs += _github_jobs(files.document(path))
    return [job for job in jobs if any(command.is_test for command in job.commands)]


def _github_jobs(workflow: Table) -> Iterator[CiJob]:
    for name, job in table(workflow, "jobs").items():
        steps = table(job).get("steps")
        if not isinstance(steps, list):
            continue
        if any(map(_SPECIAL_JOB.search, [str(name), *strings(job.get("runs-on"))])):
            continue
        defaults = table(workflow, "defaults", "run") | table(job, "defaults", "run")
        commands: list[CiCommand] = []
        for step in map(table, steps):
            folder = str((defaults | step).get("working-directory", ""))
            if not re.search(r"(?i)== *'(windows|macos)", str(step.get("if"))):
                commands += _commands(strings(step.get("run")), folder)
        yield CiJob(tuple(commands), tuple(map(str, table(job, "services"))))


def _gitlab_jobs(pipeline: Table) -> Iterator[CiJob]:
    defaults = pipeline | table(pipeline, "default")
    for name in pipeline:
        if name in _GITLAB_SETTINGS or str(name).startswith(".") or _SPECIAL_JOB.search(str(name)):
            continue
        job = defaults | _with_parents(pipeline, name)
        script = strings(job.get("before_script")) + strings(job.get("script"))
        yield CiJob(tuple(_commands(script, "")), _gitlab_services(job.get("services")))


def _with_parents(pipeline: Table, name: str) -> Table:
    """Returns a GitLab job with the keys of the jobs that it extends."""
    job: Table = {}
    pending = [name]
    for _ in range(_MOST_EXTENDS):
        if pending:
            parent = table(pipeline, pending.pop())
            job = parent | job
            pending += strings(parent.get("extends"))
    return job


def _gitlab_services(services: Any) -> tuple[str, ...]:
    listed = services if isinstance(services, list) else []
    return tuple(str(table(service).get("name", service)) for service in listed)


def _commands(script: list[str], folder: str) -> Iterator[CiCommand]:
    """Yields the commands of one shell's script that can be run anywhere, following each `cd`."""
    depth = 0
    source = _HERE_DOCUMENT.sub("<<", "\n".join(script)).replace("\\\n", " ")
    for raw_line in source.splitlines():
        line = re.sub(r"(^|\s)#.*", "", raw_line).strip()
        depth += bool(_BLOCK_START.match(line))
        # A command inside a loop or a condition means nothing by itself.
        texts = line.split("&&") if depth == 0 else []
        for text in texts:
            words = _words(text)
            if words[:1] == ["cd"]:
                folder = posixpath.join(folder, *words[1:2])
            elif words and not _NEEDS_CONTEXT.search(text.strip()):
                place = posixpath.normpath(folder)
                yield CiCommand("" if place == "." else place, " ".join(text.split()))
        if depth and _BLOCK_END.search(line):
            depth -= 1


def _words(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError:  # a quote that goes on in the next line
        return []
