"""Kill the worker during an install, or while services run: nothing runs twice or is left."""

import pytest

from tests.support.repos import CHECK, FIX
from tests.support.waiting import processes_of

pytestmark = pytest.mark.slow


def test_an_install_outlives_its_worker_and_becomes_a_whole_snapshot(new_stack, repo, gate):
    stack = new_stack().up()
    install = f"echo first > ~/tool; {gate}; echo second >> ~/tool"
    task = stack.create(FIX, repo, install=install, checks=["cat ~/tool"])
    gate.wait()
    stack.kill()
    stack.up()
    gate.open()
    task = stack.finish(task)
    assert task["receipt"]["checks"][0]["output"].split() == ["first", "second"]
    assert (task["attempt"], gate.arrivals) == (1, 1)


@pytest.mark.parametrize("ending", ["completed", "aborted"])
def test_services_outlive_their_worker_and_end_with_the_task(
    new_stack, repo, gate, tmp_path, ending
):
    stack = new_stack().up()
    starts = tmp_path / "starts"
    service = {"command": f"echo up >> {starts}; touch ~/up; sleep 600", "ready": "test -e ~/up"}
    task = stack.create(FIX, repo, services={"db": service}, checks=[f"{gate}; {CHECK}"])
    gate.wait()
    stack.kill()
    stack.up()
    if ending == "aborted":
        stack.steer(task, "abort")
    else:
        gate.open()
    task = stack.cleaned_up(stack.finish(task))
    assert (task["state"], processes_of(task)) == (ending, [])
    assert starts.read_text().split() == ["up", "up"]  # for the agent, and for the checks
