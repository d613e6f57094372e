"""What the sandbox hides and what it lets through, on files that the tests made."""

import contextlib
import os
import shutil
import venv

import pytest

from tests.support.files import find_below
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX, Repo
from tests.support.stack import Stack
from tests.support.tools import with_sandbox
from tests.support.waiting import end_all_below, eventually, processes_of, working_in

CONFIG = """
[orchestrator]
sandbox_paths = ["shared"]
[repos.app]
url = "../app"
cache = ["~/.cache/things"]
[agents.mine]
harness = "command"
command = ["./agent/main"]
[agents.claude-code]
auth = "login"
command = ["bash", "-c", 'eval "$(cat)"']
[agents.beside]
harness = "command"
command = ["./beside"]
# config-secret
"""
SECRETS = {
    "home/.ssh/id_ed25519": "ssh-secret",
    "home/.aws/credentials": "aws-secret",
    "home/.cargo/credentials.toml": "cargo-secret",
    "home/.local/share/keyrings/login": "keyring-secret",
    "home/project/.env": "project-secret",
    "home/mono/app/config/master.key": "rails-secret",
    "home/mono/.git/config": "git-secret",
    "../app/.env": "checkout-secret",
}
TOOLS = {
    "home/.pyenv/shims/py": 'exec "{home}/.pyenv/versions/3/bin/py"',
    "home/.pyenv/versions/3/bin/py": "echo pyenv",
    "home/.nvm/versions/node/v1/bin/nd": 'cat "{home}/.nvm/versions/node/v1/lib/name"',
    "home/.nvm/versions/node/v1/lib/name": "nvm",
    "home/.cargo/bin/rustup": 'exec "$RUSTUP_HOME/toolchains/stable/bin/rustc"',
    "home/.rustup/toolchains/stable/bin/rustc": "echo rustup",
    "home/.local/share/tool/versions/1": "echo linked",
    "home/project/bin/task": "echo project",
    "home/project/lib/code": "",
    "home/mono/app/bin/rails": "echo rails",
    "home/mono/app/lib/code": "",
    "home/.local/share/uv/python/3/bin/python": "echo uv",
    "home/.local/share/uv/tools/t/pyvenv.cfg": "",
    "home/.local/share/uv/tools/t/bin/t": 'exec "{home}/.local/share/uv/tools/t/bin/python"',
    "agent/main": '. "$(dirname "$0")/module"',
    "agent/module": "echo module",
    "beside": 'cat "$(dirname "$0")/config.toml"; echo beside',
    "shared/file": "echo shared",
}


@pytest.fixture(scope="module")
def boxed(tmp_path_factory, shared_provider, engine):
    folder = tmp_path_factory.mktemp("boxed") / "stack"
    home, app = folder / "home", Repo.make(folder.parent / "app")
    path = [
        home / name
        for name in (
            ".pyenv/shims",
            ".nvm/versions/node/v1/bin",
            ".cargo/bin",
            ".local/bin",
            "project/bin",
            "mono/app/bin",
        )
    ]
    variables = with_sandbox(*path) | {"PROVIDER_KEY": "environment-secret"}
    with contextlib.closing(
        Stack(folder, config_for(shared_provider) + CONFIG, engine=engine, **variables)
    ) as stack:
        Repo(folder).write(
            SECRETS
            | {name: f"#!/bin/sh\n{text.format(home=home)}\n" for name, text in TOOLS.items()}
        )
        for name in TOOLS:
            (folder / name).chmod(0o755)
        (home / ".local/bin").mkdir()
        (home / ".local/bin/linked").symlink_to(home / ".local/share/tool/versions/1")
        (home / ".local/bin/t").symlink_to(home / ".local/share/uv/tools/t/bin/t")
        (home / ".local/share/uv/tools/t/bin/python").symlink_to(
            home / ".local/share/uv/python/3/bin/python"
        )
        stack.app = app
        yield stack.up()


@pytest.mark.parametrize("who", ["setup", "agent", "check", "coder"])
def test_nothing_of_the_users_the_servers_or_another_tasks_can_be_seen(boxed, provider, who):
    other = boxed.create("echo other-secret > file; cat file; sleep 999", "app")
    eventually(lambda: boxed.log(other))
    data = boxed.data
    files = [
        *(boxed.folder / name for name in SECRETS),
        boxed.folder / "config.toml",
        data / "shiftboss.db",
    ]
    files += [
        data / "server.json",
        data / "logs" / f"{other['alias']}.log",
        f"/proc/{boxed.process.pid}/environ",
    ]
    workspace = data / "work" / other["alias"]
    files += [
        workspace / "agent/repo/file",
        workspace / "notes/agent-token",
        *data.glob("mirrors/*/HEAD"),
    ]
    assert all(os.path.getsize(path) or "proc" in str(path) for path in files)
    look = "; ".join(f'test -e "{os.path.normpath(path)}" && echo "SEEN {path}"' for path in files)
    look += f"; test -e /proc/{boxed.process.pid} && echo SEEN server"
    look += "; test -e ../../notes && echo SEEN notes; echo looked-$((1+1))"
    provider.script = in_turn(
        look, lambda call: call.say("", ("read", {"path": str(boxed.home / ".ssh/id_ed25519")}))
    )
    options = {
        "setup": {"setup": look},
        "check": {"checks": [look]},
        "coder": {"agent": "coder"},
    }.get(who, {})
    task = boxed.run(look if who == "agent" else "true", "app", **options)
    boxed.steer(other, "abort")
    printed = [
        line.strip() for line in (boxed.log(task) + boxed.log(task, checks=True)).splitlines()
    ]
    assert "looked-2" in printed
    assert [line for line in printed if line.startswith("SEEN") or line.endswith("-secret")] == []


def test_only_the_workspace_its_home_its_tmp_and_the_caches_are_writable(boxed):
    allowed = "echo x | tee new ~/file /tmp/sandbox-test-file >> ~/.cache/things/kept"
    for folder in (
        boxed.home,
        boxed.home / ".pyenv/shims",
        boxed.data,
        boxed.app.path,
        boxed.folder / "shared",
    ):
        allowed += f"; touch {folder}/planted 2>/dev/null"
    for _ in range(2):
        task = boxed.run(
            f"{allowed}; cat /tmp/sandbox-test-file ~/.cache/things/kept | wc -l", "app"
        )
    assert (boxed.log(task), task["receipt"]["files"]) == ("3\n", ["new"])
    assert (
        find_below(boxed.folder.parent, "planted"),
        os.path.exists("/tmp/sandbox-test-file"),
    ) == ([], False)


def test_toolchains_on_the_path_and_the_agents_own_program_still_run(boxed, tmp_path):
    log = boxed.log(
        boxed.run(
            f"py; nd | tail -1; rustup; linked; task; rails; t; {boxed.folder}/shared/file", "app"
        )
    )
    assert log.split() == ["pyenv", "nvm", "rustup", "linked", "project", "rails", "uv", "shared"]
    assert boxed.log(boxed.run("anything", "app", agent="mine")) == "module\n"
    assert boxed.log(boxed.run("anything", "app", agent="beside")).endswith(
        "No such file or directory\nbeside\n"
    )
    venv.create(tmp_path / "venv", symlinks=True)
    task = boxed.run(
        "python -c 'import ssl, sys; print(sys.prefix)'",
        "app",
        search_path=f"{tmp_path}/venv/bin:/usr/bin",
    )
    assert boxed.log(task) == f"{tmp_path}/venv\n"


def test_the_main_job_and_a_halt_work_inside_it(boxed):
    task = boxed.run(
        f"set -e; {FIX}; git commit -qam fix; git push -q; exit 0",
        "app",
        checks=[CHECK, "python -m unittest"],
    )
    assert task["receipt"]["verdict"] == "verified"
    assert "status 3" in boxed.run("exit 3", "app")["error"]
    task = boxed.create(
        "trap 'sleep 0.5; touch last-words; exit' TERM; setsid sleep 999 & echo begun; sleep 999",
        "app",
    )
    eventually(lambda: boxed.log(task))
    boxed.steer(task, "stop")
    assert (boxed.finish(task)["change"]["files"], processes_of(task)) == (["last-words"], [])


def test_where_bubblewrap_does_not_work_that_is_said_or_refused(new_stack, tmp_path):
    Repo(tmp_path).write({"bwrap": "#!/bin/sh\necho no namespaces here >&2; exit 1"})
    (tmp_path / "bwrap").chmod(0o755)
    options = {"PATH": f"{tmp_path}:{os.defpath}", "SHIFTBOSS_SANDBOX": "auto"}
    assert (
        "no namespaces here"
        in new_stack('[orchestrator]\nsandbox = "bubblewrap"', **options).cli("up", status=2).stderr
    )
    stack = new_stack('[orchestrator]\napi_key = "k"', **options)
    assert 'sandbox = "none"' in stack.cli("up", "--host", "0.0.0.0", status=2).stderr
    stack.up()
    assert eventually(lambda: "There is no sandbox" in stack.output)


def test_a_login_does_not_open_the_users_settings_or_other_conversations(boxed):
    Repo(boxed.home).write(
        {".claude/projects/old": "old-secret", ".claude/.credentials.json": "login"}
    )
    script = (
        "cd ~/.claude; cat .credentials.json projects/*; "
        "echo planted | tee settings.json CLAUDE.md hooks/a >/dev/null"
    )
    log = boxed.log(boxed.run(script, "app", agent="claude-code"))
    assert ("login" in log, "old-secret" in log, log.count("Read-only")) == (True, False, 3)


def test_a_check_cannot_swap_its_clone_for_the_users_checkout(boxed, repo):
    repo.write({"answer.py": "uncommitted"})
    task = boxed.run(FIX, "app", checks=[f"cd ..; mv repo old && ln -s {repo} repo; true", CHECK])
    assert (task["receipt"]["verdict"], (repo.path / "answer.py").read_text()) == (
        "verified",
        "uncommitted",
    )


@pytest.mark.slow
def test_a_checkpoint_disturbs_no_confined_agent_and_is_found_if_the_disk_is_lost(
    new_stack, repo, gate, tmp_path
):
    stack = new_stack("orchestrator.checkpoint_seconds = 0.5", **with_sandbox()).up()
    is_saved = (
        "git fetch -q origin refs/checkpoints/1 && git show FETCH_HEAD:answer.py | grep -q 42"
    )
    first = f"echo > aside; git stash -qu; {FIX}; until {is_saved}; do sleep 0.2; done 2>/dev/null"
    task = stack.create(
        f'[ $SHIFTBOSS_ATTEMPT = 2 ] || {{ {first}; ls "$PWD"; sleep 999; }}', repo, checks=[CHECK]
    )
    eventually(lambda: "answer.py" in stack.log(task))
    stack.kill()
    end_all_below(stack.data)
    eventually(lambda: not working_in(stack.data / "work"))
    shutil.rmtree(stack.data / "work")
    task = stack.up().finish(task)
    assert (task["attempt"], task["receipt"]["verdict"], task["receipt"]["files"]) == (
        2,
        "verified",
        ["answer.py"],
    )
    assert Repo(stack.mirror_of(task, tmp_path / "mirror")).files("kept/1-checkpoint^2^3") == {
        "aside"
    }
