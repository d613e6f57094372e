"""The routes that Gitea has taken over from GitHub unchanged."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import ClassVar
from urllib.parse import quote

from adapters.forges.http import Http
from adapters.forges.wire import Status, WireComment, WireIssue, WirePull, WireReview, read
from domain.config import Forge
from domain.errors import ForgeRefusal
from domain.forge import Comment, FailedRun, IssueNews, LineComment, PullDetails, Review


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
            answer = await self.http.get(f"{self.path}/collaborators/{quote(user, safe='')}/permission")
        except ForgeRefusal as refusal:
            if refusal.status != 404:
                raise
            return False
        return isinstance(answer, dict) and answer.get("permission") in ("write", "admin", "owner")

    async def issues(self, since: datetime | None) -> list[IssueNews]:
        query = {"state": "all", "since": f"{since.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"} if since else {"state": "open"}
        found = (
            read(WireIssue, one) for one in await self.http.pages(f"{self.path}/issues", **query, **self.only_issues)
        )
        return [issue.news(self.name, self.source) for issue in found if not issue.pull_request]

    async def issue(self, number: int) -> IssueNews:
        return read(WireIssue, await self.http.get(f"{self.path}/issues/{number}")).news(self.name, self.source)

    async def comments(self, number: int) -> list[Comment]:
        return [
            read(WireComment, one).comment() for one in await self.http.pages(f"{self.path}/issues/{number}/comments")
        ]

    async def comment(self, comment_id: int) -> Comment:
        return read(WireComment, await self.http.get(f"{self.path}/issues/comments/{comment_id}")).comment()

    async def write_comment(self, number: int, text: str, comment_id: int | None = None) -> int:
        method, path = ("PATCH", f"comments/{comment_id}") if comment_id else ("POST", f"{number}/comments")
        return read(WireComment, await self.http.write(method, f"{self.path}/issues/{path}", body=text)).id

    async def pull(self, number: int) -> PullDetails:
        return read(WirePull, await self.http.get(f"{self.path}/pulls/{number}")).details()

    async def open_pulls(self) -> list[PullDetails]:
        return [read(WirePull, one).details() for one in await self.http.pages(f"{self.path}/pulls", state="open")]

    async def reviews(self, number: int) -> list[Comment]:
        found = (read(WireReview, one) for one in await self.http.pages(f"{self.path}/pulls/{number}/reviews"))
        return [review.comment() for review in found if review.state != "PENDING"]

    async def post_review(self, number: int, commit: str, body: str, comments: Sequence[LineComment]) -> Comment:
        lines = [{"path": one.path, self.line_field: one.line, "body": one.text} for one in comments]
        terms = {"event": "COMMENT", "commit_id": commit, "body": body, "comments": lines}
        return read(WireReview, await self.http.write("POST", f"{self.path}/pulls/{number}/reviews", **terms)).comment()

    async def open_pull(self, branch: str, base: str, title: str, body: str) -> PullDetails:
        answer = await self.http.write("POST", f"{self.path}/pulls", head=branch, base=base, title=title, body=body)
        return read(WirePull, answer).details()

    async def edit_pull(self, number: int, body: str, reopen: bool) -> PullDetails:
        changes = {"body": body} | ({"state": "open"} if reopen else {})
        return read(WirePull, await self.http.write("PATCH", f"{self.path}/pulls/{number}", **changes)).details()

    async def change_requests(self, number: int) -> list[Review]:
        """Gitea dismisses a review when its author writes another, so only each author's last says if they stand."""
        requests: dict[str, list[WireReview]] = {}
        for one in await self.http.pages(f"{self.path}/pulls/{number}/reviews"):
            review = read(WireReview, one)
            author, wants_changes = review.comment().author, self.verdicts.get(review.state)
            if wants_changes is not None:
                requests[author] = [*requests.get(author, ()), review] if wants_changes else []
        standing = (one.comment() for own in requests.values() if own and not own[-1].dismissed for one in own)
        return sorted((Review(id=one.id, author=one.author, text=one.text) for one in standing), key=lambda one: one.id)

    async def _line_comments(self, number: int, review: Review) -> list[WireComment]:
        """Gitea files anyone's replies under the review that they answer."""
        found = await self.http.pages(f"{self.path}/pulls/{number}/reviews/{review.id}/comments")
        return [one for one in (read(WireComment, one) for one in found) if one.comment().author == review.author]

    async def _failed_statuses(self, commit: str) -> list[FailedRun] | None:
        """The list, and not the combined state, which is `pending` on GitHub when there is no CI at all."""
        statuses = [
            read(Status, one) for one in await self.http.pages(f"{self.path}/commits/{commit}/status", "statuses")
        ]
        if any(status.state == "pending" for status in statuses):
            return None
        failed = (status for status in statuses if status.state in ("failure", "error"))
        return [FailedRun(name=one.context, output=one.description or "", url=one.target_url or "") for one in failed]

    async def _job_log(self, job: int) -> str:
        try:
            return await self.http.tail(f"{self.path}/actions/jobs/{job}/logs")
        except ForgeRefusal:
            return ""


def of_branch(answers: Iterable[object], branch: str) -> PullDetails | None:
    """The open one, else the newest."""
    pulls = [details for details in (read(WirePull, one).details() for one in answers) if details.branch == branch]
    return max(pulls, key=lambda details: (details.pull.state == "open", details.pull.number), default=None)
