"""Adapts a forge class that was written for the first release to today's Protocols.

That release's `Project` had no `issue_listing` or `submitted_reviews`, posted no commit
statuses and merged only with `merge`. Its `Kind` read no webhooks.
"""

from datetime import datetime
from typing import Any, cast

from adapters.forges import webhooks
from adapters.forges.project import Kind, Merger, Project, StatusPoster, Webhook, WebhookReader
from domain.errors import ForgeRefusal, Refusal
from domain.forge.events import ForgeEvent
from domain.forge.merging import NO_QUEUE, MergeBlock, MergeBlocked, MergeMethod, MergeRules
from domain.forge.model import IssueListing, ReviewComment, SubmittedReview

_FIRST_RELEASE_METHODS = {"issues", "change_requests", "line_comments"}


def adapt_legacy(project: Project) -> Project:
    """Wraps a project that defines the first release's methods in place of today's."""
    for base in type(project).__mro__:
        if "submitted_reviews" in vars(base) and base is not Project:
            break
        if vars(base).keys() & _FIRST_RELEASE_METHODS:
            return cast(Project, _LegacyProject(project))
    return project


def status_poster(project: Project) -> StatusPoster | None:
    """Returns the project itself if it can post commit statuses, and otherwise None."""
    return cast(StatusPoster, project) if hasattr(project, "post_status") else None


def merger(project: Project) -> Merger:
    """Returns the project itself if it is a `Merger`, or else an adapter over its `merge`.

    A subclass of a built-in forge that replaces only `merge` gets the adapter too. So each
    built-in forge must define `merge_by` in the same class as its `merge`.
    """
    unwrapped = project._project if isinstance(project, _LegacyProject) else project
    for base in type(unwrapped).__mro__:
        if "merge_by" in vars(base) and base is not Merger:
            return cast(Merger, project)
        if "merge" in vars(base) and base is not Project:
            break
    return _LegacyMerger(project)


def webhook_reader(kind: Kind) -> WebhookReader:
    """Returns the kind itself if it reads webhooks, or else a reader of Gitea's and GitHub's."""
    inherits_stub = getattr(type(kind), "parse_webhook", None) is WebhookReader.parse_webhook
    if hasattr(kind, "parse_webhook") and not inherits_stub:
        return kind
    return _LegacyWebhookReader(kind.source)


class _LegacyMerger:
    """A `Merger` for a project that can only `merge`, by the method that its settings name."""

    def __init__(self, project: Project) -> None:
        self._project = project

    async def merge_rules(self, base: str) -> MergeRules:
        return MergeRules()

    async def merge_block(self, number: int, base: str) -> MergeBlock | None:
        return None

    async def merge_by(self, number: int, commit: str, method: MergeMethod) -> None:
        try:
            await self._project.merge(number, commit)
        except ForgeRefusal as refusal:
            raise MergeBlocked(MergeBlock(kind="refused", reason=str(refusal))) from None

    async def retarget(self, number: int, base: str) -> None:
        details = await self._project.pull(number)
        if details.base != base:
            raise Refusal(
                "This kind of forge cannot change a pull request's base. "
                f"Change the base of {details.pull.url} to `{base}` on the forge."
            )

    async def hand_over(self, number: int, commit: str) -> None:
        raise MergeBlocked(MergeBlock(kind="refused", reason=NO_QUEUE))

    async def why_dropped(self, number: int) -> str | None:
        details = await self._project.pull(number)
        return None if details.pull.state == "merged" else NO_QUEUE


class _LegacyWebhookReader:
    """A reader of the one form of webhook that the first release took from every forge."""

    def __init__(self, source: str) -> None:
        self._source = source

    def verify_webhook(self, webhook: Webhook, secret: str) -> bool:
        return webhooks.is_signed(webhook.headers, webhook.body, secret)

    def parse_webhook(self, webhook: Webhook) -> ForgeEvent | None:
        return webhooks.read_event(webhook, self._source)


class _LegacyProject:
    """A first-release project, with the two newer methods built from its older ones.

    Such a forge reports only requests for changes, so its other reviews start no repair.
    """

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
            attribution = {"id": review.id, "author": review.author}
            comments = [ReviewComment.model_validate(attribution | dict(line)) for line in lines]
            reviews.append(
                SubmittedReview(
                    id=review.id,
                    author=review.author,
                    text=review.text,
                    requests_changes=True,
                    comments=tuple(comments),
                )
            )
        return reviews
