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

server_log.set_up(Config.model_validate({"orchestrator": {"log_format": "json", "api_key": "open-sesame-1234"}}))
OnAFullDisk()
threading.Thread(target=int, args=["open-sesame-1234"]).start()
"""


def test_errors_in_finalizers_and_threads_are_json_lines_with_no_secret():
    output = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True).stderr
    disk, bug = (json.loads(line)["message"] for line in output.splitlines())
    assert disk == "An error was passed over: OSError(28, 'No space left on device')"
    assert "Traceback" in bug
    assert "ValueError" in bug
    assert "open-sesame" not in output
