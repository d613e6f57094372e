"""What Python would print by itself goes through the server's log."""

import json
import subprocess
import sys

PROGRAM = """
import threading
from adapters import server_log
from domain.config import Config

class OnAFullDisk:
    def __del__(self):
        raise OSError(28, "No space left on device")

server_log.set_up(Config.model_validate(\
{"orchestrator": {"log_format": "json", "api_key": "open-sesame-1234"}}))
OnAFullDisk()
threading.Thread(target=int, args=["open-sesame-1234"]).start()
"""


def test_errors_in_finalizers_and_threads_are_json_lines_with_no_secret():
    output = subprocess.run(
        [sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True
    ).stderr
    disk, bug = (json.loads(line)["message"] for line in output.splitlines())
    assert disk == "An error was passed over: OSError(28, 'No space left on device')"
    assert "Traceback" in bug
    assert "ValueError" in bug
    assert "open-sesame" not in output


def test_only_a_full_disk_goes_without_its_traceback():
    program = PROGRAM.replace('28, "No space left on device"', '9, "Bad file descriptor"')
    output = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stderr
    assert ["Traceback" in line for line in output.splitlines()] == [True, True]


def test_a_workflow_task_that_a_pause_made_slow_is_one_line_of_warning():
    program = """
from temporalio.worker._workflow import _DeadlockError, logger
from adapters import server_log
from domain.config import Config

server_log.set_up(Config())
for error in (_DeadlockError.from_deadlocked_workflow(None, 2), KeyError("a bug")):
    try:
        raise error
    except Exception:
        logger.exception("Failed handling activation")
"""
    output = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stderr
    slow, bug, *trace = output.splitlines()
    assert slow.endswith(
        "WARNING A workflow task took too long, and will be tried again. It was at <string>:9."
    )
    assert bug.endswith("ERROR Failed handling activation")
    assert trace[-1] == "KeyError: 'a bug'"
