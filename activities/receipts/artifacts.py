"""Checks the artifacts of a receipt from outside. A URL in one is compared with what the forge says, never fetched."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from urllib.parse import unquote, urlsplit

from temporalio import activity

from activities.task.context import heartbeating
from adapters.git.runner import GitError
from adapters.resources import Resources
from domain.errors import ForgeRefusal, ShiftbossError
from domain.task.model import Task
from domain.text import plain, redact, shorten
from domain.workflow_types import VALIDATE, Artifact, Artifacts, Validation


class _Untrue(Exception):
    pass


class ValidationActivities:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    @activity.defn(name=VALIDATE)
    async def validate(self, claimed: Artifacts) -> Validation:
        try:
            async with heartbeating():
                task = await self._resources.store.tasks.get(claimed.task_id)
                return Validation(
                    problems=await _Evidence(self._resources, task).problems(claimed.artifacts)
                )
        except (ShiftbossError, GitError) as error:
            return Validation(unavailable=str(error))


class _Evidence:
    def __init__(self, resources: Resources, task: Task) -> None:
        self.task, self.branch, self.project = (
            task,
            resources.branch(task),
            resources.forges.project_of(task),
        )
        self.tips: list[str] = []
        self.commits: list[str] = []

    async def problems(self, artifacts: Sequence[Artifact]) -> tuple[str, ...]:
        if any(artifact.artifact_type in ("commit", "file") for artifact in artifacts):
            await self._find_tips()
        checks = {
            "pr": self._pr,
            "commit": self._commit,
            "file": self._file,
            "comment": self._comment,
            "url": self._url,
        }
        problems = []
        for artifact in sorted(artifacts, key=lambda artifact: artifact.artifact_type != "commit"):
            try:
                await checks[artifact.artifact_type](artifact)
            except _Untrue as untrue:
                name = shorten(
                    plain(redact(artifact.path or artifact.url or artifact.description or "")), 200
                )
                problems.append(f"The {artifact.artifact_type} artifact `{name}` {untrue}.")
        return tuple(problems)

    async def _find_tips(self) -> None:
        """A member can push to the mirror or to the origin."""
        listing = await self.branch.origin.list()
        published = listing.branches.get(self.task.branch)
        await self.branch.mirror.update(self.branch.origin, listing, [published])
        tips = {
            tip for tip in ((await self.branch.visible()).get(self.task.branch), published) if tip
        }
        contains = self.branch.history.contains
        self.tips = [
            tip for tip in tips if not any([await contains(other, tip) for other in tips - {tip}])
        ]

    async def _pr(self, artifact: Artifact) -> None:
        url = (artifact.url or "").rstrip("/").lower()
        if not self.project:
            raise _Untrue("cannot exist, because the task's repo has no forge")
        number, details = re.search(r"/pulls?/([0-9]{1,18})$", url), None
        with _absent_is_none():
            details = await self.project.pull(int(number[1])) if number else None
        if not (
            number
            and details
            and url in (details.pull.url.lower(), self.project.url.lower() + number[0])
        ):
            raise _Untrue(f"is not a pull request of {self.project.url}")
        if details.branch != self.task.branch:
            raise _Untrue(f"does not come from the task's branch, {self.task.branch}")

    async def _commit(self, artifact: Artifact) -> None:
        texts = (artifact.url, artifact.path, artifact.description)
        named = next(
            (
                found[-1]
                for text in texts
                if (found := re.findall(r"\b[0-9a-fA-F]{7,64}\b", text or ""))
            ),
            None,
        )
        if not named:
            raise _Untrue("names no commit. Put its id in `url` or `path`")
        commit = await self.branch.history.resolve(f"{named}^{{commit}}")
        if not commit or not any(
            [await self.branch.history.contains(tip, commit) for tip in self.tips]
        ):
            raise _Untrue(f"is not on the task's branch, {self.task.branch}. Push it first")
        self.commits.append(commit)

    async def _file(self, artifact: Artifact) -> None:
        path = (artifact.path or "").removeprefix("./")
        if not path.strip("/"):
            raise _Untrue("needs a `path`")
        if not any(
            [
                await self.branch.history.resolve(f"{commit}:{path}")
                for commit in self.commits or self.tips
            ]
        ):
            raise _Untrue(f"is not in {'the commit' if self.commits else 'what was pushed'}")

    async def _comment(self, artifact: Artifact) -> None:
        if not self.project:
            raise _Untrue("cannot exist, because the task's repo has no forge")
        url, comment = unquote(artifact.url or "").lower(), None
        with _absent_is_none():
            if number := re.search(r"#issuecomment-([0-9]{1,18})$", url):
                comment = await self.project.comment(int(number[1]))
        if not (
            comment
            and (url == comment.url.lower() or url.startswith(f"{self.project.url.lower()}/"))
        ):
            raise _Untrue(f"is not a comment in {self.project.url}")

    async def _url(self, artifact: Artifact) -> None:
        with contextlib.suppress(ValueError):
            if (parts := urlsplit(artifact.url or "")).scheme in (
                "http",
                "https",
            ) and parts.hostname:
                return
        raise _Untrue("is not an http or https URL")


@contextlib.contextmanager
def _absent_is_none() -> Iterator[None]:
    try:
        yield
    except ForgeRefusal as refusal:
        if refusal.status not in (0, 404):
            raise
