"""Keeps what is needed to debug a failed run, before its disk and its servers are gone."""

import contextlib
import json
import re
import subprocess

from tests.chaos.client import get
from tests.support.temporal import Temporal

_MOST_TASKS = 20


def keep_evidence(run, found):
    """Adds to the run's folder, which has the timeline, the servers' log and the witnesses."""
    folder = run.folder / "evidence"
    folder.mkdir()
    (folder / "violations").write_text("".join(f"{line}\n" for line in found))
    with (folder / "processes").open("w") as file:
        subprocess.run(["ps", "-e", "--forest", "-o", "pid,stat,etime,args"], stdout=file)
    subprocess.run(["cp", "-a", run.data, folder / "data"], stderr=subprocess.DEVNULL)
    if not run.layout:
        return
    (folder / "tasks.json").write_text(json.dumps(run.workload.tasks, indent=1))
    (folder / "served.json").write_text(json.dumps(run.workload.served))
    run.layout.save_store(folder)
    words = dict.fromkeys(re.findall(r"[\w-]+", " ".join(found)))
    for name in [word for word in words if word in run.workload.tasks][:_MOST_TASKS]:
        with contextlib.suppress(Exception):  # the servers may be what is broken
            _keep_task(run.stack, name, folder)


def _keep_task(stack, name, folder):
    thread = get(stack, f"tasks/{name}/thread")
    (folder / f"{name}.thread.json").write_text(json.dumps(thread, indent=1))
    temporal, workflow = Temporal(stack), f"task/{name}"
    history = temporal.on(workflow, lambda handle: handle.fetch_history())
    (folder / f"{name}.history.json").write_text(history.to_json())
    (folder / f"{name}.workflow.txt").write_text(str(temporal.describe(workflow).raw_description))
