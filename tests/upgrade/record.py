"""Keeps a data folder with tasks in flight, for every later version to finish.

Usage: python -m tests.upgrade.record NAME
"""

import contextlib
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.support.provider import Provider, config_for, in_turn
from tests.support.repos import CHECK, FIX, Repo
from tests.support.stack import Stack
from tests.support.waiting import Gate, eventually, processes_of

FOLDERS = Path(__file__).with_name("folders")
CONFIG = """orchestrator.max_running = 3
repos.app.url = "origin"
[pipelines.two.steps]
first = { agent = "shell", repo = "app", prompt = "echo One" }
second = { agent = "shell", repo = "app", prompt = "echo Two", depends_on = "first" }
"""


def record(folder, provider):
    with contextlib.closing(
        Stack(folder, CONFIG + config_for(provider), PATH="/usr/bin:/bin")
    ) as stack:
        Repo.make(folder / "origin")
        gate = Gate(folder / "gate")
        provider.script = in_turn(f"{FIX}; {gate}")
        stack.up().run(f"echo Said; {FIX}", "app", id="completed", checks=[CHECK])
        stack.run(f"[ $SHIFTBOSS_ATTEMPT = 2 ] && {FIX}", "app", id="failed")
        in_flight = [
            stack.create(f"{FIX}; {gate}", "app", id="running", checks=[CHECK]),
            stack.create(FIX, "app", id="verifying", checks=[f"{gate}; {CHECK}"]),
            stack.create("Mend it", "app", id="coding", agent="coder", checks=[CHECK]),
        ]
        gate.wait(3)
        stack.create(FIX, "app", id="queued")
        stack.create(FIX, "app", id="waiting", depends_on=["running"])
        race = {"prompt": FIX, "repo": "app", "agents": ["shell"], "copies": 2, "checks": [CHECK]}
        for path, body in (("races", race), ("runs", {"pipeline": "two"})):
            stack.http.post(f"{stack.url}/control/v1/{path}", json=body).raise_for_status()
        eventually(lambda: len(stack.http.get(stack.at()).json()["tasks"]) == 10)
        stack.cli("down")
        gate.open()
        eventually(lambda: not any(map(processes_of, in_flight)))


def _kept(entry):
    is_of_this_machine = Path(entry.name).name in (
        "process.json",
        "last-start.json",
        "engine.log",
        "hooks",
    )
    entry.uid, entry.gid, entry.uname, entry.gname = 0, 0, "", ""
    return None if entry.isfifo() or is_of_this_machine else entry


if __name__ == "__main__":
    with (
        tempfile.TemporaryDirectory(prefix="shiftboss-") as scratch,
        contextlib.closing(Provider()) as model,
    ):
        record(root := Path(scratch, "stack"), model)
        FOLDERS.mkdir(exist_ok=True)
        with tarfile.open(FOLDERS / f"{sys.argv[1]}.tar.xz", "x:xz") as archive:
            for name in ("data", "origin"):
                archive.add(root / name, name, filter=_kept)
