"""A script's call to the mirror is on record, even if the call never connected."""

import json
import os
import subprocess
from dataclasses import asdict

import pytest

from adapters.harnesses import shell
from adapters.harnesses.harness import Turn
from adapters.supervisor.job import Exit
from api.outpost import JobExit
from tests.support.ports import own_port


def record_of(script, folder, **environment):
    turn = Turn((), None, False, script, "", "", None, folder, environment)
    command = shell.start(turn)
    variables = {"PATH": os.environ["PATH"], **command.environment}
    subprocess.run(command.argv, cwd=folder, env=variables, capture_output=True)
    return shell.called_mirror(folder)


@pytest.mark.parametrize(
    ("script", "called"),
    [
        ("git ls-remote http://127.0.0.1:{port}/git/0a1b2c3d.git", True),
        ("git ls-remote http://127.0.0.1:{port}/another.git", False),
        ("echo git push: Connection refused, 503", False),
        ("rm $GIT_TRACE; mkfifo $GIT_TRACE", None),
    ],
)
def test_only_a_real_call_counts(tmp_path, script, called):
    assert record_of(script.format(port=own_port()), tmp_path) is called


def test_the_operators_own_trace_is_left_alone(tmp_path):
    assert record_of("true", tmp_path, GIT_TRACE="1") is None


def test_the_record_comes_back_from_an_outpost():
    sent = json.dumps(asdict(Exit(1, False, False, 0, 1, 0, 0, called_mirror=False)))
    assert dict(JobExit.model_validate_json(sent))["called_mirror"] is False
