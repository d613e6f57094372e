"""Two API processes and two workers, on PostgreSQL and an engine of their own."""

import contextlib
import json
import signal
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest
import trustme
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.events import RequestReceived
from h2.exceptions import H2Error

from tests.support.cluster import Cluster, Proxy
from tests.support.histories import replay_live
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX, Repo, git
from tests.support.sockets import listening
from tests.support.waiting import eventually, processes_of, working_in

pytestmark = pytest.mark.slow

PRICES = "input_usd_per_mtok = 1000\noutput_usd_per_mtok = 10_000"


@pytest.fixture
def new_cluster(tmp_path, postgres, engine):
    with contextlib.ExitStack() as clusters:
        yield lambda *config, **options: clusters.enter_context(
            contextlib.closing(
                Cluster(tmp_path / "cluster", postgres.new_database(), engine, *config, **options)
            )
        )


def test_any_api_serves_any_task_one_budget_holds_and_a_worker_drains(
    new_cluster, provider, repo, gate, new_agent, tmp_path
):
    cluster = new_cluster("max_running = 1\n" + config_for(provider, more=PRICES)).up("a", "b")
    one, other = (f"http://127.0.0.1:{port}" for port in cluster.ports)
    with listening(f"{one}/ws") as first, listening(f"{other}/ws") as second:
        task = cluster.create(
            f"{FIX}; git commit -qam fix; git push -q; echo pushed; {gate}", repo, checks=[CHECK]
        )
        assert [socket.until("task_started")["data"]["taskId"] for socket in (first, second)] == [
            task["id"]
        ] * 2
    gate.wait()
    for number, url in enumerate((one, other)):
        assert cluster.http.get(f"{url}/control/v1/tasks/{task['id']}/logs").text == "pushed\n"
        git(
            tmp_path,
            "clone",
            "-b",
            task["branch"],
            f"{url}/control/v1/tasks/{task['id']}/git",
            f"clone{number}",
        )
        assert Repo(tmp_path / f"clone{number}").read("HEAD", "answer.py") == "ANSWER = 42"

    agent, body = new_agent(cluster, budget_usd=0.35), {"max_tokens": 16, "messages": []}
    with ThreadPoolExecutor(10) as calls:
        list(
            calls.map(
                lambda url: agent.http.post(f"{url}/v1/chat/completions", json=body),
                [one, other] * 5,
            )
        )
    spender = cluster.finish(agent.task)
    assert (len(provider.requests), spender["usage"]["cost_usd"] <= 0.35) == (3, True)

    busy = cluster.get(task)["host"]
    assert {busy, spender["host"]} == {"worker/a", "worker/b"}
    draining = cluster.spawn("worker", "--name", busy[-1], "--drain")
    eventually(lambda: cluster.hosts()[busy] == "draining")
    queued = [cluster.create(FIX, repo) for _ in range(3)]
    assert draining.poll() is None
    gate.open()
    assert (draining.wait(), cluster.workers[busy[-1]].wait(), cluster.get(task)["state"]) == (
        0,
        0,
        "completed",
    )
    assert {cluster.finish(task)["host"] for task in queued} == {spender["host"]}

    twin = cluster.cli(
        "worker", "--name", spender["host"][-1], "--work", tmp_path / "elsewhere", status=1
    )
    assert "A worker is running" in twin.stderr
    cluster.workers[spender["host"][-1]].terminate()
    eventually(lambda: cluster.http.get(f"{one}/ready").status_code == 503)
    assert "No worker" in cluster.steer(task, "merge", status=503)["detail"]
    assert (
        cluster.http.get(f"{one}/ready?only=store").status_code,
        "Traceback" in cluster.output,
    ) == (200, False)


async def test_a_worker_that_never_returns_costs_only_the_work_since_the_checkpoint(
    new_cluster, provider, repo, gate
):
    settings = "heartbeat_timeout_seconds = 1\ncheckpoint_seconds = 1\n"
    cluster = new_cluster(settings + config_for(provider), apis=1).up("gone", "frozen")
    first = (
        f"{FIX}; git init -q nested; echo > .env; echo > .git/info/exclude; "
        f"git status -s > ../before; {gate}"
    )
    provider.script = in_turn(first, "cat answer.py")
    tasks = [
        cluster.create(f"[ $SHIFTBOSS_ATTEMPT = 2 ] || {{ {first}; }}", repo, checks=[CHECK]),
        cluster.create("Mend it", repo, agent="coder", checks=[CHECK]),
    ]
    gate.wait(2)
    for task in tasks:
        (saved,) = eventually(
            lambda task=task: list(
                cluster.data.glob(f"mirrors/*/refs/*/{task['alias']}/refs/check*/1")
            )
        )
        mirror = Repo(saved.parents[5])
        eventually(
            lambda mirror=mirror, saved=saved: (
                "42" in mirror.read(saved.read_text().strip(), "answer.py")
            )
        )
        (clone,) = map(Repo, cluster.data.glob(f"workers/*/{task['alias']}/agent/repo"))
        assert (clone.git("status", "-s"), clone.tip()) == (
            (clone.path.parent / "before").read_text().strip(),
            repo.tip(),
        )

    cluster.start_worker("new")
    cluster.lose_machine("gone")
    cluster.workers["frozen"].send_signal(signal.SIGSTOP)
    for task in map(cluster.finish, tasks):
        assert (task["state"], task["attempt"], task["host"], task["receipt"]["files"]) == (
            "completed",
            2,
            "worker/new",
            ["answer.py"],
        )
        assert "went away" in task["attempts"][0]["error"]
    await replay_live(cluster, "moved", f"task/{tasks[0]['id']}")

    cluster.workers["frozen"].send_signal(signal.SIGCONT)
    eventually(
        lambda: not working_in(cluster.folder_of("frozen")) and list(cluster.data.glob("rescued/*"))
    )
    eventually(lambda: cluster.hosts()["worker/frozen"] == "online")
    assert [(processes_of(task), repo.tip(task["branch"])) for task in tasks] == [
        ([], cluster.get(task)["receipt"]["commit"]) for task in tasks
    ]


def test_an_engine_behind_mutual_tls_gets_the_key(new_stack, engine, tmp_path):
    authority = trustme.CA()
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    keys = set()
    parsers = {}
    authority.issue_cert("engine.test").configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    context.set_alpn_protocols(["h2"])

    def look(connection, data):
        parser = parsers.setdefault(connection, H2Connection(H2Configuration(client_side=False)))
        with contextlib.suppress(H2Error):
            requests = (
                event for event in parser.receive_data(data) if isinstance(event, RequestReceived)
            )
            keys.update(dict(request.headers).get(b"authorization") for request in requests)

    with contextlib.closing(Proxy([engine.port], context, look)) as proxy:
        settings = {
            "address": f"127.0.0.1:{proxy.port}",
            "server_name": "engine.test",
            "api_key": "engine-key",
        }
        settings |= {"ca_file": "ca", "cert_file": "cert", "key_file": "key"}
        stack = new_stack(
            "[engine]\n"
            + "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
        )
        assert "Cannot read" in stack.cli("worker", status=2).stderr
        client = authority.issue_cert("shiftboss.test")
        for name, pem in (
            ("ca", trustme.CA().cert_pem),
            ("cert", client.cert_chain_pems[0]),
            ("key", client.private_key_pem),
        ):
            pem.write_to_path(stack.folder / name)
        assert "TLS failed" in stack.cli("worker", status=1).stderr
        authority.cert_pem.write_to_path(stack.folder / "ca")
        assert (stack.up().run("true")["state"], keys) == ("completed", {b"Bearer engine-key"})
        stack.kill()
