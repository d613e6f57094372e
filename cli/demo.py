"""The `demo` command, which runs a whole task on a small repo with a script as the agent."""

import os
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from urllib.parse import quote

import typer

from adapters.data_folder import DataFolder
from adapters.terminal import say, styled
from cli import options, render
from cli.checkout import Checkout
from cli.follow import follow
from cli.show_tasks import print_diff
from cli.task_defaults import client_for

_FILES = {
    "leap.py": "def is_leap(year):\n    return year % 4 == 0\n",
    "test_leap.py": """\
import unittest

from leap import is_leap


class LeapYears(unittest.TestCase):
    def test_every_fourth_year(self):
        self.assertTrue(is_leap(2024))

    def test_not_centuries(self):
        self.assertFalse(is_leap(1900))

    def test_but_every_fourth_century(self):
        self.assertTrue(is_leap(2000))
""",
}

# The agent. Its first fix is wrong, and its second, after the rejection, is right.
_SCRIPT = """\
if [ -z "$SHIFTBOSS_MESSAGE" ]; then
    echo "Centuries are not leap years. Mending that."
    rule='year % 4 == 0 and year % 100 != 0'
else
    echo "Shiftboss told me why I was rejected:"
    echo "$SHIFTBOSS_MESSAGE" | grep '^FAIL:'
    rule='year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)'
fi
printf 'def is_leap(year):\\n    return %s\\n' "$rule" > leap.py
echo "Done: is_leap is correct now."
"""


def demo(config: options.Config = None, data: options.Data = None) -> None:
    """See a whole task, with no key: a rejected attempt, then a verified one.

    Example: shiftboss demo
    """
    say(
        "The agent in this demo is a script, not a model. "
        "Its first fix is wrong, yet it claims success.\n"
        "Everything else is real: the engine, the clones, the tests and the receipt.\n"
    )
    request = {
        "title": "Make is_leap right for centuries",
        "prompt": _SCRIPT,
        "agent": "shell",
        "checks": [f"{shlex.quote(sys.executable)} -m unittest"],
        "max_retries": 1,
    }
    client = client_for(request, config, data, url=None)
    task = client.post("tasks", request | {"repo": str(_example_repo(client.data))})
    say(f"Task {task['alias']}\n{render.request(task)}")
    task = follow(client, task)
    print(f"\n{styled('The receipt', 'bold')}\n{render.heading(task)}\n{render.outcome(task)}")
    print(f"\n{styled('The diff', 'bold')}")
    print_diff(client.text(task["id"], "diff"))
    if ui := client.data.running_server().get("engine_ui"):
        workflow = quote(f"task/{task['id']}", safe="")
        print(f"\nEvery step is in the Temporal UI: {ui}/namespaces/default/workflows/{workflow}")
    print(f"The server is still running, so that you can look. To stop it: {_program()} down")
    raise typer.Exit(0 if task["state"] == "completed" else 1)


def _example_repo(data: DataFolder) -> Path:
    """Creates a new repo with a bug and a failing test, and returns its path."""
    demos = data.root / "demos"
    demos.mkdir(exist_ok=True)
    repo = Checkout(Path(tempfile.mkdtemp(prefix="leap-", dir=demos)))
    for name, content in _FILES.items():
        (repo.root / name).write_text(content)
    no_user_config = {"GIT_CONFIG_GLOBAL": os.devnull, "GIT_CONFIG_NOSYSTEM": "1"}
    author = ("-c", "user.name=Shiftboss", "-c", "user.email=shiftboss@localhost")
    repo.do("init", "--initial-branch=main", environment=no_user_config)
    repo.do("add", ".", environment=no_user_config)
    repo.do(*author, "commit", "-m", "Add leap years", environment=no_user_config)
    return repo.root


def _program() -> str:
    """Returns what the user types to run Shiftboss. `make demo` runs a copy that is not on PATH."""
    return "shiftboss" if shutil.which("shiftboss") else sys.argv[0]
