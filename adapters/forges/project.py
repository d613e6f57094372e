"""What Shiftboss asks of one repo on a forge. Every call can raise ForgeAway, or ForgeRefusal."""

from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

from adapters.forges.http import ClientSettings, Http
from domain.config import Forge
from domain.forge.model import (
    Comment,
    FailedRun,
    IssueListing,
    IssueSnapshot,
    Labelling,
    LineComment,
    PullDetails,
    Review,
    SubmittedReview,
)


class Project(Protocol):
    name: str  # owner/name
    url: str  # of its web page

    async def can_write(self, user: str) -> bool: ...

    async def issues(self, since: datetime | None) -> list[IssueSnapshot]:
        """Those that have changed, or else all that are open."""

    async def issue_listing(self, since: datetime | None) -> IssueListing:
        """Returns the same issues, and the time that the next poll can start from."""

    async def issue(self, number: int) -> IssueSnapshot: ...

    async def labellers(self, number: int) -> dict[str, Labelling]:
        """Who last gave each label."""

    async def comments(self, number: int) -> list[Comment]: ...

    async def comment(self, comment_id: int) -> Comment: ...

    async def write_comment(self, number: int, text: str, comment_id: int | None = None) -> int:
        """Replaces the one with that id, or adds one."""

    async def pull(self, number: int) -> PullDetails: ...

    async def find_pull(self, branch: str, base: str) -> PullDetails | None:
        """The branch's open pull request, else one that was closed or merged."""

    async def open_pulls(self) -> list[PullDetails]: ...

    async def reviews(self, number: int) -> list[Comment]:
        """All that have been submitted."""

    async def post_review(
        self, number: int, commit: str, body: str, comments: Sequence[LineComment]
    ) -> Comment:
        """One that neither approves nor requests changes."""

    async def open_pull(self, branch: str, base: str, title: str, body: str) -> PullDetails: ...

    async def edit_pull(self, number: int, body: str, reopen: bool) -> PullDetails: ...

    async def merge(self, number: int, commit: str) -> None:
        """Refused if the pull request's head is any other commit."""

    async def submitted_reviews(self, number: int) -> list[SubmittedReview]:
        """Returns the reviews with their verdicts and line comments, the oldest first."""

    async def change_requests(self, number: int) -> list[Review]: ...

    async def line_comments(self, number: int, review: Review) -> list[LineComment]: ...

    async def failed_runs(self, commit: str) -> list[FailedRun] | None:
        """Those that the token may read, or None while some have yet to end."""

    async def log_of(self, run: FailedRun, commit: str) -> str:
        """The part that leads up to its last error, if the forge has it and lets the token read it."""


class Kind(Protocol):
    """A class of projects."""

    @property
    def source(self) -> str:
        """Its name in the fleet contract."""

    def manners(self, settings: Forge) -> ClientSettings: ...

    def __call__(self, http: Http, settings: Forge, name: str) -> Project: ...
