"""The promise under test: lost answers, random kills, and a checker that can fail."""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

import pytest
from temporalio.client import Client

from domain import workflow_names
from domain.task.states import Stage
from tests.chaos.invariants import violations
from tests.chaos.landings import Landings
from tests.chaos.workload import KINDS, Workload
from tests.support.member import Member
from tests.support.plans import Plans, answering, step
from tests.support.repos import FIX, Repo
from tests.support.temporal import Temporal
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

ACTIVITIES = {
    *Stage,
    *(
        workflow_names.ADMIT,
        workflow_names.APPLY_VERB,
        workflow_names.MERGE,
        workflow_names.RUN_OPERATION,
        workflow_names.SYNC_FORGE,
        workflow_names.VALIDATE,
    ),
    *(
        workflow_names.CALL_MODEL,
        workflow_names.CALL_TOOL,
        workflow_names.ADVANCE,
        workflow_names.STEER_RUN,
    ),
    *(
        workflow_names.OPEN_REVIEW,
        workflow_names.POST_REVIEW,
        workflow_names.ADVANCE_RACE,
        workflow_names.ABORT_RACE,
        workflow_names.ADVANCE_QUEUE,
    ),
    *(workflow_names.ADVANCE_PLAN, workflow_names.STEER_PLAN, workflow_names.OPEN_PLAN_BRANCH),
    *(workflow_names.TAKE_TICK, workflow_names.RUN_SCHEDULE),
}
PIPELINE = (
    '[pipelines.one.steps]\nwork = { agent = "shell", prompt = "[ $SHIFTBOSS_ATTEMPT = 2 ]" }\n'
)
SCHEDULE = '[schedules.one]\ncron = "@yearly"\ntask = { agent = "shell", prompt = "true" }\n'


@pytest.fixture
def workload(tmp_path, provider, gitea):
    workload = Workload(tmp_path, provider, gitea)
    workload.features.append(Landings(workload.folder))
    return workload


@pytest.fixture
def sabotaged(new_stack, workload, tmp_path):
    def start(**variables):
        stack = new_stack(
            f"orchestrator.max_running = 12\n{PIPELINE}{SCHEDULE}{workload.config}",
            own_engine=True,
            LOST=str(tmp_path / "lost"),
            **variables,
        )
        stack.command = tmp_path / "sabotaged"
        stack.command.write_text(
            f'#!/bin/sh\nexec "{sys.executable}" "{Path(__file__).with_name("sabotage.py")}" "$@"\n'
        )
        stack.command.chmod(0o755)
        return stack.up()

    return start


def test_for_every_activity_the_effect_can_happen_and_the_answer_be_lost(
    sabotaged, workload, repo, gate, tmp_path
):
    stack, project, model = sabotaged(), workload.project, workload.provider.script

    def post(path, **body):
        return (
            stack.http.post(f"{stack.url}/control/v1/{path}", json=body).raise_for_status().json()
        )

    def ended(kind, thing):
        return stack.http.get(f"{stack.url}/control/v1/{kind}/{thing['id']}?wait=100").json()

    def signal(workflow, *verb):
        async def send():
            await (
                (await Client.connect(stack.server["engine"]))
                .get_workflow_handle(workflow)
                .signal(*verb)
            )

        asyncio.run(send())

    def review_or_work(call):
        found = {
            "file": "README",
            "line": 1,
            "severity": "high",
            "quote": "A slip",
            "message": "It slips",
        }
        answer = {
            "findings": [found],
            "vulnerabilities": [],
            "review": "One thing.",
            "confirmed": [1],
        }
        call.say = (
            call.say if "task-" in call.text else lambda _, say=call.say: say(json.dumps(answer))
        )
        model(call)

    workload.provider.script = review_or_work
    for number, kind in enumerate(dict.fromkeys(KINDS)):
        workload.submit(stack, f"task-{number}", kind)
    for _ in range(4):
        workload.features[0].submit(stack)
    race = {"repo": str(repo), "agents": ["shell"], "copies": 2}
    won = post("races", prompt=FIX, checks=["true"], **race)
    aborted = post("races", prompt=str(gate), **race)
    project.commit("feature", {"README": "A slip\n"})
    pull = project.open_pull("feature", "A change", "")
    review = post("runs", pipeline="code-review", trigger={"pr_url": pull["url"], "post": True})
    run = post("runs", pipeline="one")
    plans = Plans(stack, Repo.make(tmp_path / "planned"))
    plan = plans.create(goal=answering(step("a"), step("b", "cp a b", "a")))
    Temporal(stack).on_schedule("one", lambda schedule: schedule.trigger())

    member = Member(stack)
    task, job = member.take(repo)
    member.complete(task, {"artifact_type": "commit", "url": member.push(job, tmp_path / "member")})
    assert plans.wait(plan)["state"] == "proposed"
    signal(f"plan/{plan['id']}", "approve")
    gate.wait(2)
    signal(f"race/{aborted['id']}", "abort")
    assert ended("runs", run)["state"] == "failed"
    signal(f"pipeline/{run['id']}", "retry")
    signal(f"task/{aborted['tasks'][0]}", "stop")
    winner = {"id": ended("races", won)["winner"]}
    assert len(stack.steer(winner, "verify")["recheck"]) == 1
    assert (
        stack.steer(winner, "merge")["merged_commit"],
        repo.git("rev-list", "--count", "main"),
    ) == (repo.tip(), "2")
    assert (ended("races", aborted)["state"], ended("runs", review)["state"]) == (
        "aborted",
        "completed",
    )
    eventually(lambda: ended("runs", run)["state"] == "completed")
    eventually(lambda: plans.get(plan)["state"] == "completed")
    assert plans.repo.git("rev-list", "--count", f"main..{plan['branch']}") == "2"
    of_schedule = {"label": "schedule:one"}
    (scheduled,) = eventually(
        lambda: stack.http.get(stack.at(), params=of_schedule).json()["tasks"]
    )
    stack.finish(scheduled)

    assert (violations(stack, workload), len(project.reviews(pull["number"]))) == ([], 1)
    assert set((tmp_path / "lost").read_text().split()) == ACTIVITIES


def test_the_checker_fails_when_a_fence_is_off_and_when_any_witness_disagrees(sabotaged, workload):
    workload.submit(stack := sabotaged(UNFENCED="1"), "task-0", "pull")
    task = stack.get({"id": "task-0"})
    assert violations(stack, workload) == ["task-0 had two agents in attempt 1"]

    workload.project.commit(task["branch"], {"unchecked": ""})
    workload.project.close(1)
    workload.project.open_pull(task["branch"], "Another", "")
    workload.acknowledged.append("task-1")
    workload.served[99] = "task-0"
    (stack.data / "work" / "stray").mkdir()
    workload.witness.add("wrote task-0 7")
    assert violations(stack, workload, seconds=0) == [
        "task-1 is missing, at None: None",
        f"{stack.data}/work/stray is left",
        "task-0 had two agents in attempt 1",
        "task-0 has 2 pull requests",
        "task-0 delivered a commit that was not verified",
        "task-0 lost the work of attempt 7",
        "task-0 was not charged for 1 calls",
    ]


@pytest.mark.parametrize(
    "run",
    [
        "one --faults 4 --only kill_server,kill_engine,kill_supervisor,break_disk",
        "cluster --faults 4 --only kill_api,kill_worker,kill_postgres,kill_engine",
    ],
    ids=lambda run: run.split()[0],
)
@pytest.mark.timeout(1500)
def test_a_short_run_of_random_kills_is_clean(run):
    options = [*run.split(), "--tasks", "22", "--work", "landings", "--minutes", "20"]
    argv = [sys.executable, "-m", "tests.chaos", *options]
    result = subprocess.run(argv, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    record = json.loads(result.stdout.splitlines()[-1])
    assert (record["tasks"], record["faults"], record["violations"]) == (22, 4, 0)
