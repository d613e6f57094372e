"""Each feature's checks can fail. The evidence here is forged, so no server runs."""

import time
from types import SimpleNamespace

import httpx
import pytest

from tests.chaos import store
from tests.chaos.budgets import Budgets
from tests.chaos.keys import Keys
from tests.chaos.landings import Landings
from tests.chaos.plans import Plans
from tests.chaos.schedules import Schedules
from tests.chaos.snapshots import Snapshots
from tests.chaos.witness import Witness


@pytest.fixture
def workload(tmp_path):
    witness = Witness(tmp_path)
    return SimpleNamespace(folder=tmp_path, witness=witness, repo="", repos=[], other_models=[])


def server(answers):
    """Returns a stack that answers each GET from a table of paths, and accepts all else."""

    def answer(request):
        if request.method != "GET":
            return httpx.Response(202 if "schedules" in request.url.path else 201)
        body = answers.get(request.url.path.removeprefix("/control/v1/"))
        return (
            httpx.Response(200, json=body | {"next_cursor": None}) if body else httpx.Response(401)
        )

    client = httpx.Client(transport=httpx.MockTransport(answer))
    return SimpleNamespace(url="http://127.0.0.1", http=client)


def land(feature, task, files, passing=None):
    """Commits the files as that task's work, and notes that the check of `passing` passed there."""
    feature.repo.commit(files, f"Work\n\nShiftboss-Task: {task}")
    if passing:
        feature.witness.add(f"passed {passing} {feature.repo.tip('HEAD^{tree}')}")


def test_the_checks_of_stacks_and_the_merge_queue(tmp_path):
    landings = Landings(tmp_path)
    landings.parents = {"parent": None, "child": "parent"}
    land(landings, "child", {"child": "", "parent": ""})
    for text in "12":
        land(landings, "parent", {"parent": text}, passing="parent")
    landings.witness.add("orphan child")
    landings.repo.write({"shared": "half"})
    assert list(landings.violations()) == [
        "parent landed 2 times",
        "child landed before its parent",
        "child landed in a tree that its check never passed",
        "child landed with work that is not its own: ['parent']",
        "child started without its parent's work",
        "the checkout is half written",
    ]


def test_the_checks_of_plans(tmp_path):
    plans = Plans(tmp_path)
    plans.ids = {"p": "first"}
    parts = ["planner a", "planner b", "left l", "approval -", "right r", "last z"]
    plans.witness.add(*(f"step p {part}" for part in parts), "early p-last")
    plans.repo.git("switch", "--create", "plan")
    for task, text in (("l", "1"), ("l", "2"), ("r", "3")):
        land(plans, task, {"file": text})
    plans.repo.git("switch", "main")
    for text in "12":
        land(plans, "final", {"scribble": text})
    plan = {"id": "first", "state": "completed", "branch": "plan", "task": "final"}
    plan |= {"merged_commit": None, "error": "Oops"}
    stack = server({"plans": {"plans": [plan, {"id": "second"}]}})
    assert list(dict.fromkeys([*plans.unfinished(stack, {}), *plans.violations(stack, {})])) == [
        "p (first) is completed, and has not landed: Oops",
        "second is a second copy of a plan",
        "p-planner had 2 tasks",
        "p ran a step before it was approved",
        "p-left landed 2 times",
        "p-right landed in a tree that its check never passed",
        "p-last landed 0 times",
        "p landed 2 times",
        "p landed other files than its steps': ['scribble']",
        "p landed in a tree that did not pass every step's check",
        "p-last started without the work of an earlier step",
    ]


def test_the_checks_of_schedules(tmp_path):
    schedules = Schedules(tmp_path)
    schedules.began_at, schedules.promised_at = time.time() - 600, 1
    runs = ["minutely a began 1", "minutely b began 2", "minutely a checked 3", "paused c began 4"]
    schedules.witness.add(*(f"run {run}" for run in runs))
    task = {"owner": "schedule/minutely", "state": "completed", "stage": None, "error": None}
    tasks = {name: task | {"id": name} for name in "abc"}
    tasks["b"] |= {"state": "failed"}
    listed = [{"name": name, "last": None, "pending": True} for name in ("minutely", "by-hand")]
    stack = server({"schedules": {"schedules": listed}})
    stack.output = "The schedule `green` could not run: Oops\n"
    assert [*schedules.unfinished(stack, tasks), *schedules.violations(stack, tasks)] == [
        "the schedule minutely has not made up its last run",
        "the schedule by-hand has a run pending",
        "b is failed, at None: None",
        "the schedule minutely started b while a was open",
        "the schedule paused made 1 runs, of 0 due",
        "c of the schedule paused is owned by schedule/minutely",
        "The schedule `green` could not run: Oops",
        "the schedule by-hand never made a run that it had acknowledged",
    ]


def test_the_checks_of_snapshots(workload):
    workload.witness.add(
        "found a agent own-1 20 own-1:x 1 a",
        "found a check own-1 20 own-1:x 1 a",
        "found b agent base-0 10 base-0:x",
        "found c agent base-0 10 base-0:x 10 base-0:y",
        "found d check base-8 20 base-0:x",
        *(f"found e check base-0 20 base-0:{number}" for number in range(8)),
    )
    assert list(Snapshots(workload).violations(None, {})) == [
        "a's check found what an agent wrote among the installed files",
        "b's agent found a partial install: {'base-0:x': 10}",
        "c's agent found a partial install: {'base-0:x': 10, 'base-0:y': 10}",
        "d's check found the install of other inputs than base-8: ['base-0:x']",
        "8 clones needed 8 installs",
    ]


def test_the_checks_of_keys(workload, monkeypatch):
    call = SimpleNamespace(task_id="task", output_tokens=7)
    monkeypatch.setattr(store, "model_calls", lambda _: [call])
    keys = Keys(workload)
    keys.live, keys.revoked = {"ann": "new", "vic": "viewer"}, [("ann", "old")]
    keys.owners = {"task": "ann"}
    added = {"by": "admin", "action": "add-key", "outcome": "ok"}
    entries = [added | {"target": name} for name in keys.live]
    usage = {"by": {"owner": {"bob": {"output_tokens": 7}}}}
    stack = server({"usage": usage, "audit": {"entries": entries}})
    assert list(keys.violations(stack, {"task": {"owner": "bob"}})) == [
        "a revoked key of ann was answered 201",
        "a viewer's key was answered 201",
        "a key for one repo was answered 201",
        "the key of ann was lost",
        "the key of vic was lost",
        "task was sent by ann, and is owned by bob",
        "ann's tasks used 7 tokens, and the report says 0",
        "bob's tasks used 0 tokens, and the report says 7",
        "the audit trail has ann's key added 1 and revoked 0 times",
        "ann sent 1 tasks, and the audit trail has 0",
    ]


def test_the_check_of_budgets_excuses_only_a_call_that_was_cut_off(workload, monkeypatch):
    call = SimpleNamespace(task_id="cut-off", estimated=True)
    monkeypatch.setattr(store, "model_calls", lambda _: [call])
    budgets = Budgets(workload)
    budgets.spent = {"within": 2500, "cut-off": 3000, "over": 3000}
    assert list(budgets.violations(None, {})) == ["over was given 3000 tokens on a budget of 2500"]
