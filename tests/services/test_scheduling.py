"""Slots, priorities and dependencies."""

import concurrent.futures

from tests.support.repos import FIX


def test_one_slot_goes_by_priority_and_then_age(new_in_process, repo, gate, tmp_path):
    stack = new_in_process("[orchestrator]\nmax_running = 1").up()
    stack.create(gate, repo)
    gate.wait()
    order = {
        "low": "low",
        "old": None,
        "young": "normal",
        "urgent": "URGENT",
        "high": "high",
        "five": 5,
    }
    tasks = [
        stack.create(f"echo {name} >> {tmp_path}/order", repo, priority=rank)
        for name, rank in order.items()
    ]
    assert {stack.get(task)["state"] for task in tasks} == {"queued"}
    gate.open()
    assert {stack.finish(task)["state"] for task in tasks} == {"completed"}
    assert (tmp_path / "order").read_text().split() == [
        "urgent",
        "high",
        "five",
        "old",
        "young",
        "low",
    ]


def test_a_cycle_is_refused(stack, repo):
    assert "cycle" in stack.post("true", repo, id="self", depends_on=["self"]).json()["detail"]
    for name, other in (("cycle-a", "cycle-b"), ("cycle-b", "cycle-a")):
        response = stack.post("true", repo, id=name, depends_on=[other])
        assert (response.status_code, other in response.json()["detail"]) == (422, True)
        assert stack.http.get(stack.at({"id": name})).status_code == 404


def test_a_failed_dependency_fails_its_dependants_until_it_is_retried(stack, repo, gate):
    b = stack.create(f"{gate}; test $SHIFTBOSS_ATTEMPT = 2", repo)
    a = stack.create(FIX, repo, depends_on=[b["id"]])
    after_a = stack.create("true", repo, depends_on=[a["id"]])
    gate.open()
    assert (stack.finish(a)["state"], stack.get(a)["attempt"]) == ("failed", 0)
    assert b["id"] in stack.get(a)["error"]
    assert a["id"] in stack.finish(after_a)["error"]
    for task in (b, a, after_a):
        stack.steer(task, "retry")
    assert stack.finish(after_a)["state"] == stack.get(a)["state"] == "completed"


def test_tasks_made_at_once_are_each_listed_once_while_more_arrive(stack, repo, request):
    label = request.node.name

    def create(number):
        return stack.create(f"touch file-{number}", repo, labels=[label])

    with concurrent.futures.ThreadPoolExecutor(20) as threads:
        tasks = list(threads.map(create, range(20)))
    listed, query, late = [], {"label": label, "limit": 3}, []
    while True:
        page = stack.http.get(stack.at(), params=query).json()
        listed += [task["id"] for task in page["tasks"]]
        if not page["next_cursor"]:
            break
        query["cursor"] = page["next_cursor"]
        late.append(create(f"late-{len(late)}"))
    assert sorted(listed) == sorted(task["id"] for task in tasks)
    assert {stack.finish(task)["state"] for task in tasks + late} == {"completed"}
    assert len(repo.branches()) == 1 + len(tasks + late)
