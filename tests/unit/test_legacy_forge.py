"""A forge that was written for the first release still works."""

from datetime import UTC, datetime
from types import SimpleNamespace

from adapters.forges.gitea import GiteaProject
from adapters.forges.legacy import adapt_legacy
from adapters.forges.rest import RestProject
from domain.forge.model import LineComment


class Older(RestProject):
    source, verdicts = "gitea", {"REQUEST_CHANGES": True}

    async def line_comments(self, number, review):
        return [LineComment(path="a.py", line=3, text="Here")]


async def test_its_requests_for_changes_and_its_issues_are_read():
    async def pages(path, **query):
        review = {"id": 7, "state": "REQUEST_CHANGES", "user": {"login": "lead"}, "body": "Mend"}
        issue = {"number": 1, "title": "Bug", "state": "open", "updated_at": "2030-01-01T00:00:00Z"}
        return [review if path.endswith("reviews") else issue]

    forge = SimpleNamespace(kind="older", url="https://forge.example")
    project = adapt_legacy(Older(SimpleNamespace(pages=pages), forge, "team/app"))
    (review,) = await project.submitted_reviews(1)
    assert (review.requests_changes, review.text, review.own_comments[0].text) == (
        True,
        "Mend",
        "Here",
    )
    assert (await project.issue_listing(None)).last_change == datetime(2030, 1, 1, tzinfo=UTC)
    assert type(adapt_legacy(GiteaProject(None, forge, "team/app"))) is GiteaProject
