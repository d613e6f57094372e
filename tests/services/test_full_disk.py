"""A disk that is full for a while delays the work, and neither fails it nor changes its result."""

import errno
import json

import pytest

from activities.plans import plan_activities
from activities.schedules import runs
from adapters.git import submodules
from adapters.git.runner import GitError
from domain.errors import Unavailable
from tests.services.test_schedule_runs import YEARLY, run
from tests.support.plans import Plans, answering, step
from tests.support.repos import FIX, Repo

FULL = OSError(errno.ENOSPC, "No space left on device")
FULL_IN_GIT = GitError(["fetch"], b"fatal: unable to write file: No space left on device")


@pytest.fixture
def fail_once(monkeypatch):
    """Makes the next call of a coroutine function raise an error. That call must come."""
    errors = []

    def fail_once(owner, name, error):
        real = getattr(owner, name)

        async def failing(*arguments):
            if errors:
                raise errors.pop()
            return await real(*arguments)

        errors.append(error)
        monkeypatch.setattr(owner, name, failing)

    yield fail_once
    assert not errors


def test_a_submodule_is_not_taken_for_missing(stack, repo, tmp_path, fail_once):
    Repo.make(tmp_path / "library", {"lib.txt": "from the library\n"})
    repo.git("-c", "protocol.file.allow=always", "submodule", "add", "../library", "lib")
    repo.git("commit", "-m", "Add the library")
    origin = repo.clone(tmp_path / "bare", "--bare")
    fail_once(submodules, "clone", FULL_IN_GIT)
    task = stack.run(f"cat lib/lib.txt; {FIX}", origin)
    assert (stack.log(task), task["receipt"]["warnings"]) == ("from the library\n", [])


def test_a_plan_gets_its_branch(stack, repo, fail_once):
    plans = Plans(stack, repo)
    fail_once(plan_activities, "open_branch", FULL_IN_GIT)
    plan = plans.then(plans.wait(plans.create(goal=answering(step("a")))), "approve")
    assert (plan["state"], plan["error"]) == ("completed", None)


@pytest.mark.parametrize("error", [FULL, Unavailable("The store is not available.")])
def test_a_schedules_run_outlasts_its_tries(new_in_process, repo, monkeypatch, fail_once, error):
    task = f'{{ repo = "{repo}", agent = "shell", prompt = {json.dumps(FIX)} }}'
    stack = new_in_process(f"[schedules.mend]\n{YEARLY}task = {task}").up()
    monkeypatch.setattr(runs, "_MAX_TRIES", 1)
    fail_once(runs.ScheduleActivities, "_run", error)
    assert stack.finish({"id": run(stack)["task"]})["state"] == "completed"
