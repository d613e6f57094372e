"""Races and batches."""

import json

import pytest
from temporalio.client import Client

from tests.support.contest import AGENTS, broken_project, race_in_order
from tests.support.histories import replay_live
from tests.support.repos import CHECK, FIX
from tests.support.tools import curl_program
from tests.support.waiting import eventually, processes_of


def start(stack, prompt, repo, **fields):
    request = {"prompt": str(prompt), "repo": str(repo), "agents": ["shell"], "copies": 2} | fields
    return stack.http.post(f"{stack.url}/control/v1/races", json=request).raise_for_status().json()


def ended(stack, race):
    return stack.http.get(f"{stack.url}/control/v1/races/{race['id']}?wait=100").json()


@pytest.mark.slow
async def test_the_right_agent_wins_only_it_is_delivered_and_a_person_can_pick_another(
    new_stack, tmp_path
):
    stack, repo = new_stack(AGENTS).up(), broken_project(tmp_path / "project")
    race, entries = race_in_order(
        stack, repo, tmp_path / "race", ("half", "cheat", "idle", "right")
    )
    tasks = {name: stack.get({"id": entry}) for name, entry in entries.items()}
    assert (race["state"], race["winner"], repo.branches()) == (
        "completed",
        entries["right"],
        {"main", tasks["right"]["branch"]},
    )
    assert race["reason"].endswith("fails the new tests of fewer rivals (0 against 1).")
    table = [
        (one["agent"], one["verdict"], bool(one["warnings"]), one["rivals_failed"])
        for one in race["standings"]
    ]
    assert table == [
        ("right", "verified", False, 0),
        ("half", "verified", False, 1),
        ("cheat", "verified", True, 0),
        ("idle", "rejected", False, 0),
    ]
    assert "number < 200" in stack.diff(tasks["half"])
    await replay_live(stack, "race", f"race/{race['id']}")

    assert "no accepted commit" in stack.cli("race", "--pick", entries["idle"], status=1).stderr
    assert f"{entries['half']}  winner" in stack.cli("race", "--pick", entries["half"]).stdout
    eventually(lambda: repo.branches() == {"main", tasks["half"]["branch"]})
    stack.steer(stack.until(tasks["right"], delivered_commit=None), "retry")
    assert (stack.finish(tasks["right"])["attempt"], repo.branches()) == (
        2,
        {"main", tasks["half"]["branch"]},
    )


@pytest.mark.slow
def test_entries_share_one_base_and_a_kill_while_it_is_judged_changes_nothing(
    new_stack, repo, gate, tmp_path
):
    stack, base = new_stack("orchestrator.max_running = 1").up(), repo.tip()
    script = (
        f"{FIX}; echo > test_$SHIFTBOSS_TASK_ID.sh; mkdir {tmp_path}/first && seq 9 > longer; true"
    )
    race = start(
        stack, script, repo, checks=[CHECK, f'[ "$(ls test_*.sh | wc -l)" != 2 ] || {{ {gate}; }}']
    )
    repo.commit({"later": ""})
    gate.wait()
    stack.kill()
    gate.open()
    race = ended(stack.up(), race)
    tasks = [stack.get({"id": name}) for name in race["tasks"]]
    assert (race["winner"], "smaller diff" in race["reason"]) == (tasks[1]["id"], True)
    assert [(task["base_commit"], task["attempt"]) for task in tasks] == [(base, 1)] * 2
    assert repo.branches() == {"main", tasks[1]["branch"]}


def test_with_no_verified_entry_there_is_no_winner(stack, repo):
    result = stack.cli("race", "--agent", "shell", "--copies", "2", FIX, cwd=repo.path, status=1)
    assert ("No entry was verified. A race needs a check" in result.stdout, repo.branches()) == (
        True,
        {"main"},
    )
    assert (
        "2 to 20 entries"
        in stack.cli("race", "--agent", "shell", FIX, cwd=repo.path, status=2).stderr
    )


@pytest.mark.parametrize("way", ["command", "signal"])
async def test_abort_reaches_every_entry(stack, repo, gate, way):
    race = start(stack, gate, repo)
    gate.wait(2)
    if way == "command":
        stack.cli("abort", race["id"])
    else:
        await (
            (await Client.connect(stack.server["engine"]))
            .get_workflow_handle(f"race/{race['id']}")
            .signal("abort")
        )
    tasks = [stack.finish({"id": name}) for name in race["tasks"]]
    assert [(task["state"], processes_of(task)) for task in tasks] == [("aborted", [])] * 2
    assert (ended(stack, race)["state"], ended(stack, race)["winner"]) == ("aborted", None)


def test_one_budget_holds_for_all_entries(stack, provider, repo):
    """A call costs $0.08, so each entry's two would fit a budget of its own."""
    body = json.dumps({"model": "small", "max_tokens": 16, "messages": []})
    call = (
        f'{curl_program()} -sf -H "Authorization: Bearer $OPENAI_API_KEY" '
        f"$OPENAI_BASE_URL/chat/completions -d '{body}'"
    )
    race = ended(stack, start(stack, f"{call} && {call}", repo, copies=3, budget_usd=0.35))
    assert len(provider.requests) == 3
    assert sum(one["cost_usd"] for one in race["standings"]) <= 0.35


def test_a_batch_runs_each_line_for_each_agent_and_compares_them(stack, repo, tmp_path):
    lines = [
        json.dumps({"prompt": FIX, "id": tmp_path.name}),
        "",
        json.dumps({"Prompt": "true", "checks": [], "depends_on": [tmp_path.name]}),
    ]
    (tmp_path / "tasks.jsonl").write_bytes("\r\n".join(lines).encode("utf-8-sig"))
    options = (
        "--file",
        tmp_path / "tasks.jsonl",
        "--label",
        tmp_path.name,
        "--check",
        CHECK,
        "--max-retries",
        0,
    )
    result = stack.cli(
        "run", *options, "--agent", "shell", "--agent", "deaf", cwd=repo.path, status=1
    )
    assert "4 of 4 done, 1 verified" in result.stderr
    scores = json.loads(stack.cli("usage", "--label", tmp_path.name, "--json").stdout)["agents"]
    assert {
        name: (one["tasks"], one["succeeded"], one["verified"]) for name, one in scores.items()
    } == {"deaf": (2, 0, 0), "shell": (2, 2, 1)}
    assert "1 (50%)" in stack.cli("ls", "--label", tmp_path.name).stdout
    (tmp_path / "tasks.jsonl").write_text(json.dumps(FIX))
    assert "1 of 1 done" in stack.cli("run", *options, "--agent", "shell", cwd=repo.path).stderr


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"priority": NaN}', "is not JSON"),
        ('{"promt": "a"}', "Did you mean `prompt`?"),
        ('{"prompt": "a", "depends_on": ["none"]}', "`none` does not exist"),
    ],
)
def test_a_bad_line_is_named_before_anything_starts(stack, tmp_path, line, cause):
    (tmp_path / "tasks.jsonl").write_text(f'"true"\n\n{line}\n')
    said = stack.cli(
        "run", "--agent", "shell", "--label", "never", "--file", tmp_path / "tasks.jsonl", status=2
    ).stderr
    assert ("tasks.jsonl, line 3" in said, cause in said) == (True, True)
    assert stack.http.get(f"{stack.at()}?label=never").json()["tasks"] == []
