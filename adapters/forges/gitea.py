"""The forge adapter for Gitea, and for Forgejo, which shares its API."""

import contextlib
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from adapters.forges.gitea_merging import GiteaMerger
from adapters.forges.http import ClientSettings
from adapters.forges.payloads import (
    TimelineEvent,
    User,
    WireComment,
    WireRef,
    WireReview,
    parse_answer,
)
from adapters.forges.refusals import ignoring_refusal
from adapters.forges.rest import WRITE_PERMISSIONS, pull_of_branch
from domain.config import Forge
from domain.errors import ForgeRefusal
from domain.forge.model import FailedRun, Labelling, PullDetails, ReviewComment


class GiteaProject(GiteaMerger):
    """A repo on Gitea or Forgejo."""

    source = "forgejo"
    verdicts = {"REQUEST_CHANGES": True, "APPROVED": False}
    line_field = "new_position"
    only_issues = {"type": "issues"}

    @staticmethod
    def manners(settings: Forge) -> ClientSettings:
        """Returns where the API is, and how its lists are paged."""
        return ClientSettings(
            api_url=settings.api_url or f"{settings.url}/api/v1",
            headers={"Accept": "application/json"},
            page_size=("limit", 50),
        )

    async def can_write(self, user: str) -> bool:
        """Says whether the user has write access to the repo.

        Gitea tells only a repo's administrators. Any other token can list the possible assignees,
        who are exactly the writers unless some team has only read access.
        """
        with ignoring_refusal(403):
            return await super().can_write(user)
        answers = await self.http.get(f"{self.path}/assignees") or ()
        assignees = {parse_answer(User, answer).login.lower() for answer in answers}
        if user.lower() not in assignees:
            return False
        if any(_is_read_only(team) for team in await self._teams()):
            remedy = "Make the token's user an administrator of the repo."
            raise ForgeRefusal(
                f"The forge will not say whether `{user}` may write to {self.name}. {remedy}", 403
            )
        return True

    async def labellers(self, number: int) -> dict[str, Labelling]:
        """Returns who last gave the issue each label, and when."""
        # Gitea cuts the timeline into pages first, and then drops what the token may not see.
        answers = await self.http.pages_until_empty(f"{self.path}/issues/{number}/timeline")
        events = (parse_answer(TimelineEvent, answer) for answer in answers)
        # The body is "1" when the label was added, and empty when it was removed.
        additions = (event for event in events if event.kind == "label" and event.body == "1")
        return {event.label.name: event.labelling for event in additions if event.label}

    async def find_pull(self, branch: str, base: str) -> PullDetails | None:
        """Returns the branch's open pull request, or else one that was closed or merged.

        Gitea cannot filter its list by branch, and its route for one branch gives the oldest.
        """
        open_pulls = await self.http.pages(f"{self.path}/pulls", state="open")
        if found := pull_of_branch(open_pulls, branch):
            return found
        path = f"{self.path}/pulls/{quote(base, safe='')}/{quote(branch)}"
        oldest = None
        with ignoring_refusal(404):
            oldest = pull_of_branch([await self.http.get(path)], branch)
        return await self.pull(oldest.pull.number) if oldest else None

    async def pull(self, number: int) -> PullDetails:
        """Returns one pull request.

        Gitea shows a merged pull request with its branch's tip, which may have moved on.
        The pull request's own ref has the commit that was merged.
        """
        details = await super().pull(number)
        if details.pull.state != "merged":
            return details
        answer = await self.http.get(f"{self.path}/git/refs/pull/{number}/head")
        if isinstance(answer, list) and answer:
            answer = answer[0]
        merged_commit = parse_answer(WireRef, answer).object.sha
        return details.but(pull=details.pull.but(head=merged_commit))

    async def failed_runs(self, commit: str) -> list[FailedRun] | None:
        """Returns the commit's failed statuses, or None while some are pending."""
        return await self._failed_statuses(commit)

    async def log_of(self, run: FailedRun, commit: str) -> str:
        """Returns a run's log up to its last error, or "" if the token can read no log.

        A status names its job only by the job's web page, and only a repo's owner may list jobs.
        """
        if "/actions/runs/" not in run.url:
            return ""
        with contextlib.suppress(ForgeRefusal):
            answer = await self.http.get(f"{self.path}/actions/jobs", status="failure", limit=50)
            for job in answer["jobs"] or ():
                if job["head_sha"] == commit and job["html_url"].endswith(run.url):
                    return await self._job_log(job["id"])
        return ""

    async def _comments_by_review(
        self, number: int, reviews: Sequence[WireReview]
    ) -> dict[int, list[ReviewComment]]:
        """Reads the line comments with one call for each review that may have any."""
        by_review = {}
        for review in reviews:
            if review.comments_count != 0:
                path = f"{self.path}/pulls/{number}/reviews/{review.id}/comments"
                comments = [
                    parse_answer(WireComment, answer) for answer in await self.http.pages(path)
                ]
                by_review[review.id] = _threaded(comments)
        return by_review

    async def _teams(self) -> list[dict[str, Any]]:
        """Returns the repo's teams. For a user's own repo, which has none, Gitea answers 405."""
        with ignoring_refusal(405):
            return list(await self.http.get(f"{self.path}/teams") or ())
        return []


def _threaded(comments: Sequence[WireComment]) -> list[ReviewComment]:
    """Converts one review's line comments.

    Gitea marks no replies, so each later comment on a line counts as a reply to the first.
    """
    first_ids: dict[tuple[str, int | None, int | None], int] = {}
    threaded = []
    for comment in sorted(comments, key=lambda comment: comment.id):
        place = (comment.path, comment.position, comment.original_position)
        first_id = first_ids.setdefault(place, comment.id)
        reply_to = None if first_id == comment.id else first_id
        line = comment.position or comment.original_position or None
        threaded.append(comment.on_line(line, not comment.position, reply_to))
    return threaded


def _is_read_only(team: dict[str, Any]) -> bool:
    """Says whether a team can write neither the repo as a whole nor its code."""
    units = team.get("units_map") or {}
    permissions = {team.get("permission"), units.get("repo.code")}
    return permissions.isdisjoint(WRITE_PERMISSIONS)
