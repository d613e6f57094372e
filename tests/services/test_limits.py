"""Limits on memory, processes and disk, with a cgroup if this machine gives one."""

import pytest

from tests.support.hogs import HOGS, SMALL, holding
from tests.support.member import Member
from tests.support.provider import config_for, in_turn
from tests.support.repos import FIX
from tests.support.waiting import eventually


@pytest.fixture
def small(new_in_process, provider, repo):
    config = f"[orchestrator]\nmax_retries = 0\n{SMALL}{config_for(provider)}"
    return new_in_process(f'{config}[repos.app]\nurl = "{repo}"\ncache = ["~/.npm"]').up()


@pytest.mark.parametrize("key", HOGS)
def test_a_tree_past_a_limit_is_ended_its_work_is_kept_and_others_go_on(small, repo, gate, key):
    other = small.create(f"{gate}; {FIX}", repo)
    gate.wait()
    task = small.run(f"{FIX}; {HOGS[key]}", repo, max_retries=2)
    gate.open()
    assert task["error"] == f"The agent was ended, because it passed the limit `{key}`."
    assert (task["attempt"], task["change"]["files"]) == (1, ["answer.py"])
    assert small.finish(other)["state"] == "completed"


def test_the_set_up_the_checks_and_the_built_in_agent_are_limited_too(small, repo, provider):
    hog = HOGS["disk_mb"]
    provider.script = in_turn(*["head -c 8M /dev/zero > ~/junk$RANDOM"] * 3, FIX)
    tasks = [
        small.run(FIX, repo, setup=hog),
        small.run(FIX, repo, checks=[hog]),
        small.run("Mend it", repo, agent="coder"),
    ]
    assert [(task["state"], "`disk_mb`" in task["error"]) for task in tasks] == [
        ("failed", True)
    ] * 3


def test_a_shared_cache_counts_only_against_the_task_that_fills_it(small, repo, gate):
    other = small.create(f"{gate}; {FIX}", repo)
    gate.wait()
    assert "`disk_mb`" in small.run("head -c 40M /dev/zero > ~/.npm/junk", repo)["error"]
    gate.open()
    assert small.finish(other)["state"] == "completed"


def test_a_retry_can_remove_the_files_that_passed_the_limit(small, repo):
    task = small.run("rm junk 2>/dev/null || head -c 25M /dev/zero > junk", repo)
    small.steer(task, "retry")
    assert ("`disk_mb`" in task["error"], small.finish(task)["error"]) == (True, None)


def test_each_attempts_peak_memory_is_shown_with_no_limit_set(stack, repo):
    script = f"[ $SHIFTBOSS_ATTEMPT = 2 ] || {{ {holding(200, seconds=0)}; exit 1; }}"
    task = stack.run(script, repo)
    stack.steer(task, "retry")
    first, second = [one["peak_memory_mb"] for one in stack.cleaned_up(task)["attempts"]]
    assert (200 < first < 260, 0 < second < 100) == (True, True)
    shown = stack.cli("show", task["alias"]).stdout
    assert (f"({first} MiB)" in shown, f"{second} MiB at its peak" in shown) == (True, True)


def test_a_member_with_its_own_client_is_refused_what_it_cannot_be_held_to(small, repo):
    member = Member(small).register()
    task = member.queue(repo)
    member.dequeue()
    eventually(lambda: small.get(task)["state"] == "failed")
    assert "`memory_mb`" in small.get(task)["error"]
