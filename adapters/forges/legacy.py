"""Keeps a forge working that was written for the first release's `Project`, which had two methods fewer."""

from datetime import datetime
from typing import Any, cast

from adapters.forges.project import Project
from domain.forge.model import IssueListing, SubmittedReview


def adapt_legacy(project: Project) -> Project:
    """Wrap a project that defines the first release's methods in place of today's."""
    for kind in type(project).__mro__:
        if "submitted_reviews" in vars(kind) and kind is not Project:
            break
        if vars(kind).keys() & {"issues", "change_requests", "line_comments"}:
            return cast(Project, _LegacyAdapter(project))
    return project


class _LegacyAdapter:
    """Such a forge reports only requests for changes, so its other reviews start nothing."""

    def __init__(self, project: Project) -> None:
        self._project = project

    def __getattr__(self, name: str) -> Any:
        return getattr(self._project, name)

    async def issue_listing(self, since: datetime | None) -> IssueListing:
        issues = await self._project.issues(since)
        last_change = max((issue.updated_at for issue in issues if issue.updated_at), default=None)
        return IssueListing(issues=tuple(issues), last_change=last_change)

    async def submitted_reviews(self, number: int) -> list[SubmittedReview]:
        reviews = []
        for review in await self._project.change_requests(number):
            lines = await self._project.line_comments(number, review)
            comments = [{"id": review.id, "author": review.author} | dict(line) for line in lines]
            said = {"id": review.id, "author": review.author, "text": review.text}
            reviews.append(
                SubmittedReview.model_validate(
                    said | {"requests_changes": True, "comments": comments}
                )
            )
        return reviews
