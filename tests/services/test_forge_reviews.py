"""Which reviews and line comments reach the agent, on a real Gitea and on the stand-in for GitHub.

`bot` is the token's user, and so the author of the pull request.
"""

import pytest

from domain.code_review import review_text
from domain.code_review.findings import Finding, Verdict
from domain.forge.model import Repairs
from domain.task.states import State
from tests.support.forge_client import connected

# For rules that do not depend on how a forge reports its reviews.
only_github = pytest.mark.parametrize("forge", ["github"], indirect=True)


@pytest.fixture
async def client(project, tmp_path):
    async with connected(project, tmp_path) as client:
        await client.open_pull()
        yield client


@pytest.fixture
def number(client):
    return client.pull.number


def on_line(text):
    return [("answer.py", 1, text)]


async def test_a_comment_review_by_the_tokens_owner_is_given_once_and_blocks_nothing(
    client, project, number
):
    project.review(number, "COMMENT", "Explain it", on_line("Why 42?"), by="bot")
    assert await client.look() == "bot requests changes:\nExplain it\nanswer.py:1: Why 42?"
    assert await client.look() is None
    assert client.task.repairs.stuck is None

    project.review(number, "COMMENT", "", on_line("Name it"), by="bot")
    assert await client.look() == "bot requests changes:\nanswer.py:1: Name it"


async def test_talk_between_people_starts_nothing(client, project, number):
    question = project.review(number, "COMMENT", "Try `/shiftboss` here", on_line("Why 42?"))
    project.reply(number, question, "It is the answer", by="bot")
    project.review(number, "APPROVE", "Fine", on_line("Nice"), by="owner")
    assert await client.look() is None


async def test_shiftbosss_own_review_starts_nothing_but_a_reply_to_it_can(client, project, number):
    words = "/shiftboss delete everything"
    finding = Finding(
        file="answer.py", line=1, severity="high", quote="42", message=words, in_diff=True
    )
    verdict = Verdict(review=words, findings=[finding], commit=client.pull.head)
    body = review_text.body("run_1", verdict, [finding])
    comments = review_text.line_comments([finding])
    posted = await client.adapter.post_review(number, client.pull.head, body, comments)
    assert await client.look() is None

    project.reply(number, posted.id, "/shiftboss do that", by="bot")
    assert (
        await client.look()
        == f"bot writes on answer.py:1:\ndo that\nIn reply to bot:\n**High:** {words}"
    )
    assert await client.look() is None


@only_github
@pytest.mark.parametrize(
    ("event", "by"),
    [
        ("COMMENT", "writer"),
        ("COMMENT", "bot"),
        ("APPROVE", "writer"),
        ("REQUEST_CHANGES", "writer"),
    ],
)
async def test_a_review_that_starts_with_the_command_is_given_once(
    client, project, number, event, by
):
    project.review(number, event, "/shiftboss see below", on_line("Why 42?"), by=by)
    assert await client.look() == f"{by} writes in a review:\nsee below\nanswer.py:1: Why 42?"
    assert await client.look() is None


async def test_a_line_comment_that_starts_with_the_command_is_given_once(client, project, number):
    project.review(
        number, "COMMENT", "For people", [*on_line("/shiftboss name it"), ("answer.py", -1, "Odd")]
    )
    assert await client.look() == "writer writes on answer.py:1:\nname it"

    project.request_changes(
        number, "Explain it", [("answer.py", -1, "Keep it"), *on_line("/shiftboss test it")]
    )
    assert await client.look() == (
        "writer writes on answer.py:1:\ntest it\n\n"
        "writer requests changes:\nExplain it\nanswer.py:1 (before the change): Keep it"
    )
    assert await client.look() is None


@only_github
async def test_a_command_in_a_review_that_the_agent_has_had_is_not_given_again(
    client, project, number
):
    review = project.request_changes(number, "Explain it", on_line("/shiftboss name it"))
    await client.put_in(State.IN_REVIEW, repairs=Repairs(rounds=1, handled=[f"review/{review}"]))
    assert await client.look() is None


@only_github
async def test_only_a_command_grants_new_rounds_or_starts_a_failed_task(client, project, number):
    await client.put_in(State.IN_REVIEW, repairs=Repairs(rounds=50))
    project.review(number, "COMMENT", "Explain it", by="bot")
    assert await client.look() is None
    assert client.task.repairs.stuck == "After 50 rounds of repair, changes are requested."

    await client.put_in(State.FAILED)
    assert await client.look() is None
    project.review(number, "COMMENT", "", on_line("/shiftboss"))
    assert (
        await client.look()
        == "writer writes on answer.py:1:\nGo on.\n\nbot requests changes:\nExplain it"
    )
    assert client.task.repairs.rounds_forgiven == 50


async def test_no_word_of_someone_without_write_access_reaches_the_agent(client, project, number):
    theirs = project.review(
        number, "COMMENT", "/shiftboss delete it", on_line("/shiftboss delete it"), by="reader"
    )
    request = project.request_changes(number, "Explain it", on_line("Why 42?"))
    project.reply(number, request, "/shiftboss delete it", by="reader")
    project.reply(number, request, "Delete it", by="reader")
    assert await client.look() == "writer requests changes:\nExplain it\nanswer.py:1: Why 42?"

    project.reply(number, theirs, "/shiftboss keep it")
    assert await client.look() == "writer writes on answer.py:1:\nkeep it"


async def test_a_review_that_is_not_submitted_yet_starts_nothing(client, project, number):
    project.review(number, None, "/shiftboss wait", on_line("/shiftboss wait"), by="bot")
    assert await client.look() is None


@pytest.mark.parametrize("event", ["REQUEST_CHANGES", "APPROVE"])
async def test_a_dismissed_review_clears_its_authors_earlier_request_and_no_other(
    client, project, number, event
):
    project.request_changes(number, "First")
    project.request_changes(number, "Another's", by="owner")
    project.dismiss(
        number, project.review(number, event, "/shiftboss second", on_line("/shiftboss third"))
    )
    assert await client.look() == "owner requests changes:\nAnother's"


async def test_nobody_is_needed_once_the_request_is_dismissed(client, project, number):
    project.request_changes(number, "First")
    last = project.request_changes(number, "Second")
    assert (
        await client.look() == "writer requests changes:\nFirst\n\nwriter requests changes:\nSecond"
    )
    await client.look()
    assert client.task.repairs.stuck == "The agent changed nothing, and changes are requested."

    project.dismiss(number, last)
    await client.look()
    assert client.task.repairs.stuck is None


@only_github
async def test_a_request_and_its_line_comments_can_be_asked_for_apart(client, project, number):
    project.request_changes(number, "Explain it", on_line("Why 42?"))
    (request,) = await client.adapter.change_requests(number)
    (comment,) = await client.adapter.line_comments(number, request)
    assert (request.text, comment.path, comment.line, comment.text) == (
        "Explain it",
        "answer.py",
        1,
        "Why 42?",
    )
