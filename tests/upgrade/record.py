"""Records a data folder with every feature in flight, for every later version to finish.

Usage: python -m tests.upgrade.record NAME
"""

import contextlib
import json
import signal
import sqlite3
import sys
import tempfile
from pathlib import Path

import httpx
import psutil
from temporalio import workflow

from adapters.data_folder import live_jobs
from adapters.locks import is_held
from domain.task.states import Stage
from tests.support.github import running_github
from tests.support.provider import Provider
from tests.support.stack import Stack
from tests.support.temporal import Temporal
from tests.support.waiting import eventually, working_in
from tests.upgrade import archive
from tests.upgrade.surroundings import STACK_OPTIONS, Surroundings
from tests.upgrade.work_in_flight import REBOOTED, Work, make_origin, schedules_of
from worker import WORKFLOWS

# Every other table must have rows, and every other type of workflow must have a history.
_EMPTY_TABLES = {
    "hosts",  # of SSH hosts, and written anew at each start
    "outbox",  # only the first release writes to it
    "signals",  # a row stays only until it is sent
}
_UNUSED_WORKFLOWS = {"TaskStep"}  # runs only beside a process of the first release


def record(stack, provider, github):
    """Starts the work, and kills the server in the middle of it."""
    make_origin(stack.folder)
    surroundings = Surroundings(stack, provider, github)
    surroundings.configure()
    stack.up()
    with contextlib.closing(Work(surroundings, provider)) as work:
        work.start()
        recording = _ask_server(stack, work)
        sites = [stack.data / "work" / stack.get({"id": name})["alias"] for name in REBOOTED]

        # A frozen server lets the engine take in news that no workflow has seen yet.
        stack.process.send_signal(signal.SIGSTOP)
        temporal = Temporal(stack)
        temporal.signal("task/signalled", "reply", "Use 42")
        temporal.signal("task/retried", "retry")
        recording["open_runs"] = temporal.call(lambda client: _save_histories(client, stack.folder))
        stack.kill()
        eventually(lambda: not is_held(stack.data / "engine" / "lock"))
        for site in sites:
            _kill_all_in(site)
    eventually(lambda: not live_jobs(stack.data / "work") and not working_in(stack.folder))
    _require_rows(stack.data / "shiftboss.db")
    (stack.folder / "recording.json").write_text(json.dumps(recording, indent=1))


def _ask_server(stack, work):
    """Returns what later versions are compared with."""

    def get(path):
        return stack.http.get(f"{stack.url}/control/v1/{path}").raise_for_status()

    assert schedules_of(stack)["due"]["last"] is None, "The schedule came due too soon. Try again."
    tasks = get("tasks?limit=200").json()["tasks"]
    missing = set(Stage) - {task["stage"] for task in tasks}
    assert not missing, f"Add tasks to work_in_flight.py that stand at these stages: {missing}"
    return {
        "names": work.names,
        "answers": {path: get(path).json() for path in work.at_rest},
        "signing_key": get("signing-key").text,
        "stood_at": {task["id"]: [task["state"], task["stage"]] for task in tasks},
    }


async def _save_histories(client, root):
    """Saves each run's history. Returns the workflow id of each open run, by the run's id."""
    (root / "histories").mkdir()
    runs = [run async for run in client.list_workflows()]
    for run in runs:
        history = await client.get_workflow_handle(run.id, run_id=run.run_id).fetch_history()
        name = f"{run.workflow_type}-{run.id.replace('/', '-')}-{run.run_id}.json"
        (root / "histories" / name).write_text(json.dumps(history.to_json_dict()))
    types = {workflow._Definition.must_from_class(one).name for one in WORKFLOWS}
    missing = types - _UNUSED_WORKFLOWS - {run.workflow_type for run in runs}
    assert not missing, f"Add work to work_in_flight.py that starts these workflows: {missing}"
    return {run.run_id: run.id for run in runs if not run.close_time}


def _kill_all_in(site):
    """Ends a site's supervisors and their processes as a power cut would, with no exit recorded."""
    processes = working_in(site)
    for end in (psutil.Process.suspend, psutil.Process.kill):
        for process in processes:
            with contextlib.suppress(psutil.NoSuchProcess):
                end(process)


def _require_rows(path):
    with contextlib.closing(sqlite3.connect(path)) as store:
        tables = store.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        empty = {
            name for (name,) in tables if not store.execute(f"SELECT 1 FROM {name}").fetchall()
        }
    missing = empty - _EMPTY_TABLES
    assert not missing, f"Add work to work_in_flight.py that fills these tables: {missing}"


def main(name):
    path = archive.FOLDERS / f"{name}.tar.xz"
    if path.exists():
        sys.exit(f"{path} exists, and a recorded folder is never replaced. Choose another name.")
    with contextlib.ExitStack() as cleanup:
        scratch = cleanup.enter_context(tempfile.TemporaryDirectory(prefix="shiftboss-"))
        provider = cleanup.enter_context(contextlib.closing(Provider()))
        github = cleanup.enter_context(running_github())
        stack = Stack(Path(scratch, "stack").resolve(), **STACK_OPTIONS)
        record(cleanup.enter_context(contextlib.closing(stack)), provider, github)
        archive.pack(stack.folder, httpx.URL(stack.url).port, path)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
