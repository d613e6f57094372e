"""Snapshots, services and images in the sandbox, on each kind of host."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from adapters.site import Site
from tests.sandbox.world import OUTSIDE
from tests.support.images import Link, small_image
from tests.support.repos import CHECK, FIX
from tests.support.waiting import eventually, processes_of

# A virtual environment with a script and an editable install, as pip would leave them.
EDITABLE = """python3 -m venv --without-pip env
echo "$PWD" > "$(echo env/lib/python*/site-packages)/project.pth"
printf '#!%s -I\\nimport answer; print(answer.ANSWER)' "$PWD/env/bin/python" > env/bin/show
chmod +x env/bin/show; mkdir env/many ~/many; touch env/many/{1..200} ~/many/{1..200}
date +%N > ~/many/made"""
MOUNTED = "stat -f -c %T . ~"


def last_words(stack, task, count):
    return stack.log(task).split()[-count:]


def test_a_snapshot_follows_the_clone_in_use_and_no_write_reaches_it(anywhere, repo):
    stack, run = anywhere
    fields = {"install": EDITABLE, "checks": ["env/bin/show; ls ~/many | wc -l"]}
    first = run(f"cat ~/many/made; {FIX}", repo, **fields)
    vandal = f"cat ~/many/made; {MOUNTED}; rm -r env ~/many/1*; git add -A; git commit -qm x; {FIX}"
    second = run(vandal, repo, **fields)
    third = run("echo ANSWER = 7 > answer.py; git add -A; env/bin/show", repo, **fields)
    [made] = last_words(stack, first, 1)
    assert stack.log(second).splitlines()[1:4] == [made, "overlayfs", "overlayfs"]
    assert last_words(stack, third, 1) == ["7"]
    for task, answer in ((first, "42"), (second, "42"), (third, "7")):
        receipt = task["receipt"]
        assert (receipt["files"], receipt["checks"][0]["output"].split()) == (
            ["answer.py"],
            [answer, "201"],
        )


def test_the_checks_of_a_remote_agent_share_a_snapshot_of_the_base(distant, repo):
    install = "date +%N > ~/made; test ! -e $PWD/hook || echo poison > ~/made"
    outputs = [
        distant.run(script, repo, install=install, checks=["cat ~/made"])["receipt"]["checks"][0]
        for script in ("touch hook", FIX)
    ]
    assert outputs[0]["output"] == outputs[1]["output"] != "poison"


def test_work_over_a_snapshot_is_collected_however_it_was_left(anywhere, repo):
    _, run = anywhere
    repo.commit({"old/package.json": "{}", "old/index.js": "", ".gitignore": "node_modules"})
    install = "mkdir old/node_modules; touch old/node_modules/{1..200}"
    run(":", repo, install=install)
    assert run("rm -r old", repo, install=install)["receipt"]["deleted"] == [
        "old/index.js",
        "old/package.json",
    ]
    in_worktree = f"git worktree add -q ../side; cd ../side; {FIX}"
    assert run(in_worktree, repo, install=install)["receipt"]["files"] == ["answer.py"]


def test_no_process_can_see_the_snapshots(boxed, repo):
    task = boxed.run(f"ls {boxed.data}/snapshots; ls /shiftboss", repo, install="touch ~/x")
    assert "No such file" in boxed.log(task)
    assert last_words(boxed, task, 2) == ["home", "repo"]


# PostgreSQL refuses to run as root, and a new user namespace makes root `nobody`.
AS_A_USER = "unshare --user " if os.geteuid() == 0 else ""
SQL = "psql -h localhost -U app -d postgres -Atq -c"
DATABASE = {
    "install": f"{AS_A_USER}initdb --no-sync -A trust -U app -D ~/db > /dev/null",
    "services": {
        "db": {
            "command": f"{AS_A_USER}postgres -F -k '' -D ~/db",
            "ready": "pg_isready -h localhost",
        }
    },
    "checks": [f"{SQL} \"SELECT count(*) FROM pg_tables WHERE tablename = 'notes'\"", CHECK],
}


def test_two_tasks_at_once_each_have_a_postgresql_on_a_port_that_the_machine_uses(anywhere, repo):
    stack, run = anywhere
    with socket.create_server((OUTSIDE, 0)) as meeting, ThreadPoolExecutor() as threads:
        script = f"""{SQL} "CREATE TABLE notes AS SELECT '$SHIFTBOSS_TASK_ID' AS id"
            cat < /dev/tcp/{OUTSIDE}/{meeting.getsockname()[1]}
            {FIX}; git commit -qam Fix && git push -q && {SQL} 'TABLE notes'"""
        with socket.create_server(("127.0.0.1", 5432), reuse_port=True):
            running = [threads.submit(run, script, repo, **DATABASE) for _ in range(2)]
            meeting.settimeout(60)
            for connection, _ in [meeting.accept(), meeting.accept()]:
                connection.close()
            tasks = [stack.cleaned_up(one.result()) for one in running]
    for task in tasks:
        receipt = task["receipt"]
        assert (receipt["verdict"], receipt["warnings"]) == ("verified", [])
        assert (last_words(stack, task, 1), receipt["checks"][0]["output"]) == ([task["id"]], "0")
        assert processes_of(task) == []


def test_services_keep_to_the_allow_list_and_the_hosts_that_they_miss_are_named(boxed):
    fetch = "python3 -c \"import urllib.request as u; print(u.urlopen('http://{}').status)\""
    web = {"command": "python3 -m http.server 8000", "ready": fetch.format("localhost:8000")}
    script = f"{fetch.format('other.test')} 2>&1 | tail -1; {fetch.format('localhost:8000')}; {FIX}"
    task = boxed.run(script, "listed", services={"web": web})
    assert ("403" in boxed.log(task), last_words(boxed, task, 1)) == (True, ["200"])
    assert task["receipt"]["blocked_hosts"] == ["other.test"]


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    return str(small_image(tmp_path_factory.mktemp("image") / "small.tar"))


def test_the_install_the_set_up_a_service_the_agent_and_the_checks_run_in_the_image(
    anywhere, repo, image
):
    stack, run = anywhere
    fields = {
        "image": image,
        "install": "greet > ~/said",
        "setup": "greet >> ~/said",
        "services": {"one": {"command": "greet >> ~/said; touch ~/up", "ready": "test -e ~/up"}},
        "checks": ['greet; cat ~/said; ! type python3 git 2>/dev/null; echo "$CARGO_HOME"'],
    }
    task = run("greet > answer.py", repo, **fields)
    assert task["receipt"]["checks"][0]["output"].splitlines() == [
        *["hello from the image"] * 4,
        "/shiftboss/home/.cargo",
    ]
    assert "+hello from the image" in stack.diff(task)


def test_the_sandboxs_rules_hold_in_an_image(boxed, image, outside):
    script = f"""touch /usr/bin/x /x /.host/usr/x; ls {boxed.data}/mirrors /.host/etc
        cat < /dev/tcp/{OUTSIDE}/80; echo "$MINION_API_TOKEN" """
    lines = boxed.log(boxed.run(script, "none", image=image)).splitlines()
    assert [line.rpartition(": ")[2] for line in lines] == [
        *["Read-only file system"] * 3,
        *["No such file or directory"] * 2,
        *["Network is unreachable"] * 2,
        "***",
    ]
    hog = "held=$(head -c 300M /dev/urandom); sleep 60"
    assert "`memory_mb`" in boxed.run(hog, "small", image=image)["error"]


def test_an_images_symlinks_cannot_redirect_a_mount(boxed, repo, tmp_path):
    victim = tmp_path / "victim"
    victim.mkdir()
    links = {name: Link(f"/oldroot{victim}") for name in ("tmp", "var", "etc", "shiftboss")}
    image = small_image(tmp_path / "links.tar", **links)
    task = boxed.run("greet", repo, image=str(image), install="true")
    assert (last_words(boxed, task, 1), list(victim.iterdir())) == (["image"], [])


@pytest.mark.parametrize(
    ("name", "reason"),
    [("/no/such.tar", "this machine has no such file"), ("image.tar", "needs its whole path")],
)
def test_an_image_that_cannot_be_had_fails_the_task_at_once(anywhere, repo, name, reason):
    _, run = anywhere
    error = run(FIX, repo, image=name)["error"]
    assert (f"The image `{name}` cannot be used" in error, reason in error) == (True, True)


@pytest.mark.parametrize("mode", ["ssh_cli", "http_pull"])
def test_services_that_were_lost_on_another_host_come_back_for_the_next_turn(distant, repo, mode):
    reach = ": < /dev/tcp/127.0.0.1/8000"
    web = {"command": "python3 -m http.server 8000", "ready": reach}
    script = f"""if mkdir ~/began; then while ({reach}); do sleep 0.1; done; fi
        ({reach}) && echo Reached || echo Missed"""
    task = distant.create(script, repo, services={"web": web}, mode=mode)
    site = Site(distant.data / "work" / task["alias"], 0)
    eventually(lambda: site.job("turn-1").started_at, seconds=25)
    distant.steer(task, "reply", "Once more.")
    site.job("agent-network").signal(signal.SIGKILL)
    eventually(lambda: site.job("agent-network").has_ended)
    site.job("agent-service-web").signal(signal.SIGKILL)
    assert last_words(distant, distant.finish(task), 1) == ["Reached"]
