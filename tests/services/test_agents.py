"""What an agent's process gets, and what becomes of it."""

import json
import sys

import pytest

from adapters.harnesses.driver import SESSION_GONE_NOTE
from tests.support import acp_agent
from tests.support.provider import config_for
from tests.support.repos import FIX
from tests.support.waiting import eventually, processes_of

STRAYS = (
    "sleep 999 & setsid sleep 999 & (env -i SHIFTBOSS_TASK_ID=$SHIFTBOSS_TASK_ID "
    "setsid sleep 999 &)"
)


def test_set_up_and_checks_get_neither_secrets_nor_the_token(stack, repo):
    task = stack.run(FIX, repo, setup="env", checks=["env"])
    printed = stack.log(task) + stack.log(task, checks=True)
    assert printed.count("SHIFTBOSS_TASK_ID=") == 3
    assert "secret" not in printed.replace("test_set_up_and_checks_get_neither_secrets", "")
    assert "sbt_" not in printed


def test_no_process_outlives_an_agent_that_just_ends(stack, repo, gate):
    task = stack.create(f"{STRAYS}; {gate}", repo)
    gate.wait()
    eventually(lambda: len(processes_of(task, lambda process: "999" in process.cmdline())) == 3)
    gate.open()
    assert stack.finish(task)["state"] == "completed"
    assert not processes_of(task)


@pytest.mark.parametrize(
    ("verb", "state", "heard"),
    [("stop", "stopped", "TERM"), ("interrupt", "interrupted", "INT"), ("abort", "aborted", "")],
)
def test_a_halt_reaches_the_whole_tree_and_keeps_the_work(stack, repo, gate, verb, state, heard):
    traps = 'for name in TERM INT; do trap "echo heard $name; exit" $name; done'
    task = stack.create(f"set -m; {traps}; {FIX}; {STRAYS}; {gate}", repo)
    gate.wait()
    assert stack.steer(task, verb)["state"] == state
    assert stack.finish(task)["state"] == state
    assert not processes_of(task)
    assert stack.log(task).partition("heard ")[2].strip() == heard
    assert "+ANSWER = 42" in stack.diff(task)
    assert repo.branches() == {"main"}
    stack.steer(task, verb, status=409)


def test_an_agent_that_ignores_stop_is_killed_after_the_grace(stack, repo, gate):
    task = stack.create(f"trap '' TERM; {gate}", repo)
    gate.wait()
    stack.steer(task, "stop")
    assert stack.finish(task)["state"] == "stopped"
    assert not processes_of(task)


def test_abort_can_follow_stop(stack, repo, gate):
    task = stack.create(f"trap '' TERM; {gate}", repo)
    gate.wait()
    stack.steer(task, "stop")
    stack.steer(task, "abort")
    assert stack.finish(task)["state"] == "aborted"
    assert not processes_of(task)


def test_a_retry_straight_after_stop_never_overlaps_the_old_agent(stack, repo, gate, tmp_path):
    old = f"trap 'sleep 1; touch late; echo old ended; exit' TERM; {gate}"
    task = stack.create(
        f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then {old}; else echo new began; ls late; fi", repo
    )
    gate.wait()
    stack.steer(task, "stop")
    stack.steer(task, "retry")
    assert stack.finish(task)["state"] == "completed"
    assert stack.log(task).endswith("old ended\n[shiftboss] attempt 2\nnew began\nlate\n")


def test_a_reply_is_the_next_turn_in_the_same_workspace_and_is_never_run(
    stack, repo, gate, tmp_path
):
    message = f'$(touch {tmp_path}/ran); `touch {tmp_path}/ran` "é"'
    task = stack.create(f'printf "%s|" "$SHIFTBOSS_MESSAGE" >> ~/turns; cp ~/turns .; {gate}', repo)
    gate.wait()
    stack.steer(task, "reply", message)
    gate.open()
    assert stack.finish(task)["attempt"] == 1
    assert repo.read(task["branch"], "turns") == f"|{message}|"
    assert not (tmp_path / "ran").exists()
    assert "Use `retry`" in stack.steer(task, "reply", "too late", status=409)["detail"]


def test_a_task_never_completes_over_a_reply_that_came_during_its_checks(stack, repo, gate):
    task = stack.create(
        'echo "got $SHIFTBOSS_MESSAGE" > note',
        repo,
        checks=[f"{gate}; grep thing note"],
        max_retries=0,
    )
    gate.wait()
    stack.steer(task, "reply", "one more thing")
    gate.open()
    assert stack.finish(task)["state"] == "completed"
    assert repo.read(task["branch"], "note") == "got one more thing"


def test_a_message_too_long_for_the_environment_is_whole_in_a_file(stack, repo):
    task = stack.run('wc -c < "${SHIFTBOSS_MESSAGE_FILE:-/dev/null}"', repo)
    stack.steer(task, "retry", "é" * 500_000)
    assert stack.finish(task)["receipt"]["summary"] == "1000000"


def test_a_command_agent_gets_the_prompt_three_ways_as_text(stack, repo):
    prompt = "Say $(date) and {prompt_file}; 'é' \\n"
    task = stack.run(prompt, repo, agent="recorder")
    assert [repo.read(task["branch"], name) for name in ("argument", "file", "stdin")] == [
        prompt
    ] * 3
    assert repo.read(task["branch"], "flavour") == "mint"
    for message in ("first thought", "second thought"):
        stack.steer(task, "retry", message)
        stack.finish(task)
    told = repo.read(task["branch"], "stdin")
    assert (
        told == f"{prompt}\n\nAn earlier message:\nfirst thought\n\nA new message:\nsecond thought"
    )


def test_a_prompt_too_long_for_an_argument_names_the_remedy(stack, repo):
    assert "{prompt_file}" in stack.run("x" * 200_000, repo, agent="recorder")["error"]


def test_an_agent_whose_program_is_missing_says_so(stack, repo):
    assert "Cannot start no-such-program" in stack.run("anything", repo, agent="missing")["error"]


def test_an_acp_agent_authenticates_and_resumes_its_session_on_a_retry(
    new_in_process, provider, repo
):
    session = "-an id+="
    script = {
        "capabilities": {"sessionCapabilities": {"resume": {}}},
        "auth_methods": [{"id": "key", "name": "Key"}],
        "auth_before": ["session/new", "session/resume"],
        "auth_works_with": "key",
        "session": session,
        "turn": [acp_agent.words("Done", session=session)],
    }
    command = json.dumps([sys.executable, acp_agent.__file__, json.dumps(script)])
    config = f'agents.scripted = {{ harness = "acp", command = {command} }}\n'
    stack = new_in_process(config + config_for(provider)).up()
    task = stack.run("Do it", repo, agent="scripted")
    stack.steer(task, "retry", "Again")
    assert stack.finish(task)["state"] == "completed"
    thread = stack.thread(task)
    assert thread.count(("assistant", "Done")) == 2
    assert ("system", SESSION_GONE_NOTE) not in thread


def test_a_script_can_name_its_interpreter(stack, repo):
    assert stack.log(stack.run("#!/usr/bin/env python\nprint(6 * 7)", repo)) == "42\n"


def test_nothing_waits_for_input_an_editor_a_pager_or_a_password(stack, repo):
    no_password = "git -c credential.helper= ls-remote origin"
    task = stack.run(
        f"cat; read line; {FIX}; git commit -a; git log -p; {no_password}; cat /dev/tty; echo end",
        repo,
    )
    assert (task["state"], stack.log(task).split()[-1]) == ("completed", "end")
    assert stack.run("x" * 1_000_000, repo, agent="deaf")["receipt"]["files"] == ["done.txt"]
