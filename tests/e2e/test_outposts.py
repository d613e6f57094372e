"""Attempts on other machines: through a real sshd, and by `shiftboss join`."""

import contextlib
import json
import os
import signal
import sys

import psutil
import pytest

from tests.support.attachments import attached
from tests.support.files import find_below
from tests.support.landing import Landing, appending, repairs
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX, Repo
from tests.support.sshd import Sshd
from tests.support.stack import Stack
from tests.support.tools import curl_program, with_sandbox
from tests.support.waiting import eventually, is_alive, outposts_in, processes_of, supervised

ONLY_ELSEWHERE = "[orchestrator]\nmax_running = 0\n"
# An outpost's start counts as silence, and takes several seconds on a busy machine.
SHORT_SILENCE = "heartbeat_timeout_seconds = 15\n"
# It needs nothing but Python, as the host cannot see the tests' packages.
ACP_AGENT = """
import json, os, subprocess, sys
call = {"method": "tools/call", "params": {"name": "echo", "arguments": {"amount": 2}}}
for request in map(json.loads, sys.stdin):
    for server in request["params"].get("mcpServers", ()):
        os.system("(cat $SHIFTBOSS_ATTACHMENTS/log ~/.agents/skills/*/SKILL.md; echo) > seen")
        bridge = subprocess.Popen([server["command"], *server["args"]], stdin=-1, stdout=-1)
        os.write(bridge.stdin.fileno(), json.dumps({"jsonrpc": "2.0", "id": 1} | call).encode())
        os.write(bridge.stdin.fileno(), os.linesep.encode())
        with open("seen", "ab") as file:
            file.write(bridge.stdout.readline())
    result = {"protocolVersion": 1, "sessionId": "one", "stopReason": "end_turn"}
    print(json.dumps({"id": request["id"], "result": result}), flush=True)
"""


@pytest.fixture(scope="module")
def host(tmp_path_factory):
    with contextlib.closing(Sshd(tmp_path_factory.mktemp("host"))) as sshd:
        yield sshd.start()


@pytest.fixture(scope="module")
def far(tmp_path_factory, host, shared_provider, engine):
    config = (
        ONLY_ELSEWHERE + host.config(more='capabilities = ["code"]') + config_for(shared_provider)
    )
    with contextlib.closing(Stack(tmp_path_factory.mktemp("far"), config, engine=engine)) as stack:
        yield stack.up()
        assert "Traceback" not in stack.output
        assert [log.read_text() for log in find_below(host.home, "outposts.log")] in ([], [""])


def join(new_stack, stack, *arguments, config=None, **variables):
    machine = new_stack(config, **variables)
    machine.process = machine.spawn("join", stack.url, *arguments)
    eventually(lambda: "Joined" in machine.output or machine.process.poll() is not None)
    assert machine.process.poll() is None, machine.output
    return machine


def test_a_host_gets_the_clone_and_all_that_the_agent_left_comes_back(far, host, tmp_path):
    files = {
        "answer.py": "ANSWER = 41\n",
        "old/gone.txt": "",
        "lock.txt": "1",
        "dir/a": "",
        ".gitignore": "*.log\n",
    }
    repo = Repo.make(tmp_path / "origin", files)
    repo.write({"secret.txt": "hunter2"})
    script = f"""set -e
        echo "$HOME $(cat secret.txt built.txt)"
        echo pushed > pushed.txt; git add -A; git commit -qm Pushed; git push -q
        {FIX}; rm -r old dir; ln -s answer.py dir; printf x > 'é \\'; \
echo > run.sh; chmod +x run.sh; echo > noise.log
        mkdir -p node_modules/a nested; echo > node_modules/a/b; env > .env; \
git -C nested init -q; echo > nested/in.txt
        git worktree add -q ../side -b side; echo > ../side/aside.txt"""
    task = far.run(
        script,
        repo,
        setup="echo 2 > lock.txt; echo made > built.txt",
        copy=["secret.txt"],
        checks=[CHECK],
    )
    assert (task["error"], task["host"]) == (None, "ssh/big")
    assert far.log(task).startswith(str(host.home))
    assert "hunter2made" in far.log(task)
    expected = {
        "answer.py",
        "lock.txt",
        ".gitignore",
        "pushed.txt",
        "dir",
        "é \\",
        "run.sh",
        "nested/in.txt",
    }
    assert (repo.files(task["branch"]), repo.read(task["branch"], "lock.txt")) == (expected, "1")
    assert "100755" in repo.git("ls-tree", task["branch"], "run.sh")
    assert task["receipt"]["left_out"] == [".env", "node_modules/"]
    assert "aside.txt" in Repo(far.mirror_of(task, tmp_path / "mirror")).files("kept/1-side")
    eventually(lambda: not find_below(host.home, f"work/{task['alias']}"))
    assert not find_below(host.home, "rescued")


def test_the_built_in_agent_runs_its_tools_on_the_host(far, host, provider, repo):
    edit = ("write", {"path": "notes.txt", "content": "Noted"})
    provider.script = in_turn(f"{FIX}; echo $HOME", lambda call: call.say("", edit))
    task = far.run("Mend it", repo, agent="coder", checks=[CHECK], labels=["agent:code"])
    assert (task["receipt"]["files"], str(host.home) in far.log(task)) == (
        ["answer.py", "notes.txt"],
        True,
    )


def test_reply_and_stop_reach_the_host_and_its_tunnel_opens_no_control_route(far, repo, gate):
    uncovered = far.create("true", repo, labels=["agent:document"])
    probe = (
        f"{curl_program()} -s -o /dev/null "
        '-w "control %{http_code}\\n" "$MINION_API_BASE_URL"control/v1/tasks'
    )
    task = far.create(
        f'[ -n "$SHIFTBOSS_MESSAGE" ] || {{ {probe}; {gate}; exit; }}; {FIX}; setsid sleep 999',
        repo,
    )
    gate.wait()
    eventually(lambda: "control 404" in far.log(task))
    far.steer(task, "reply", "Go on")
    gate.open()
    eventually(lambda: processes_of(task, lambda process: process.cmdline() == ["sleep", "999"]))
    far.steer(task, "stop")
    task = far.finish(task)
    assert (task["state"], task["change"]["files"], processes_of(task)) == (
        "stopped",
        ["answer.py"],
        [],
    )
    assert far.get(uncovered)["state"] == "queued"


@pytest.mark.slow
def test_a_dropped_connection_a_killed_outpost_and_a_restart_leave_one_agent_and_its_whole_log(
    new_stack, sshd, repo, gate
):
    sshd.trust("impostor")
    stack = new_stack(ONLY_ELSEWHERE + sshd.config()).up()
    call = (
        'curl -sf -H "Authorization: Bearer $MINION_API_TOKEN" '
        '"$MINION_API_BASE_URL"agent/task > /dev/null'
    )
    task = stack.create(f"echo before; {gate}; seq 20000; {call} && {FIX}", repo, checks=[CHECK])
    assert (
        "host key is unknown or has changed" in eventually(lambda: stack.get(task)["hosts_away"])[0]
    )
    assert "offline" in stack.cli("hosts").stdout
    sshd.trust("host")
    gate.wait()

    (first,) = sshd.outposts()
    first.kill()
    eventually(lambda: [one for one in sshd.outposts() if one != first and one.net_connections()])
    sshd.stop()
    stack.kill()
    gate.open()
    eventually(lambda: processes_of(task, lambda process: process.name() == "curl"))
    stack.up()
    sshd.start()
    task = stack.finish(task)
    assert (task["state"], task["attempt"], gate.arrivals) == ("completed", 1, 1)
    assert stack.log(task).split() == ["before", *map(str, range(1, 20001))]
    eventually(lambda: not sshd.outposts())


@pytest.mark.slow
def test_an_agent_that_is_cut_off_for_long_is_frozen_before_another_starts(
    new_stack, sshd, repo, gate
):
    stack = new_stack(ONLY_ELSEWHERE + SHORT_SILENCE + sshd.config()).up()
    task = stack.create(f"echo started; {gate}; {FIX}", repo)
    eventually(lambda: "started" in stack.log(task))
    first = supervised(task)
    sshd.stop()
    stack.until(task, state="queued", retries=1)
    assert first.status() == psutil.STATUS_STOPPED
    sshd.start()
    gate.wait(2)
    assert not is_alive(first)
    gate.open()
    assert stack.finish(task)["state"] == "completed"


@pytest.mark.slow
def test_two_members_and_a_host_share_a_queue_and_a_killed_members_task_moves_on(
    new_stack, sshd, repo, gate
):
    settings = 'http_pull_token = "pull"\n' + SHORT_SILENCE
    stack = new_stack(ONLY_ELSEWHERE + settings + sshd.config()).up()
    assert "refuses the token" in stack.cli("join", stack.url, "--token", "wrong", status=1).stderr
    missing = new_stack('[agents.mine]\nharness = "command"\ncommand = ["no-such-agent"]')
    assert (
        "needs `no-such-agent`"
        in missing.cli("join", stack.url, "--agent", "mine", status=2).stderr
    )
    for_a_model = stack.create("Never run this as a script", repo, agent="coder", mode="http_pull")
    members = {
        name: join(new_stack, stack, "--token", "pull", "--agent", "shell", "--name", name)
        for name in "ab"
    }
    script = f"echo >> tries; git add tries; git commit -qm Try; git push -q; {gate}; {FIX}"
    tasks = [
        stack.create(script, repo, checks=[CHECK], mode=mode)
        for mode in ("http_pull", "http_pull", "ssh_cli")
    ]
    gate.wait(3)
    doomed = next(task for task in tasks if stack.get(task)["host"] == "member/a")
    members["a"].process.kill()
    stack.until(doomed, state="queued", retries=1)
    eventually(lambda: not processes_of(doomed) and not outposts_in(members["a"].data))
    gate.open()
    ended = [stack.finish(task) for task in tasks]
    assert [task["receipt"]["verdict"] for task in ended] == ["verified"] * 3
    assert sorted((task["host"], task["attempt"]) for task in ended) == [
        ("member/b", 1),
        ("member/b", 2),
        ("ssh/big", 1),
    ]
    assert repo.git("cat-file", "-s", f"{doomed['branch']}:tries") == "2"
    assert list(members["a"].data.glob("members/*/rescued/*/tries"))
    assert stack.get(for_a_model)["attempt"] == 0


@pytest.mark.slow
def test_a_member_runs_its_own_agent_in_a_sandbox_rides_out_a_restart_and_drains(
    new_stack, repo, tmp_path
):
    stack = new_stack().up()
    work = (
        "echo started $FLAVOUR; cat > prompt.txt; ls ../../../../name; until [ -e go ]; "
        "do sleep 0.1; done; rm go"
    )
    config = (
        f'[agents.mine]\nharness = "command"\ncommand = ["sh", "-c", "{work}"]\n'
        f'env = {{ FLAVOUR = "mint" }}\n'
    )
    member = join(
        new_stack, stack, "--agent", "mine", "--slots", "2", config=config, **with_sandbox()
    )
    task = json.loads(
        stack.cli("run", "--pull", "--detach", "--json", "--repo", repo, "Mend it").stdout
    )
    eventually(lambda: "No such file" in stack.log(task))
    assert "started mint" in stack.log(task)

    stack.cli("down")
    eventually(lambda: "Cannot reach" in member.output)
    stack.up()
    member.process.send_signal(signal.SIGTERM)
    eventually(lambda: stack.http.get(f"{stack.url}/api/v1/agents?status=draining").json())
    later = stack.create("Never", repo, mode="http_pull")
    next(member.data.glob("members/*/work/*/agent/repo")).joinpath("go").touch()
    assert member.process.wait(90) == 0
    task = stack.finish(task)
    assert (task["agent"], task["attempt"], repo.read(task["branch"], "prompt.txt")) == (
        "mine",
        1,
        "Mend it",
    )
    assert (stack.get(later)["attempt"], outposts_in(member.data)) == (0, [])
    assert stack.http.get(f"{stack.url}/api/v1/agents").json()[0]["status"] == "offline"


@pytest.mark.slow
def test_a_host_that_never_returns_costs_only_the_work_since_the_checkpoint(
    new_stack, sshd, repo, gate
):
    stack = new_stack(
        f"{ONLY_ELSEWHERE}{SHORT_SILENCE}checkpoint_seconds = 1\n{sshd.config()}"
    ).up()
    task = stack.create(f"{FIX}; {gate}", repo, max_retries=0)
    (saved,) = eventually(
        lambda: list(stack.data.glob("mirrors/*/refs/namespaces/*/refs/checkpoints/1"))
    )
    eventually(lambda: "42" in Repo(saved.parents[5]).read(saved.read_text().strip(), "answer.py"))
    sshd.close()
    assert (stack.finish(task)["state"], "+ANSWER = 42" in stack.diff(task)) == ("lost", True)


def test_a_conflict_in_the_merge_queue_is_repaired_on_a_host_and_its_child_follows(far, tmp_path):
    landing = Landing(far, tmp_path)
    first, second = landing.finished(appending("one"), appending("two"))
    (child,) = landing.finished("touch child", stack_on=second["id"])
    entries = landing.land([first, second, child])
    assert repairs(entries) == [("merged", 0), ("merged", 1), ("merged", 0)]
    assert far.get(second)["host"] == far.get(first)["host"] != "local"


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["ssh_cli", "http_pull"])
def test_attachments_skills_and_tools_reach_another_machine(
    new_stack, host, provider, repo, tmp_path, mode
):
    (tmp_path / "skill").mkdir()
    (tmp_path / "skill/SKILL.md").write_text("How")
    agent = f"""{config_for(provider)}
        [tools.echo]
        kind = "command"
        command = ["cat"]
        [agents.mine]
        harness = "acp"
        command = {json.dumps([os.path.realpath(sys.executable), "-c", ACP_AGENT])}
        tools = "echo"
        skills = "{tmp_path}/skill"
    """
    stack = new_stack(f'{ONLY_ELSEWHERE}member_tools = "echo"\n{host.config()}{agent}').up()
    if mode == "http_pull":
        join(new_stack, stack, "--agent", "mine", config=agent)
    task = stack.run("Do it", repo, agent="mine", mode=mode, attachments=attached(log=b"clue"))
    assert task["error"] is None, stack.log(task)
    files, response = repo.git("show", f"{task['branch']}:seen").splitlines()
    assert files == "clueHow"
    assert json.loads(json.loads(response)["result"]["content"][0]["text"]) == {"amount": 2}
