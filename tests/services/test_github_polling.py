"""What polling asks of the stand-in for GitHub, whose list of issues has the pull requests too."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from adapters.concurrency import alongside
from tests.support.forge_client import connected
from tests.support.waiting import eventually
from upkeep.forge_polling import ForgePoller

pytestmark = pytest.mark.parametrize("forge", ["github"], indirect=True)


@pytest.fixture
async def client(project, tmp_path):
    async with connected(project, tmp_path) as client:
        yield client


@pytest.mark.parametrize("has_an_issue", [True, False])
async def test_old_pull_requests_are_not_listed_again_while_issues_are_quiet(
    client, forge, project, has_an_issue
):
    numbers = [project.open_issue("Quiet", "")] if has_an_issue else []
    for branch in ("one", "two", "three"):
        project.commit(branch, {branch: ""})
        numbers.append(project.open_pull(branch, branch, "")["number"])
    for days, number in enumerate(numbers):
        project.set_changed_at(number, datetime(2020, 1, 1, tzinfo=UTC) + timedelta(days))
    answers = []

    def keep_answers(method, path, forward):
        answer = forward()
        if path.endswith(f"{project.name}/issues"):
            answers.append(answer)
        return answer

    forge.intercept = keep_answers
    async with alongside(ForgePoller(client.resources, "github").poll()):
        await asyncio.to_thread(eventually, lambda: len(answers) >= 3)
    assert [status for status, _, _ in answers[:3]] == [200, 200, 304]
    assert [body.count(b'"number"') for _, _, body in answers[:2]] == [len(numbers), 1]


async def test_an_issue_that_was_moved_to_another_repo_is_not_taken_for_another_issue(
    client, forge, project
):
    elsewhere = forge.new_project({"a.txt": ""})
    elsewhere.open_issue("Unrelated", "")
    new_number = elsewhere.open_issue("Moved", "")
    moved = (
        301,
        {"Location": f"{forge.url}{forge.api}/repos/{elsewhere.full_name}/issues/{new_number}"},
        {},
    )
    forge.intercept = lambda method, path, forward: moved if project.name in path else forward()
    news = await client.adapter.issue(7)
    assert (news.issue.task_id, news.title) == (f"{project.full_name}#7", "Moved")
