"""The commands of the README and the tutorial, run as they are written."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.ports import own_port
from tests.support.provider import in_turn
from tests.support.repos import ENVIRONMENT, Repo
from tests.support.waiting import eventually

PROJECT = Path(__file__).parents[2]
# The developer's own coding agents are left out, since `init` would choose one.
PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.defpath}"
NEW_TASK = re.compile(r"^Task (\w{8})$", re.MULTILINE)
# Commit hashes, the duration of a check, and the age of a task.
VARYING = re.compile(r"\b(?:[0-9a-f]{7,}|\d+\.\d s|\d+[smh])\b")


class Terminal:
    """One bash process, which keeps its folder and its variables from command to command."""

    def __init__(self, stack, folder):
        # On a terminal, standard output is not held back behind standard error.
        variables = ENVIRONMENT | stack.environment | {"PATH": PATH, "PYTHONUNBUFFERED": "1"}
        self.bash = subprocess.Popen(
            ["bash"],
            cwd=folder,
            env=variables,
            encoding="utf-8",
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.bash.kill()
        self.bash.__exit__(*error)

    def run(self, command):
        """Returns the command's exit status and its output."""
        print(f'{{ {command}\n}} </dev/null; echo "@@$?"', file=self.bash.stdin, flush=True)
        output = ""
        for line in self.bash.stdout:
            if line.startswith("@@") and line[2:].strip().isdigit():
                return int(line[2:]), output
            output += line
        raise AssertionError(f"bash ended during `{command}`:\n{output}")

    def output_of(self, command, status=0):
        """Returns the output of a command that must exit with this status."""
        exited_with, output = self.run(command)
        assert exited_with == status, f"$ {command}\n{output}"
        return output


def steps_of(page):
    """Yields each command with the output that the page shows, or None for an `sh` block."""
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```$", page, re.DOTALL | re.MULTILINE):
        if kind == "sh":
            yield block, None
        elif kind == "console":
            for step in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
                command, shown = re.split(r"(?<!\\)\n", step, maxsplit=1)
                yield command, shown


def is_shown(shown, output):
    """Tells whether the output is what the page shows, where `…` stands for any lines."""

    def lines(text):
        return [" ".join(VARYING.sub("_", line).split()) for line in text.splitlines()]

    patterns = [r"(.*\n)*" if line == "…" else re.escape(f"{line}\n") for line in lines(shown)]
    return bool(re.fullmatch("".join(patterns), "".join(f"{line}\n" for line in lines(output))))


def test_output_may_differ_from_the_page_only_in_what_varies_or_is_left_out():
    shown = "c099b8e9  failed\n…\n  check  exit 1 in 0.3 s\n"
    assert is_shown(shown, "12345678 failed\none\ntwo\ncheck exit 1 in 12.5 s\n")
    assert not is_shown(shown, "12345678 completed\ncheck exit 1 in 0.3 s\n")
    assert not is_shown(shown, "12345678 failed\ncheck exit 1 in 0.3 s\nmore\n")


@pytest.mark.slow
def test_the_tutorial_prints_what_it_shows(new_stack):
    stack = new_stack()
    stack.data = stack.home / "tutorial" / "data"  # so that a failed test's server is ended
    page = (PROJECT / "docs" / "tutorial.md").read_text(encoding="utf-8")
    page = re.sub(r"\b8090\b", str(own_port()), page).replace("/home/you", str(stack.home))
    ids = {}

    with Terminal(stack, stack.home) as terminal:
        for command, shown in steps_of(page):
            typed = re.sub(r"\b\w{8}\b", lambda word: ids.get(word[0], word[0]), command)
            is_rejected = "verdict  rejected" in (shown or "")
            output = terminal.output_of(typed, status=int(is_rejected))
            if shown is not None:
                assert is_shown(shown, output), f"$ {typed}\n{output}"
                ids.update(zip(NEW_TASK.findall(shown), NEW_TASK.findall(output), strict=True))

    assert (len(ids), stack.server) == (3, {})


@pytest.mark.slow
def test_the_readmes_commands_take_a_project_from_a_key_to_a_merge(new_stack, provider, tmp_path):
    blocks = [block for block, _ in steps_of((PROJECT / "README.md").read_text(encoding="utf-8"))]
    make_commands, quick_start = (block.splitlines() for block in blocks)
    provider.script = in_turn("echo --quiet >> flags")
    stack = new_stack(ANTHROPIC_BASE_URL=provider.url.removesuffix("/v1"))
    repo = Repo.make(tmp_path / "app", {"Makefile": "test:\n\ttest -s flags\n", "flags": "-v\n"})

    with Terminal(stack, PROJECT) as terminal:
        # Other tests run the demo, and this test is a part of the suite.
        for command, program in zip(make_commands, ("shiftboss demo", "pytest"), strict=True):
            assert program in terminal.output_of(command.replace("make", "make --dry-run", 1))

    # This gives the data folder a port of its own, which the server that `doctor` starts reuses.
    stack.up().cli("down")
    export, init, doctor, run, merge = quick_start
    with Terminal(stack, repo.path) as terminal:
        terminal.output_of(export)
        terminal.output_of(init)
        # `doctor` also judges this machine's tools, and on a busy one it says to try again later.
        eventually(lambda: "ok     check: make test" in terminal.run(doctor)[1], seconds=300)
        printed = terminal.output_of(run)
        assert "verified: every check passed" in printed
        terminal.output_of(merge.replace("ID", NEW_TASK.search(printed)[1]))

    assert (repo.path / "flags").read_text() == "-v\n--quiet\n"
