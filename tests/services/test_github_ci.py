"""What Shiftboss learns of CI from the stand-in for GitHub, with each kind of token."""

import itertools

import pytest

from domain.errors import ForgeUnavailable
from tests.support.forge_client import connected

pytestmark = pytest.mark.parametrize("forge", ["github"], indirect=True)

SOURCES = ("statuses", "checks", "actions")
EVERY_TOKEN = [some for size in range(4) for some in itertools.combinations(SOURCES, size)]
seeing_actions = pytest.mark.parametrize(
    "readable", [("actions",), ("checks", "actions")], ids="+".join
)


@pytest.fixture
def readable():
    return SOURCES


@pytest.fixture
async def client(forge, project, tmp_path, readable):
    async with connected(project, tmp_path, forge.new_fine_grained_token(*readable)) as client:
        yield client


@pytest.fixture
def commit(project):
    return project.tip("main")


async def failures(client, commit):
    failed = await client.adapter.failed_runs(commit)
    return None if failed is None else sorted(run.name for run in failed)


@pytest.mark.parametrize("readable", EVERY_TOKEN, ids="+".join)
async def test_each_failure_that_the_token_may_read_is_found_once(
    client, project, commit, readable
):
    project.fail_ci(project.commit("other", {"other.txt": ""}), "of another commit", "")
    project.set_status(commit, "status", "failure")
    project.report_check(commit, "check", "failure")
    project.pass_ci(commit, "passing workflow")
    run = project.start_workflow(commit, "workflow")
    project.add_job(run, "job", "failure")
    project.add_job(run, "passing job", "success")
    project.end_workflow(run, "failure")

    shown = {"statuses": {"status"}, "checks": {"check", "job"}, "actions": {"job"}}
    assert await failures(client, commit) == sorted(
        {name for source in readable for name in shown[source]}
    )


@pytest.mark.parametrize("readable", [()])
async def test_a_token_that_reads_no_ci_still_gets_reviews_and_is_not_refused_at_every_look(
    client, forge, project, caplog
):
    await client.open_pull()
    project.request_changes(client.pull.number, "Explain it")
    assert await client.look() == "writer requests changes:\nExplain it"
    await client.look()

    asked = [path.rpartition("/")[2] for _, path in forge.requests if project.name in path]
    assert [asked.count(route) for route in ("status", "check-runs", "runs")] == [1, 1, 1]
    assert [
        caplog.text.count(what) for what in ("commit statuses", "check runs", "workflow runs")
    ] == [1, 1, 1]


@pytest.mark.parametrize("readable", [("actions",)])
@pytest.mark.parametrize("route", ["/status", "/check-runs", "/runs", "/jobs"])
async def test_a_403_for_a_rate_limit_is_not_taken_for_a_missing_permission(
    client, forge, project, commit, route
):
    project.fail_ci(commit, "tests", "")
    limited = 403, {}, {"message": "You have exceeded a secondary rate limit"}
    forge.intercept = lambda method, path, forward: limited if path.endswith(route) else forward()
    with pytest.raises(ForgeUnavailable, match="rate limit"):
        await client.adapter.failed_runs(commit)


async def test_a_server_without_actions_still_shows_its_other_failures(
    client, forge, project, commit
):
    project.set_status(commit, "status", "error")
    missing = 404, {}, {"message": "Not Found"}
    forge.intercept = lambda method, path, forward: missing if "/actions/" in path else forward()
    assert await failures(client, commit) == ["status"]


@seeing_actions
async def test_nothing_is_reported_until_the_last_workflow_has_ended(client, project, commit):
    run = project.start_workflow(commit, "workflow")
    project.add_job(run, "job", "timed_out")
    assert await failures(client, commit) is None
    project.end_workflow(run, "failure")
    assert await failures(client, commit) == ["job"]


@pytest.mark.parametrize("readable", [("checks",)])
async def test_nothing_is_reported_while_a_check_is_running(client, project, commit):
    project.report_check(commit, "failed", "failure")
    project.report_check(commit, "running", None)
    assert await failures(client, commit) is None


@seeing_actions
async def test_a_workflow_that_could_not_start_is_a_failure(client, project, commit):
    project.end_workflow(project.start_workflow(commit, "broken.yml"), "startup_failure")
    assert await failures(client, commit) == ["broken.yml"]


@seeing_actions
async def test_a_later_run_replaces_a_failed_one_if_it_ran_for_the_same_event(
    client, project, commit
):
    project.fail_ci(commit, "tests", "")
    project.run_workflow(commit, "tests", "success", event="push")
    project.run_workflow(commit, "tests", "skipped")
    project.run_workflow(commit, "tests", "action_required")
    elsewhere = project.start_workflow(commit, "tests")
    elsewhere["head_branch"] = "another"
    project.end_workflow(elsewhere, "success")
    assert await failures(client, commit) == ["tests"]
    project.pass_ci(commit, "tests")
    assert await failures(client, commit) == []


@seeing_actions
async def test_the_agent_gets_the_log_up_to_the_last_error(client, project):
    await client.open_pull()
    project.fail_ci(
        client.pull.head, "tests", "collected 3 items\n" * 5000 + "AssertionError: 41 != 42"
    )
    told = await client.look()
    assert told.endswith(
        "collected 3 items\nAssertionError: 41 != 42\n##[error]Process completed with exit code 1."
    )


@pytest.mark.parametrize("readable", [("checks",)])
async def test_a_failure_whose_log_is_refused_still_reaches_the_agent(client, project):
    await client.open_pull()
    project.fail_ci(client.pull.head, "tests", "AssertionError")
    assert (
        f"CI failed on {client.pull.head[:12]}: tests {project.url}/actions/runs/"
        in await client.look()
    )
