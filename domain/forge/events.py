"""What can happen on a forge, in one form for every forge. A webhook is parsed into one event."""

from dataclasses import dataclass
from typing import Literal

from domain.forge.model import IssueSnapshot, PullDetails

PullRequestAction = Literal["opened", "closed", "other"]  # a merge counts as `closed`


@dataclass(frozen=True, kw_only=True)
class EventOrigin:
    """Where an event happened, and who caused it."""

    repo: str  # owner/name
    repo_url: str = ""  # of the repo's web page; tells apart forges that share a webhook secret
    sender: str = ""  # a login, if it is known


@dataclass(frozen=True, kw_only=True)
class IssueEvent(EventOrigin):
    """An issue that was opened, reopened, labelled or closed."""

    issue: IssueSnapshot
    is_new: bool = False  # it was just opened, so the sender gave all of its labels


@dataclass(frozen=True, kw_only=True)
class PushEvent(EventOrigin):
    """A push to a branch."""

    branch: str


@dataclass(frozen=True, kw_only=True)
class PullRequestEvent(EventOrigin):
    """A change to a pull request, or a review of one."""

    details: PullDetails
    action: PullRequestAction = "other"
    is_review: bool = False  # the pull request itself has not changed


@dataclass(frozen=True, kw_only=True)
class FeedbackEvent(EventOrigin):
    """A comment, which names its pull request by number, or a CI result, which names a commit."""

    number: int | None = None
    commit: str | None = None
    comment: str | None = None


ForgeEvent = IssueEvent | PushEvent | PullRequestEvent | FeedbackEvent
