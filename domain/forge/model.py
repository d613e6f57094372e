"""Issues, pull requests and what people say about them, in one form for every forge."""

import re
from datetime import datetime
from typing import Literal
from urllib.parse import quote, unquote

from domain.values import Value


class Issue(Value):
    repo: str  # owner/name
    number: int
    url: str = ""
    source: str = "forgejo"

    @property
    def task_id(self) -> str:
        return f"{self.repo}#{self.number}"

    @property
    def branch(self) -> str:
        return "task/" + quote(self.task_id, safe="").replace(
            "..", "%2E%2E"
        )  # git allows no `..` in a name


class IssueSnapshot(Value):
    """An issue as a webhook or a poll found it."""

    issue: Issue
    title: str
    body: str
    labels: tuple[str, ...]
    is_open: bool
    author: str | None = None
    updated_at: datetime | None = None
    closed_at: datetime | None = None


class IssueListing(Value):
    """What one poll found."""

    issues: tuple[IssueSnapshot, ...]
    last_change: datetime | None  # of all that the forge listed, pull requests included


class Labelling(Value):
    by: str
    at: datetime | None = None


class Pull(Value):
    number: int
    url: str
    state: Literal["open", "closed", "merged"]
    head: str  # the commit
    merge_commit: str | None = None


class PullDetails(Value):
    pull: Pull
    author: str | None
    branch: str | None  # None if it comes from another repo
    base: str
    body: str
    may_conflict: bool
    title: str = ""
    is_draft: bool = False


class Comment(Value):
    id: int
    author: str
    text: str
    url: str = ""


class Review(Value):
    """Who reviewed a pull request, and what they wrote above their line comments."""

    id: int
    author: str
    text: str


class LineComment(Value):
    path: str
    line: int | None
    text: str
    is_on_old_file: bool = False  # the line is counted in the file as it was before the change


class ReviewComment(LineComment):
    """A line comment that someone has posted."""

    id: int
    author: str
    reply_to: int | None = None  # the first comment of its thread


class SubmittedReview(Review):
    """A review of any kind, with the line comments that are filed under it."""

    requests_changes: bool = False  # still: its author's last verdict does, and is not dismissed
    is_comment: bool = False  # it gives no verdict
    is_dismissed: bool = False
    comments: tuple[ReviewComment, ...] = ()

    @property
    def own_comments(self) -> list[ReviewComment]:
        """The reviewer's line comments. Gitea files other people's replies here too."""
        return [comment for comment in self.comments if comment.author == self.author]


class FailedRun(Value):
    """Of the forge's CI."""

    name: str
    output: str
    url: str = ""
    job: int | None = None


class Repairs(Value):
    rounds: int = 0
    rounds_forgiven: int = 0  # those before a person last stepped in
    handled: tuple[str, ...] = ()  # reviews and comments that the agent has been given
    commit: str | None = None  # the last that went back to the agent
    stuck: str | None = None  # why a person is needed


def task_names(branch: str) -> list[str]:
    """The ids or aliases that a task with this branch could have."""
    if not branch.startswith("task/"):
        return []
    return [unquote(branch.removeprefix("task/")), *re.findall(r"^task/([0-9a-f]{8})-", branch)]
