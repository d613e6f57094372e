"""Gitea, and Forgejo, which shares its API."""

import asyncio
import contextlib
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from pydantic import BaseModel

from adapters.forges.http import ClientSettings
from adapters.forges.payloads import End, Event, User, WireComment, WireReview, read
from adapters.forges.rest import RestProject, of_branch
from domain.config import Forge
from domain.errors import ForgeRefusal
from domain.forge.model import FailedRun, Labelling, PullDetails, ReviewComment

_MERGE_TRIES = 20


class _Ref(BaseModel):
    object: End


class GiteaProject(RestProject):
    source = "forgejo"
    verdicts = {"REQUEST_CHANGES": True, "APPROVED": False}
    line_field = "new_position"
    only_issues = {"type": "issues"}

    @staticmethod
    def manners(settings: Forge) -> ClientSettings:
        return ClientSettings(
            settings.api_url or f"{settings.url}/api/v1",
            {"Accept": "application/json"},
            ("limit", 50),
        )

    async def can_write(self, user: str) -> bool:
        """Only a repo's administrators may ask. For others, assignees are the writers, unless a team only reads."""
        try:
            return await super().can_write(user)
        except ForgeRefusal as refusal:
            if refusal.status != 403:
                raise
        assignees = {
            read(User, one).login.lower()
            for one in await self.http.get(f"{self.path}/assignees") or ()
        }
        if user.lower() in assignees and any(_only_reads(team) for team in await self._teams()):
            remedy = "Make the token's user an administrator of the repo."
            raise ForgeRefusal(
                f"The forge will not say whether `{user}` may write to {self.name}. {remedy}", 403
            )
        return user.lower() in assignees

    async def labellers(self, number: int) -> dict[str, Labelling]:
        events = (
            read(Event, one)
            for one in await self.http.get(f"{self.path}/issues/{number}/timeline") or ()
        )
        given = (event for event in events if event.kind == "label" and event.body == "1")
        return {event.label.name: event.labelling for event in given if event.label}

    async def find_pull(self, branch: str, base: str) -> PullDetails | None:
        """The list cannot be filtered by branch, and the direct route gives the oldest."""
        if found := of_branch(await self.http.pages(f"{self.path}/pulls", state="open"), branch):
            return found
        try:
            found = of_branch(
                [await self.http.get(f"{self.path}/pulls/{quote(base, safe='')}/{quote(branch)}")],
                branch,
            )
        except ForgeRefusal as refusal:
            if refusal.status != 404:
                raise
        return found and await self.pull(found.pull.number)

    async def pull(self, number: int) -> PullDetails:
        """A merged one is shown with its branch's tip, which may have moved on. Its own ref has what was merged."""
        details = await super().pull(number)
        if details.pull.state != "merged":
            return details
        refs = await self.http.get(f"{self.path}/git/refs/pull/{number}/head")
        merged = read(_Ref, refs[0] if isinstance(refs, list) and refs else refs).object
        return details.but(pull=details.pull.but(head=merged.sha))

    async def merge(self, number: int, commit: str) -> None:
        """405 means both "never" and "still checking"."""
        for tries in range(1, _MERGE_TRIES + 1):
            try:
                terms = {"Do": self.settings.merge_method, "head_commit_id": commit}
                await self.http.write("POST", f"{self.path}/pulls/{number}/merge", **terms)
                return
            except ForgeRefusal as refusal:
                if refusal.status != 405 or tries == _MERGE_TRIES:
                    raise
            await asyncio.sleep(0.5)

    async def failed_runs(self, commit: str) -> list[FailedRun] | None:
        return await self._failed_statuses(commit)

    async def log_of(self, run: FailedRun, commit: str) -> str:
        """A status names its job only by the job's page. Only a repo's owner may list jobs."""
        if "/actions/runs/" not in run.url:
            return ""
        with contextlib.suppress(ForgeRefusal):
            for job in (
                await self.http.get(f"{self.path}/actions/jobs", status="failure", limit=50)
            )["jobs"] or ():
                if job["head_sha"] == commit and job["html_url"].endswith(run.url):
                    return await self._job_log(job["id"])
        return ""

    async def _comments_by_review(
        self, number: int, reviews: Sequence[WireReview]
    ) -> dict[int, list[ReviewComment]]:
        by_review = {}
        for review in reviews:
            if review.comments_count != 0:
                found = await self.http.pages(
                    f"{self.path}/pulls/{number}/reviews/{review.id}/comments"
                )
                by_review[review.id] = _threaded([read(WireComment, one) for one in found])
        return by_review

    async def _teams(self) -> list[dict[str, Any]]:
        try:
            return list(await self.http.get(f"{self.path}/teams") or ())
        except ForgeRefusal as refusal:
            if refusal.status != 405:  # a user's repo has none
                raise
            return []


def _threaded(found: Sequence[WireComment]) -> list[ReviewComment]:
    """Reads one review's line comments. Gitea marks no replies: a line's later comments are those."""
    first_on: dict[tuple[str, int | None, int | None], int] = {}
    comments = []
    for one in sorted(found, key=lambda one: one.id):
        first = first_on.setdefault((one.path, one.position, one.original_position), one.id)
        line = one.position or one.original_position or None
        comments.append(one.on_line(line, not one.position, None if first == one.id else first))
    return comments


def _only_reads(team: dict[str, Any]) -> bool:
    return not {team.get("permission"), (team.get("units_map") or {}).get("repo.code")} & {
        "write",
        "admin",
        "owner",
    }
