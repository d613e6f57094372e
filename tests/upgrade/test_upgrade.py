"""The data folder that the first release left, with the engine's running workflows in it.

It is never edited. `test_every_feature.py` opens the later folders.
"""

from tests.support.archives import unpack
from tests.support.provider import config_for
from tests.support.repos import Repo
from tests.upgrade.archive import FOLDERS

CONFIG = """orchestrator.max_running = 3
repos.app.url = "origin"
[pipelines.two.steps]
first = { agent = "shell", repo = "app", prompt = "echo One" }
second = { agent = "shell", repo = "app", prompt = "echo Two", depends_on = "first" }
"""
IN_FLIGHT = ("running", "verifying", "coding", "queued", "waiting")
# A kept folder gets older every day, and the test must not depend on how old it is.
KEEP_ALL = "[retention]\nlogs_days = 0\nevents_days = 0\nrefs_days = 0\nworkspaces_days = 0\n"


async def test_it_opens_whole_and_its_tasks_finish(new_stack, provider):
    stack = new_stack(CONFIG + KEEP_ALL + config_for(provider), own_engine=True)
    unpack(FOLDERS / "v8.tar.xz", stack.folder)
    origin = Repo(stack.folder / "origin")
    stack.up()
    for task in (stack.finish({"id": name}) for name in ("completed", *IN_FLIGHT)):
        assert (task["state"], task["attempt"], origin.read(task["branch"], "answer.py")) == (
            "completed",
            1,
            "ANSWER = 42",
        )
    assert (stack.log({"id": "completed"}), len(provider.requests)) == ("Said\n", 1)

    # The earlier version's run answers by replaying, whether or not its retry window has closed.
    workflow = await stack.workflow({"id": "failed"})
    assert (await workflow.query("status"))["state"] == "failed"
    stack.steer({"id": "failed"}, "retry")
    stack.until({"id": "failed"}, state="completed", attempt=2)
    for kind in ("races", "runs"):
        (one,) = stack.http.get(f"{stack.url}/control/v1/{kind}").json()[kind]
        assert (
            stack.http.get(f"{stack.url}/control/v1/{kind}/{one['id']}?wait=100").json()["state"]
            == "completed"
        )
    assert "Traceback" not in stack.output
