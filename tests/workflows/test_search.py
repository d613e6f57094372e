"""The Temporal UI can search for tasks, and says what each is."""

import shlex
import subprocess

import pytest

from tests.support.repos import CHECK, FIX, Repo
from tests.support.stack import engine_binary
from tests.support.waiting import eventually


def test_tasks_are_found_by_state_repo_verdict_agent_owner_and_label(
    stack, temporal, repo, gate, tmp_path
):
    label = f"in {tmp_path.name}"
    failed = stack.run("echo The cause; exit 3", repo, title="Doomed", labels=[label, "other"])
    verified = stack.run(FIX, repo, checks=[CHECK])
    stack.run("false", Repo.make(tmp_path / "elsewhere"))

    def finds(query, *tasks):
        expected = sorted(f"task/{task['id']}" for task in tasks)
        eventually(lambda: temporal.search(f'ShiftbossRepo = "{repo}" AND {query}') == expected)

    finds('ShiftbossState = "failed"', failed)
    finds('ShiftbossVerdict = "verified" AND ShiftbossState = "completed"', verified)
    finds('ShiftbossAgent = "shell"', failed, verified)
    finds(f'ShiftbossOwner = "{verified["owner"]}"', failed, verified)
    finds(f'ShiftbossLabels = "{label}"', failed)
    stack.http.patch(f"{stack.url}/api/tasks/{failed['alias']}", json={"tags": ["late"]})
    finds('ShiftbossLabels = "late"', failed)
    finds('ShiftbossState = "running"', stack.create(gate, repo))

    details = temporal.details(f"task/{failed['id']}")
    for text in ("Doomed", "origin", "    The cause", f"({stack.url}/#/tasks/{failed['alias']})"):
        assert text in details
    assert temporal.describe(f"task/{failed['id']}").status.name == "RUNNING"


@pytest.mark.slow
def test_if_registering_is_refused_tasks_go_on_and_doctor_says_what_to_run(
    new_stack, engine, request
):
    namespace = request.node.name
    stack = new_stack(
        f'engine.address = "127.0.0.1:{engine.port}"\nengine.namespace = "{namespace}"'
    )

    def temporal_cli(*arguments):
        argv = [engine_binary(), *arguments]
        return subprocess.run(argv, env={"HOME": str(stack.home)}, capture_output=True).returncode

    def operate(*arguments):
        address = ("--address", f"127.0.0.1:{engine.port}", "--namespace", namespace)
        return temporal_cli("operator", *arguments, *address)

    assert operate("namespace", "create") == 0
    for name in ("One", "Two", "Three"):  # all the lists of keywords that a namespace can have
        create = ("search-attribute", "create", "--name", name, "--type", "KeywordList")
        eventually(lambda create=create: operate(*create) == 0)

    def finding():
        findings = stack.http.get(f"{stack.url}/control/v1/diagnosis").json()["findings"]
        return next(one for one in findings if one["subject"] == "search attributes")

    task = stack.up().run("false")
    assert (task["state"], stack.run("true")["state"]) == ("failed", "completed")
    assert not finding()["ok"]
    command = finding()["detail"].splitlines()[1]
    assert command in stack.output

    assert operate("search-attribute", "remove", "--name", "One", "--yes") == 0
    eventually(lambda: temporal_cli(*shlex.split(command)[1:]) == 0)
    assert finding()["ok"]
