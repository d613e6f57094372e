"""A repo's services and its image, with no sandbox. tests/sandbox has their networks."""

import pytest

from tests.support.repos import FIX
from tests.support.waiting import eventually, processes_of

COUNTER = {"command": "echo up >> ~/starts; exec sleep 600", "ready": "test -e ~/starts"}


def test_services_start_in_order_after_the_set_up_afresh_for_the_checks_and_are_ended(stack, repo):
    daemon = {"command": "(sleep 0.3; echo second >> ~/starts; sleep 600) &"}
    services = {
        "first": COUNTER | {"ready": "grep -qx up ~/starts"},
        "second": daemon | {"ready": "grep -qx second ~/starts"},
    }
    fields = {"setup": "echo set-up > ~/starts", "services": services, "checks": ["cat ~/starts"]}
    task = stack.cleaned_up(stack.run(f"echo agent >> ~/starts; {FIX}", repo, **fields))
    assert task["receipt"]["checks"][0]["output"].split() == ["set-up", "up", "second"]
    assert "share the machine's network" in task["receipt"]["warnings"][0]
    assert "service second: ready after" in stack.log(task)
    assert (task["services"], processes_of(task)) == (["first", "second"], [])


@pytest.mark.parametrize(
    ("service", "reason"),
    [
        ({"command": "echo No such table; exit 3", "ready": "false"}, "failed with exit 3"),
        ({"command": "echo No such table; exit 3"}, "failed with exit 3"),
        (
            {"command": "echo No such table; sleep 600", "ready": "false", "ready_seconds": 2},
            "`false` ran past the time limit",
        ),
    ],
)
def test_a_service_that_does_not_come_up_fails_the_task_with_its_output(
    stack, repo, service, reason
):
    task = stack.cleaned_up(stack.run(FIX, repo, services={"db": service}))
    assert (task["state"], task["attempt"], task["retries"]) == ("failed", 1, 0)
    assert task["error"].startswith("The service `db` did not come up")
    assert (reason in task["error"], "No such table" in task["error"]) == (True, True)
    assert processes_of(task) == []


def test_a_service_that_fails_only_for_the_checks_spends_no_retry(stack, repo, tmp_path):
    once = COUNTER | {"command": f"mkdir {tmp_path}/taken || exit 1; {COUNTER['command']}"}
    task = stack.run(FIX, repo, services={"db": once}, checks=["true"])
    assert (task["state"], task["attempt"]) == ("failed", 1)
    assert "The service `db` did not come up" in task["error"]


def test_a_service_that_fails_beside_the_new_tests_does_not_prove_them(stack, repo):
    command = f"[[ $PWD != */proof-of-* ]] || exit 1; {COUNTER['command']}"
    services = {"db": COUNTER | {"command": command}}
    task = stack.run(f"touch test_new.py; {FIX}", repo, services=services, checks=["true"])
    assert task["receipt"]["proof"] == "inconclusive"


def test_an_agent_that_breaks_a_service_gets_to_mend_it(stack, repo):
    service = COUNTER | {"command": f"test ! -e broken || exit 1; {COUNTER['command']}"}
    script = f"if [ -e broken ]; then rm broken; {FIX}; else touch broken; fi"
    task = stack.run(script, repo, services={"db": service}, checks=["true"])
    assert (task["receipt"]["verdict"], task["attempt"]) == ("verified", 2)


def test_services_that_were_lost_come_back_for_the_next_turn(stack, repo, tmp_path):
    gate = tmp_path / "go"
    script = f"until [ -e {gate} ]; do sleep 0.05; done; wc -l < ~/starts"
    task = stack.until(stack.create(script, repo, services={"db": COUNTER}), stage="run")
    jobs = stack.data / "work" / task["alias"] / "jobs"
    eventually((jobs / "turn-1" / "started").exists)
    stack.steer(task, "reply", "Once more.")
    (jobs / "agent-network" / "control").write_bytes(b"\x09")
    eventually((jobs / "agent-network" / "exit.json").exists)
    gate.touch()
    assert stack.log(stack.finish(task)).count("service db: ready") == 2


def test_an_image_is_refused_without_a_sandbox(stack, repo):
    task = stack.run(FIX, repo, image="node:22")
    assert (task["state"], task["attempt"]) == ("failed", 1)
    assert task["error"] == "`image` needs the sandbox, but the config turns it off."


@pytest.mark.parametrize(
    "fields", [{"image": "--privileged"}, {"services": {"../x": COUNTER}}, {"services": {"db": {}}}]
)
def test_a_bad_setting_is_refused_at_once(stack, repo, fields):
    response = stack.post(FIX, repo, **fields)
    assert (response.status_code, next(iter(fields)) in response.text) == (422, True)
