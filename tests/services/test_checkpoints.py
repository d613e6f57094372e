"""Which checkpoints are saved."""

import contextlib

import pytest

from activities.task import checkpoints
from tests.support.in_process import InProcess
from tests.support.repos import Repo
from tests.support.waiting import eventually


@pytest.fixture
def stack(tmp_path):
    config = "orchestrator.checkpoint_seconds = 0.1"
    with contextlib.closing(InProcess(tmp_path / "server", config)) as server:
        yield server.up()


def test_a_checkpoint_is_saved_only_once_the_clone_has_changed(stack, repo, gate, monkeypatch):
    answers = []
    has_changed_since = checkpoints.has_changed_since

    def record(*arguments):
        answers.append(has_changed_since(*arguments))
        return answers[-1]

    def until_a_checkpoint_is_skipped():
        asked = len(answers)
        eventually(lambda: False in answers[asked + 1 :])

    monkeypatch.setattr(checkpoints, "has_changed_since", record)
    task = stack.create(gate, repo)
    gate.wait()
    (clone,) = stack.data.glob("work/*/agent/repo")
    (mirror,) = stack.data.glob("mirrors/*.git")
    ref = f"refs/namespaces/{task['alias']}/refs/checkpoints/1"
    for content in ("first", "second"):
        until_a_checkpoint_is_skipped()
        (clone / "answer.py").write_text(content)
        until_a_checkpoint_is_skipped()
        assert Repo(mirror).read(ref, "answer.py") == content
    gate.open()
    assert stack.finish(task)["state"] == "completed"
