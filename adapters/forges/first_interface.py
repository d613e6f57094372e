"""Keeps a forge working that was written for the first release's `Project`, which had two methods fewer."""

from datetime import datetime
from typing import Any, cast

from adapters.forges.project import Project
from adapters.forges.rest import RestProject
from domain.forge import IssueListing, ReviewComment, SubmittedReview


def completed(project: Project) -> Project:
    """Return the project with today's methods. One of the first release has its own `line_comments`."""
    kind: Any = type(project)
    inherited = (None, Project.submitted_reviews, RestProject.submitted_reviews)
    is_older = getattr(kind, "submitted_reviews", None) in inherited and kind.line_comments != RestProject.line_comments
    return cast(Project, _Completed(project)) if is_older else project


class _Completed:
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
            comments = tuple(ReviewComment(**dict(line), id=review.id, author=review.author) for line in lines)
            said = {"id": review.id, "author": review.author, "text": review.text}
            reviews.append(SubmittedReview.model_validate(said | {"requests_changes": True, "comments": comments}))
        return reviews
