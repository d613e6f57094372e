"""GitHub and GitHub Enterprise Server, with a token."""

import re
from collections.abc import Sequence

from adapters.forges.github_ci import failed_checks
from adapters.forges.http import ClientSettings
from adapters.forges.payloads import Event, WireComment, WireReview, read
from adapters.forges.rest import RestProject, of_branch
from domain.config import Forge
from domain.forge.model import FailedRun, Labelling, PullDetails, ReviewComment

_HEADERS = {"Accept": "application/vnd.github+json", "X-GitHub-Api-Version": "2022-11-28"}


class GitHubProject(RestProject):
    source = "github"
    line_field = "line"
    verdicts = {"CHANGES_REQUESTED": True, "APPROVED": False, "DISMISSED": False}

    @staticmethod
    def manners(settings: Forge) -> ClientSettings:
        api_url = settings.api_url or _usual_api_url(settings.url)
        return ClientSettings(api_url, _HEADERS, ("per_page", 100), 1, writes_an_hour=500)

    async def labellers(self, number: int) -> dict[str, Labelling]:
        events = (
            read(Event, one) for one in await self.http.pages(f"{self.path}/issues/{number}/events")
        )
        given = (event for event in events if event.kind == "labeled")
        return {event.label.name: event.labelling for event in given if event.label}

    async def find_pull(self, branch: str, base: str) -> PullDetails | None:
        head = f"{self.name.partition('/')[0]}:{branch}"
        return of_branch(
            await self.http.pages(f"{self.path}/pulls", head=head, state="all"), branch
        )

    async def merge(self, number: int, commit: str) -> None:
        await self.http.write(
            "PUT",
            f"{self.path}/pulls/{number}/merge",
            sha=commit,
            merge_method=self.settings.merge_method,
        )

    async def failed_runs(self, commit: str) -> list[FailedRun] | None:
        statuses = await self._failed_statuses(commit)
        checks = await failed_checks(self, commit)
        return None if statuses is None or checks is None else statuses + checks

    async def log_of(self, run: FailedRun, commit: str) -> str:
        return await self._job_log(run.job) if run.job else ""

    async def _comments_by_review(
        self, number: int, reviews: Sequence[WireReview]
    ) -> dict[int, list[ReviewComment]]:
        """Reads the whole pull request's list, because a review's own list may lack line numbers.

        `position` is of no use: it counts the diff's lines.
        """
        by_review: dict[int, list[ReviewComment]] = {}
        for one in await self.http.pages(f"{self.path}/pulls/{number}/comments"):
            found = read(WireComment, one)
            line = None if found.subject_type == "file" else found.line or found.original_line
            comment = found.on_line(line, found.side == "LEFT", found.in_reply_to_id)
            by_review.setdefault(found.pull_request_review_id or 0, []).append(comment)
        return by_review


def _usual_api_url(url: str) -> str:
    """Returns where the API is: on a host of its own in GitHub's cloud, and below a path on a server."""
    if cloud := re.fullmatch(r"https://(github\.com|[\w-]+\.ghe\.com)", url.lower()):
        return f"https://api.{cloud[1]}"
    return f"{url}/api/v3"
