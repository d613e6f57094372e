"""The routes that Gitea has taken over from GitHub unchanged."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import ClassVar
from urllib.parse import quote

from adapters.forges.http import Http
from adapters.forges.job_log import failure_in
from adapters.forges.payloads import Status, WireComment, WireIssue, WirePull, WireReview, read
from domain.config import Forge
from domain.errors import ForgeRefusal
from domain.forge.model import (
    Comment,
    FailedRun,
    IssueListing,
    IssueSnapshot,
    LineComment,
    PullDetails,
    Review,
    ReviewComment,
    SubmittedReview,
)


class RestProject:
    source: ClassVar[str]
    verdicts: ClassVar[dict[str, bool]]  # the states of reviews that say whether changes are needed
    line_field: ClassVar[str]  # where a new line comment names its line of the new file
    only_issues: ClassVar[dict[str, str]] = {}

    def __init__(self, http: Http, settings: Forge, name: str) -> None:
        self.http, self.settings, self.name = http, settings, name
        self.url, self.path = f"{settings.url}/{name}", f"/repos/{quote(name)}"

    async def can_write(self, user: str) -> bool:
        if not user or user.lower() == self.name.partition("/")[0].lower():
            return bool(user)
        try:
            answer = await self.http.get(
                f"{self.path}/collaborators/{quote(user, safe='')}/permission"
            )
        except ForgeRefusal as refusal:
            if refusal.status != 404:
                raise
            return False
        return isinstance(answer, dict) and answer.get("permission") in ("write", "admin", "owner")

    async def issues(self, since: datetime | None) -> list[IssueSnapshot]:
        return list((await self.issue_listing(since)).issues)

    async def issue_listing(self, since: datetime | None) -> IssueListing:
        """Lists the issues. GitHub lists pull requests among them, and those count for the time."""
        query = (
            {"state": "all", "since": f"{since.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"}
            if since
            else {"state": "open"}
        )
        found = await self.http.pages(f"{self.path}/issues", **query, **self.only_issues)
        listed = [read(WireIssue, one) for one in found]
        return IssueListing(
            issues=tuple(
                one.news(self.name, self.source) for one in listed if not one.pull_request
            ),
            last_change=max((one.updated_at for one in listed if one.updated_at), default=None),
        )

    async def issue(self, number: int) -> IssueSnapshot:
        """Reads one issue. If it was moved, GitHub answers with its number in the other repo."""
        found = read(WireIssue, await self.http.get(f"{self.path}/issues/{number}"))
        return found.model_copy(update={"number": number}).news(self.name, self.source)

    async def comments(self, number: int) -> list[Comment]:
        return [
            read(WireComment, one).comment()
            for one in await self.http.pages(f"{self.path}/issues/{number}/comments")
        ]

    async def comment(self, comment_id: int) -> Comment:
        return read(
            WireComment, await self.http.get(f"{self.path}/issues/comments/{comment_id}")
        ).comment()

    async def write_comment(self, number: int, text: str, comment_id: int | None = None) -> int:
        method, path = (
            ("PATCH", f"comments/{comment_id}") if comment_id else ("POST", f"{number}/comments")
        )
        return read(
            WireComment, await self.http.write(method, f"{self.path}/issues/{path}", body=text)
        ).id

    async def pull(self, number: int) -> PullDetails:
        return read(WirePull, await self.http.get(f"{self.path}/pulls/{number}")).details()

    async def open_pulls(self) -> list[PullDetails]:
        return [
            read(WirePull, one).details()
            for one in await self.http.pages(f"{self.path}/pulls", state="open")
        ]

    async def reviews(self, number: int) -> list[Comment]:
        return [review.comment() for review in await self._reviews(number)]

    async def post_review(
        self, number: int, commit: str, body: str, comments: Sequence[LineComment]
    ) -> Comment:
        lines = [
            {"path": one.path, self.line_field: one.line, "body": one.text} for one in comments
        ]
        terms = {"event": "COMMENT", "commit_id": commit, "body": body, "comments": lines}
        return read(
            WireReview,
            await self.http.write("POST", f"{self.path}/pulls/{number}/reviews", **terms),
        ).comment()

    async def open_pull(self, branch: str, base: str, title: str, body: str) -> PullDetails:
        answer = await self.http.write(
            "POST", f"{self.path}/pulls", head=branch, base=base, title=title, body=body
        )
        return read(WirePull, answer).details()

    async def edit_pull(self, number: int, body: str, reopen: bool) -> PullDetails:
        changes = {"body": body} | ({"state": "open"} if reopen else {})
        return read(
            WirePull, await self.http.write("PATCH", f"{self.path}/pulls/{number}", **changes)
        ).details()

    async def submitted_reviews(self, number: int) -> list[SubmittedReview]:
        reviews = await self._reviews(number)
        comments = await self._comments_by_review(number, reviews) if reviews else {}
        standing = self._standing_requests(reviews)
        cleared = _cleared_by_dismissal(reviews)
        return [
            SubmittedReview(
                id=review.id,
                author=review.comment().author,
                text=review.comment().text,
                requests_changes=review.id in standing,
                is_comment=review.state in ("COMMENT", "COMMENTED"),
                is_dismissed=review.id in cleared
                or (review.is_dismissed and review.id not in standing),
                comments=tuple(comments.get(review.id, ())),
            )
            for review in reviews
        ]

    async def change_requests(self, number: int) -> list[Review]:
        reviews = await self._reviews(number)
        standing = self._standing_requests(reviews)
        requests = (review.comment() for review in reviews if review.id in standing)
        return [Review(id=one.id, author=one.author, text=one.text) for one in requests]

    async def line_comments(self, number: int, review: Review) -> list[LineComment]:
        reviews = await self.submitted_reviews(number)
        return [comment for one in reviews if one.id == review.id for comment in one.own_comments]

    async def _reviews(self, number: int) -> list[WireReview]:
        found = await self.http.pages(f"{self.path}/pulls/{number}/reviews")
        reviews = [read(WireReview, one) for one in found]
        return [review for review in reviews if review.state != "PENDING"]

    async def _line_comments(self, number: int, review: Review) -> list[WireComment]:
        """Reads a reviewer's own line comments. Forges that were written for the first release call this."""
        found = await self.http.pages(f"{self.path}/pulls/{number}/reviews/{review.id}/comments")
        comments = [read(WireComment, one) for one in found]
        return [one for one in comments if one.comment().author == review.author]

    def _standing_requests(self, reviews: Sequence[WireReview]) -> set[int]:
        """Returns the ids of the requests for changes that still hold.

        Gitea dismisses a review when its author writes another, so only each author's last says.
        """
        requests: dict[str, list[WireReview]] = {}
        for review in reviews:
            author, wants_changes = review.comment().author, self.verdicts.get(review.state)
            if wants_changes is not None:
                requests[author] = [*requests.get(author, ()), review] if wants_changes else []
        standing = [own for own in requests.values() if own and not own[-1].dismissed]
        return {review.id for own in standing for review in own}

    async def _comments_by_review(
        self, number: int, reviews: Sequence[WireReview]
    ) -> dict[int, list[ReviewComment]]:
        """Reads the line comments of these reviews. Each forge has its own way."""
        raise NotImplementedError

    async def _failed_statuses(self, commit: str) -> list[FailedRun] | None:
        """The list, and not the combined state, which is `pending` on GitHub when there is no CI at all."""
        what, path = f"the commit statuses of {self.name}", f"{self.path}/commits/{commit}/status"
        found = await self.http.pages_if_allowed(what, path, "statuses")
        statuses = [read(Status, one) for one in found]
        if any(status.state == "pending" for status in statuses):
            return None
        failed = (status for status in statuses if status.state in ("failure", "error"))
        return [
            FailedRun(name=one.context, output=one.description or "", url=one.target_url or "")
            for one in failed
        ]

    async def _job_log(self, job: int) -> str:
        try:
            async with self.http.lines(f"{self.path}/actions/jobs/{job}/logs") as log:
                return await failure_in(log)
        except ForgeRefusal:
            return ""


def _cleared_by_dismissal(reviews: Sequence[WireReview]) -> set[int]:
    """Returns the ids of GitHub's requests for changes whose author has a later, dismissed review."""
    dismissed = {
        review.comment().author: review.id for review in reviews if review.state == "DISMISSED"
    }
    requests = (review for review in reviews if review.state == "CHANGES_REQUESTED")
    return {
        review.id for review in requests if review.id < dismissed.get(review.comment().author, 0)
    }


def of_branch(answers: Iterable[object], branch: str) -> PullDetails | None:
    """The open one, else the newest."""
    pulls = [
        details
        for details in (read(WirePull, one).details() for one in answers)
        if details.branch == branch
    ]
    return max(
        pulls, key=lambda details: (details.pull.state == "open", details.pull.number), default=None
    )
