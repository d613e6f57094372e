"""Replays histories.

With RECORD_HISTORIES=NAME, it also keeps the live ones that are not kept yet.
"""

import json
import os
import re
from pathlib import Path

from temporalio.client import Client, WorkflowHistory
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.worker import Replayer

from worker import WORKFLOWS

HISTORIES = Path(__file__).parents[1] / "workflows" / "histories"


async def replay(text):
    replayer = Replayer(workflows=WORKFLOWS, data_converter=pydantic_data_converter)
    return await replayer.replay_workflow(WorkflowHistory.from_json("recorded", text))


async def replay_live(stack, name, workflow_id):
    client = await Client.connect(stack.server["engine"])
    history = await client.get_workflow_handle(workflow_id).fetch_history()
    text = re.sub(
        r"\d+@[\w.-]+", "worker", json.dumps(history.to_json_dict(), separators=(",", ":"))
    )
    assert (await replay(text)).replay_failure is None
    if (release := os.environ.get("RECORD_HISTORIES")) and not list(
        HISTORIES.glob(f"{release}-{name}.json")
    ):
        (HISTORIES / f"{release}-{name}.json").write_text(text + "\n")
