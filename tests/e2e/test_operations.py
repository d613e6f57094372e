"""What an operator sees, keeps and gets back."""

import contextlib
import json
import os
import sqlite3

import pytest
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import ExportTraceServiceRequest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.forge import Front
from tests.support.provider import config_for, in_turn
from tests.support.repos import CHECK, FIX, Repo
from tests.support.waiting import end_all_below, eventually

TRACE = "ab" * 16


def test_metrics_logs_and_traces_follow_a_task_and_hold_no_secret(new_stack, provider, repo, gate):
    spans = []

    def collect(request):
        for resource in ExportTraceServiceRequest.FromString(request.body).resource_spans:
            spans.extend(span for scope in resource.scope_spans for span in scope.spans)
        return 200, {}, b""

    def metrics():
        families = text_string_to_metric_families(stack.http.get(f"{stack.url}/metrics").text)
        return {
            (one.name, *one.labels.values()): one.value
            for family in families
            for one in family.samples
        }

    with contextlib.closing(Front(collect)) as collector:
        config = f'[orchestrator]\nlog_format = "JSON"\notlp_endpoint = "{collector.url}"\n'
        config += 'max_running = 1\napi_key = "${KEY}"\n'
        config += config_for(provider, more="input_usd_per_mtok = 1000\noutput_usd_per_mtok = 1000")
        stack = new_stack(config, key="a-secret-key", KEY="a-secret-key").up()
        provider.script = in_turn(f"{gate}; {FIX}")
        request = {"prompt": "Mend it", "repo": str(repo), "agent": "coder", "checks": [CHECK]}
        task = stack.http.post(
            stack.at(), json=request, headers={"traceparent": f"00-{TRACE}-{'cd' * 8}-01"}
        ).json()
        gate.wait()
        queued = stack.create("true", id="with-a-secret-key")
        now = metrics()
        assert (now["shiftboss_tasks", "queued"], now["shiftboss_slots", "local", "busy"]) == (1, 1)
        assert now["shiftboss_queue_oldest_seconds",] > 0
        gate.open()
        stack.cleaned_up(task)
        stack.finish(queued)
        now = metrics()
        assert (
            now["shiftboss_verdicts_total", "coder", "verified"],
            now["shiftboss_queue_wait_seconds_count", "ssh_cli"],
        ) == (1, 2)
        assert now["shiftboss_spend_usd_total", "scripted"] == pytest.approx(0.036)
        stack.cli("down")

    lines = [json.loads(line) for line in stack.output.splitlines()]
    assert "completed, attempt 1, stage none" in [
        line["message"] for line in lines if line.get("task_id") == task["id"]
    ]
    assert "a-secret-key" not in stack.output + str(
        [span for span in spans if span.trace_id.hex() == TRACE]
    )
    assert {span.name for span in spans if span.trace_id.hex() == TRACE} >= {
        *("POST /tasks", "RunWorkflow:Task", "RunWorkflow:Invocation"),
        *("RunActivity:prepare", "RunActivity:call_model", "RunActivity:deliver"),
    }


@pytest.mark.slow
@pytest.mark.parametrize("into", ["sqlite", "postgresql"])
def test_a_backup_of_a_running_server_comes_back_and_its_open_tasks_go_on(
    new_stack, postgres, gate, tmp_path, into
):
    repo = Repo.make(tmp_path / "tmp_app")
    stores = ["", f'store.url = "{postgres.new_database()}"\n'][
        :: 1 if into == "postgresql" else -1
    ]
    old = new_stack(f"{stores[0]}orchestrator.max_running = 1").up()
    file = tmp_path / "a backup.tgz"
    done = old.cleaned_up(old.create(f"echo said é; {FIX}", repo))
    first = f"echo > pushed; git add .; git commit -qm Pushed; git push -q; {gate}"
    running = old.create(
        f"if [ $SHIFTBOSS_ATTEMPT = 1 ]; then {first}; else echo > later; fi", max_retries=0
    )
    gate.wait()
    queued, before = old.create(FIX, repo), old.get(done)
    old.cli("backup", file)
    assert ("exists" in old.cli("backup", file, status=1).stderr, file.stat().st_mode & 0o777) == (
        True,
        0o600,
    )
    assert "is not empty" in old.cli("restore", file, status=1).stderr
    old.kill()
    end_all_below(old.data)

    new = new_stack(stores[1])
    for damaged in (file.read_bytes()[:-9], b"Not a backup"):
        (tmp_path / "damaged").write_bytes(damaged)
        assert "damaged" in new.cli("restore", tmp_path / "damaged", status=2).stderr
    new.cli("restore", file)
    assert (new.up().get(done), new.log(done), "+ANSWER = 42" in new.diff(done)) == (
        before,
        "said é\n",
        True,
    )
    running, queued = new.finish(running), new.finish(queued)
    assert (running["error"], running["receipt"]["files"], queued["state"]) == (
        None,
        ["later", "pushed"],
        "completed",
    )
    assert running["repo"].startswith(str(new.data))
    new.steer(done, "merge")
    assert (repo.read("main", "answer.py"), new.run("true")["state"]) == (
        "ANSWER = 42",
        "completed",
    )


@pytest.mark.slow
def test_what_is_old_goes_and_tasks_wait_below_the_disk_floor_and_a_newer_store_is_refused(
    new_stack, repo, gate, tmp_path
):
    stack = new_stack().up()
    ended = stack.cleaned_up(stack.create(f"echo old; {FIX}", repo))
    running = stack.create(f"echo kept; {gate}", repo)
    gate.wait()
    (rescued := stack.data / "rescued" / f"{ended['alias']}-1").mkdir(parents=True)
    stack.kill()
    kinds = ("logs", "events", "refs", "workspaces")
    stack.configure(
        f"limits.free_disk_bytes = {2**60}\n"
        + "".join(f"retention.{kind}_days = 1e-9\n" for kind in kinds)
    )
    with contextlib.closing(sqlite3.connect(stack.data / "shiftboss.db")) as store:
        stack.up()
        eventually(lambda: store.execute("SELECT count(*) FROM events").fetchone() == (1,))
        assert (stack.log(ended), stack.log(running), rescued.exists()) == ("", "kept\n", False)
        assert [path.name for path in stack.data.glob("mirrors/*/refs/namespaces/*")] == [
            running["alias"]
        ]
        stack.steer(ended, "retry")
        assert "free_disk_bytes" in stack.until(ended, waiting_for="disk")["hold"]["reason"]
        assert "disk" in stack.http.get(f"{stack.url}/ready").json()["detail"]
        stack.kill()
        stack.configure("")
        assert stack.up().cleaned_up(ended)["receipt"]["commit"] == ended["receipt"]["commit"]
        assert ended["branch"] in Repo(stack.mirror_of(ended, tmp_path / "mirror")).branches()
        stack.cli("down")

        with store:
            store.execute("UPDATE alembic_version SET version_num = '999'")
        before = list(store.iterdump())
        assert "A newer Shiftboss" in stack.cli("up", status=2).stderr
        assert (list(store.iterdump()), os.listdir(stack.data / "work")) == (
            before,
            [running["alias"]],
        )


@pytest.mark.slow
def test_a_merge_that_was_under_way_at_the_backup_is_done_after_the_restore(
    new_stack, repo, gate, tmp_path
):
    old = new_stack().up()
    task = old.run(FIX, repo, checks=[f"test ! -e later || {{ {gate}; }}"])
    repo.commit({"later": ""})
    old.spawn("merge", task["id"])
    gate.wait()
    old.cli("backup", tmp_path / "backup.tgz")
    old.close()
    gate.open()

    new = new_stack()
    new.cli("restore", tmp_path / "backup.tgz")
    assert new.up().until(task, merging=None)["merged_commit"] == repo.tip()
