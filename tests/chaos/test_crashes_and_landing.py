"""Kill the server in the middle of a landing: each task lands once, on a tree that was checked."""

import shutil

import psutil
import pytest

from tests.chaos.client import submit_patiently
from tests.chaos.landings import Landings
from tests.support.landing import Landing, states
from tests.support.waiting import eventually, is_alive

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("moment", ["checks", "checkout", "push"])
def test_a_batch_lands_once_although_the_server_dies_and_the_engines_file_is_deleted(
    new_stack, tmp_path, moment
):
    landings = Landings(tmp_path)
    stack = new_stack(landings.config, own_engine=True).up()
    armed = tmp_path / "armed"
    kill = f"if rm {armed} 2>/dev/null; then kill -9 {stack.process.pid}; fi"
    tasks = []
    for _ in range(3):
        request = landings.request() | {"auto_merge": False}
        if moment == "checks":
            request["checks"][0] += f"; {kill}"
        submit_patiently(stack, request)
        landings.acknowledge(request)
        tasks.append(stack.cleaned_up(request))
    if moment == "checkout":
        landings.repo.write({".git/info/attributes": "lander-1 filter=killing\n"})
        landings.repo.git("config", "filter.killing.smudge", f"{kill}; cat")
    if moment == "push":
        landings.repo.git("switch", "--detach")
        landings.repo.hook("post-receive", kill)

    armed.touch()
    landing = Landing(stack, tmp_path, "landings")
    children = psutil.Process(stack.process.pid).children()
    engine = [child for child in children if "temporal" in child.name()]
    landing.post(tasks)
    stack.process.wait()
    eventually(lambda: not any(map(is_alive, engine)))
    shutil.rmtree(stack.data / "engine")
    stack.up()
    assert states(map(landing.at_rest, tasks)) == ["merged"] * 3
    assert list(landings.violations()) == []
