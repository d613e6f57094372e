"""The default network: a way out, the machine's services, and of Shiftboss the agent's routes."""

import contextlib
import json
import os
import socket
import socketserver
import ssl
import threading

import psutil
import pytest
import trustme

from adapters.network.connections import splice
from tests.sandbox.world import MACHINE, probes, results, site
from tests.support.ports import own_port
from tests.support.repos import CHECK, FIX, Repo
from tests.support.sshd import Sshd
from tests.support.tools import from_conda_forge, with_sandbox
from tests.support.waiting import eventually

AS_AGENT = '-H "Authorization: Bearer $MINION_API_TOKEN" "$MINION_API_BASE_URL"'


def ports_of(stack):
    server = psutil.Process(stack.process.pid)
    return {
        connection.laddr.port
        for process in (server, *server.children())
        for connection in process.net_connections()
        if connection.status == psutil.CONN_LISTEN
    }


def connects(address, ports):
    """A script that prints each of the ports that takes a connection."""
    return "".join(
        f"(: < /dev/tcp/{address}/{port}) 2>/dev/null && echo {port}; " for port in ports
    )


def go_on(stack, task):
    (stack.data / "work" / task["alias"] / "agent/home/go").touch()


WAIT = "echo waiting; until [ -e ~/go ]; do sleep 0.05; done"


def test_the_outside_and_the_machines_own_services_are_reached(anywhere, outside):
    stack, run = anywhere
    with site("127.0.0.1") as local, site("0.0.0.0") as everywhere:
        script = probes(
            by_name=f"other.test:{outside.port}",
            on_device=f"--interface eth0 other.test:{outside.port}",
            loopback=f"localhost:{local.port}",
            wildcard=f"127.0.0.1:{everywhere.port}",
            own_address=f"{MACHINE}:{everywhere.port}",
        )
        task = run(script + FIX, "open", checks=[script])
    assert list(results(stack.log(task)).values()) == ["200"] * 5
    assert list(results(task["receipt"]["checks"][0]["output"]).values()) == ["200"] * 5


def test_of_shiftboss_only_the_agents_routes_are_reached(anywhere):
    stack, run = anywhere
    api = '"$MINION_API_BASE_URL"'
    script = probes(
        own=f"{AS_AGENT}agent/task",
        control=f"{api}control/v1/tasks",
        queue=f"{api}tasks",
        threads=f"{api}api/tasks",
        fleet=f"{api}api/v1/tasks",
        prefixed=f"{api}contracts/queue/tasks",
        dotted=f"--path-as-is {api}agent/task/../../control/v1/tasks",
    )
    script += probes(direct=f"{stack.url}/control/v1/tasks")
    others = ports_of(stack) - {int(stack.url.rpartition(":")[2])}
    assert len(others) > 2
    push = f"{FIX}; git commit -qam Fix; git push -q && echo pushed=yes"
    check = connects("127.0.0.1", ports_of(stack)) + "true"
    task = run(f"{script}{connects('127.0.0.1', others)}{push}", "open", checks=[check])
    found = results(stack.log(task))
    assert (found.pop("own"), found.pop("pushed")) == ("200", "yes")
    assert found.pop("direct") in ("404", "000")
    assert (set(found.values()), len(stack.log(task).split())) == ({"404"}, 9)
    assert task["receipt"]["checks"][0]["output"] == ""


def test_a_second_request_cannot_ride_on_an_allowed_one(boxed):
    port = boxed.url.rpartition(":")[2]
    requests = "".join(
        rf"GET {path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n"
        for path in ("/healthz", "/control/v1/tasks")
    )
    task = boxed.run(f"exec 3<>/dev/tcp/127.0.0.1/{port}; printf '{requests}' >&3; cat <&3", "open")
    assert (boxed.log(task).count("HTTP/1.1"), boxed.log(task).endswith("ok")) == (1, True)


def test_many_connections_to_a_service_are_open_at_once(boxed):
    with site("127.0.0.1") as local:
        program = f"""import http.client
all = []
for _ in range(300):
    all.append(http.client.HTTPConnection("127.0.0.1", {local.port}, timeout=60))
    all[-1].request("GET", "/")
    all[-1].getresponse().read()
print(len(all))"""
        assert boxed.log(boxed.run(f"#!/usr/bin/env python3\n{program}", "open")) == "300\n"


def test_the_machines_network_brings_the_old_way_back(boxed):
    task = boxed.run(probes(control='"$MINION_API_BASE_URL"control/v1/tasks'), "host")
    assert results(boxed.log(task)) == {"control": "200"}


@pytest.mark.parametrize("first_repo", ["open", "host"])
def test_a_check_never_talks_to_another_tasks_server(boxed, first_repo):
    port = own_port()
    serve = f"python3 -m http.server -b 127.0.0.1 {port} >/dev/null 2>&1 & "
    fetch = f"curl -s --retry 30 --retry-connrefused --retry-delay 1 127.0.0.1:{port}/answer.py"
    first = boxed.create(f"{FIX}; {serve}{fetch}; {WAIT}", first_repo)
    eventually(lambda: "ANSWER = 42" in boxed.log(first))
    broken = boxed.run("touch other", "open", checks=[f"{serve}{fetch} | grep 42"])
    mended = boxed.run(FIX, "open", checks=[f"{serve}{fetch} | grep 42"])
    boxed.steer(first, "abort")
    assert [task["receipt"]["verdict"] for task in (broken, mended)] == ["rejected", "verified"]


def test_a_halted_agent_keeps_its_network_for_its_last_words_and_no_pasta_is_left(boxed, outside):
    last_words = probes(last=f"other.test:{outside.port}").replace("'", '"')
    task = boxed.create(f"trap 'sleep 0.5; {last_words} exit' TERM; {WAIT}", "open")
    eventually(lambda: boxed.log(task))

    def pastas():
        processes = psutil.process_iter(["cmdline"])
        return [
            one for one in processes if f"/proc/{sandbox}/ns/net" in (one.info["cmdline"] or ())
        ]

    root = json.loads((boxed.data / "work" / task["alias"] / "jobs/turn-1/root.json").read_text())
    sandbox = psutil.Process(root["pid"]).children()[0].pid
    assert len(pastas()) == 1
    boxed.steer(task, "stop")
    boxed.finish(task)
    assert results(boxed.log(task)) == {"last": "200"}
    eventually(lambda: not pastas())


@pytest.mark.parametrize("network", ["open", "none"])
def test_an_agents_calls_outlast_a_restart_of_the_server(new_stack, repo, network):
    stack = new_stack(f'orchestrator.network = "{network}"', **with_sandbox()).up()
    call = probes(call=f"-m 90 {AS_AGENT}agent/task")
    task = stack.create(f"{WAIT}; touch ~/calling; {call}{FIX}", repo, checks=[CHECK])
    eventually(lambda: stack.log(task))
    stack.kill()
    go_on(stack, task)
    eventually((stack.data / "work" / task["alias"] / "agent/home/calling").exists)
    task = stack.up().finish(task)
    assert (task["receipt"]["verdict"], stack.log(task)) == ("verified", "waiting\ncall=200\n")


def test_a_server_on_every_address_and_an_engine_elsewhere_stay_closed(new_stack, repo):
    with site(MACHINE) as engine_ui:
        config = (
            f'orchestrator.api_key = "the-api-key"\nengine.ui = "http://{MACHINE}:{engine_ui.port}"'
        )
        stack = new_stack(config, key="the-api-key", **with_sandbox()).up("--host", "0.0.0.0")
        api_port = int(stack.url.rpartition(":")[2])
        on_device = f"-m 3 --interface eth0 {MACHINE}"
        script = connects(MACHINE, [api_port, engine_ui.port])
        script += probes(ui=f"{on_device}:{engine_ui.port}", api=f"{on_device}:{api_port}/metrics")
        closed = stack.run(script + "true", repo)
    assert (stack.log(closed), engine_ui.requests) == ("ui=000\napi=000\n", [])


def test_calls_to_the_server_go_around_a_repos_own_proxy(new_stack, repo):
    with site("127.0.0.1") as company:
        config = f'[repos.app]\nurl = "{repo}"\nenv.http_proxy = "127.0.0.1:{company.port}"'
        stack = new_stack(config, **with_sandbox()).up()
        task = stack.run(probes(own=f"{AS_AGENT}agent/task", other="other.test"), repo)
    assert stack.log(task) == "own=200\nother=200\n"
    assert company.requests == [("GET http://other.test/ HTTP/1.1", None)]


def test_only_the_listed_host_ports_are_reached(new_stack, repo):
    with site("127.0.0.1") as listed, site("127.0.0.1") as unlisted:
        config = f'[orchestrator]\nnetwork = "none"\nhost_ports = [{listed.port}]'
        stack = new_stack(config, **with_sandbox()).up()
        task = stack.run(connects("127.0.0.1", [listed.port, unlisted.port]) + "true", repo)
    assert stack.log(task) == f"{listed.port}\n"


def test_a_member_reaches_a_server_behind_tls_from_a_closed_network(new_stack, repo, tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("machine.example.com").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    url = f"https://machine.example.com:{(port := own_port())}"
    config = f'[orchestrator]\nnetwork = "none"\napi_key = "the-api-key"\npublic_url = "{url}"'
    stack = new_stack(config, key="the-api-key", **with_sandbox()).up()
    with terminating_tls(context, port, int(stack.url.rpartition(":")[2])):
        member = new_stack("", SSL_CERT_FILE=str(tmp_path / "ca.pem"), **with_sandbox())
        member.spawn("join", url, "--agent", "shell", "--token", "the-api-key")
        script = f"""set -e; head -c 3000000 /dev/urandom > big; git add big; git commit -qm Big
            git push -q; remote=$(curl -s {AS_AGENT}agent/task | grep -o 'http[^"]*.git')
            git ls-remote "$remote" | grep -q $(git rev-parse HEAD)
            {probes(control='"$MINION_API_BASE_URL"control/v1/tasks')}"""
        task = stack.run(script, repo, mode="http_pull")
    assert (task["error"], stack.log(task)) == (None, "control=404\n")


@contextlib.contextmanager
def terminating_tls(context, port, server_port):
    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError), context.wrap_socket(self.request, True) as client:
                waits = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
                splice(client, socket.create_connection(("127.0.0.1", server_port)), b"", waits)

    with socketserver.ThreadingTCPServer((MACHINE, port), Handler) as front:
        front.daemon_threads = True
        threading.Thread(target=front.serve_forever, args=[0.05]).start()
        try:
            yield
        finally:
            front.shutdown()


def test_without_pasta_the_default_falls_back_and_an_explicit_setting_is_refused(
    new_stack, repo, tmp_path
):
    Repo(tmp_path).write({"bin/pasta": "#!/bin/sh\necho no tun device >&2; exit 1"})
    (tmp_path / "bin/pasta").chmod(0o755)
    variables = with_sandbox(tmp_path / "bin")
    for config, table in (
        ('orchestrator.network = "open"', "[orchestrator]"),
        (f'[repos.app]\nurl = "{repo}"\nhost_ports = []', "[repos.app]"),
    ):
        refusal = new_stack(config, **variables).cli("up", status=2).stderr
        assert (table in refusal, "no tun device" in refusal) == (True, True), refusal

    stack = new_stack(f'[repos.app]\nurl = "{repo}"\nnetwork = "none"', **variables).up()
    eventually(lambda: "Tasks share this machine's network" in stack.output)
    findings = json.loads(stack.cli("doctor", "--json", status=1).stdout)["findings"]
    (network,) = [finding for finding in findings if finding["subject"] == "network"]
    assert (network["ok"], "no tun device" in network["detail"]) == (False, True)
    script = probes(control='"$MINION_API_BASE_URL"control/v1/tasks')
    assert [stack.log(stack.run(script, place)) for place in (None, "app")] == [
        "control=200\n",
        "control=404\n",  # a closed network needs no pasta
    ]


def test_a_host_without_pasta_says_so_and_refuses_a_task_that_demands_it(new_stack, tmp_path):
    with contextlib.closing(Sshd(tmp_path / "sshd")) as sshd:
        sshd.start(PATH=f"{from_conda_forge('bubblewrap', '0.11')}:{os.defpath}")
        config = f'orchestrator.max_running = 0\n{sshd.config()}[repos.app]\nnetwork = "open"\n'
        stack = new_stack(f'{config}url = "{Repo.make(tmp_path / "app")}"', **with_sandbox()).up()
        assert stack.run(FIX, Repo.make(tmp_path / "other"))["state"] == "completed"
        assert "pasta is not installed" in stack.cli("hosts").stderr
        error = stack.run(FIX, "app")["error"]
    assert ("`ssh/big` refused" in error, "pasta is not installed" in error) == (True, True)
