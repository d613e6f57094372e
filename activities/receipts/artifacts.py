"""Checks that the artifacts which a fleet member claims really exist.

An artifact's URL is compared with what the forge says. The URL is never fetched.
"""

import contextlib
import re
from collections.abc import Sequence
from typing import Protocol
from urllib.parse import unquote, urlsplit

from temporalio import activity

from activities.heartbeat import heartbeating
from adapters.dependencies import HasForges, HasRepos, HasStore
from adapters.forges.project import Project
from adapters.forges.refusals import ignoring_refusal
from adapters.git.branch import Branch
from adapters.git.runner import GitError
from domain.errors import ShiftbossError
from domain.text import plain, redact, shorten
from domain.workflow_names import VALIDATE
from domain.workflow_types import Artifact, Artifacts, Validation

_PULL_URL_END = re.compile(r"/pulls?/([0-9]{1,18})$")
_COMMENT_URL_END = re.compile(r"#issuecomment-([0-9]{1,18})$")
_COMMIT_ID = re.compile(r"\b[0-9a-fA-F]{7,64}\b")
_NOT_FOUND = (0, 404)  # a refusal has the status 0 if the answer could not be parsed


class _Needs(HasForges, HasRepos, HasStore, Protocol):
    pass


class _InvalidArtifact(Exception):
    """A false claim. The message ends the sentence "The artifact ..."."""


class ValidationActivities:
    """The activity of the Validation workflow."""

    def __init__(self, resources: _Needs) -> None:
        self._resources = resources

    @activity.defn(name=VALIDATE)
    async def validate(self, claimed: Artifacts) -> Validation:
        """Returns what is wrong with the artifacts, or why they could not be checked."""
        try:
            async with heartbeating():
                task = await self._resources.store.tasks.get(claimed.task_id)
                branch = self._resources.branch(task)
                project = self._resources.forges.project_of(task)
                checker = _ArtifactChecker(task.branch, branch, project)
                return Validation(problems=await checker.problems(claimed.artifacts))
        except (ShiftbossError, GitError) as error:
            return Validation(unavailable=str(error))


class _ArtifactChecker:
    """The checks of one receipt's artifacts against the task's branch and forge."""

    def __init__(self, branch_name: str, branch: Branch, project: Project | None) -> None:
        self._branch_name = branch_name
        self._branch = branch
        self._project = project
        self._tips: list[str] = []
        self._valid_commits: list[str] = []

    async def problems(self, artifacts: Sequence[Artifact]) -> tuple[str, ...]:
        """Returns a sentence for each artifact that is not what it claims to be."""
        if any(artifact.artifact_type in ("commit", "file") for artifact in artifacts):
            self._tips = await self._newest_tips()
        checks = {
            "pr": self._check_pull_request,
            "commit": self._check_commit,
            "file": self._check_file,
            "comment": self._check_comment,
            "url": self._check_url,
        }
        problems = []
        # Commits come first, because files are looked for in the claimed commits.
        for artifact in sorted(artifacts, key=lambda artifact: artifact.artifact_type != "commit"):
            try:
                await checks[artifact.artifact_type](artifact)
            except _InvalidArtifact as problem:
                label = artifact.path or artifact.url or artifact.description or ""
                name = shorten(plain(redact(label)), 200)
                problems.append(f"The {artifact.artifact_type} artifact `{name}` {problem}.")
        return tuple(problems)

    async def _newest_tips(self) -> list[str]:
        """Returns the branch's tips in the mirror and on the origin: a member can push to either.

        A tip that the other tip contains is left out.
        """
        branch = self._branch
        remote_refs = await branch.origin.list()
        origin_tip = remote_refs.branches.get(self._branch_name)
        await branch.mirror.update(branch.origin, remote_refs, [origin_tip])
        mirror_tip = (await branch.visible()).get(self._branch_name)
        tips = {tip for tip in (mirror_tip, origin_tip) if tip}
        return [tip for tip in tips if not await self._any_contains(list(tips - {tip}), tip)]

    async def _any_contains(self, tips: list[str], commit: str) -> bool:
        return any([await self._branch.history.contains(tip, commit) for tip in tips])

    def _require_project(self) -> Project:
        if not self._project:
            raise _InvalidArtifact("cannot exist, because the task's repo has no forge")
        return self._project

    async def _check_pull_request(self, artifact: Artifact) -> None:
        project = self._require_project()
        url = (artifact.url or "").rstrip("/").lower()
        details = None
        true_urls = []
        if ending := _PULL_URL_END.search(url):
            with ignoring_refusal(*_NOT_FOUND):
                details = await project.pull(int(ending[1]))
                true_urls = [details.pull.url.lower(), project.url.lower() + ending[0]]
        if not details or url not in true_urls:
            raise _InvalidArtifact(f"is not a pull request of {project.url}")
        if details.branch != self._branch_name:
            raise _InvalidArtifact(f"does not come from the task's branch, {self._branch_name}")

    async def _check_commit(self, artifact: Artifact) -> None:
        commit_id = _commit_id_in(artifact)
        if not commit_id:
            raise _InvalidArtifact("names no commit. Put its id in `url` or `path`")
        commit = await self._branch.history.resolve(f"{commit_id}^{{commit}}")
        if not commit or not await self._any_contains(self._tips, commit):
            raise _InvalidArtifact(
                f"is not on the task's branch, {self._branch_name}. Push it first"
            )
        self._valid_commits.append(commit)

    async def _check_file(self, artifact: Artifact) -> None:
        path = (artifact.path or "").removeprefix("./")
        if not path.strip("/"):
            raise _InvalidArtifact("needs a `path`")
        commits = self._valid_commits or self._tips
        blobs = [await self._branch.history.resolve(f"{commit}:{path}") for commit in commits]
        if not any(blobs):
            place = "the commit" if self._valid_commits else "what was pushed"
            raise _InvalidArtifact(f"is not in {place}")

    async def _check_comment(self, artifact: Artifact) -> None:
        project = self._require_project()
        url = unquote(artifact.url or "").lower()
        comment = None
        if ending := _COMMENT_URL_END.search(url):
            with ignoring_refusal(*_NOT_FOUND):
                comment = await project.comment(int(ending[1]))
        is_in_project = url.startswith(f"{project.url.lower()}/")
        if not comment or not (is_in_project or url == comment.url.lower()):
            raise _InvalidArtifact(f"is not a comment in {project.url}")

    async def _check_url(self, artifact: Artifact) -> None:
        with contextlib.suppress(ValueError):
            parts = urlsplit(artifact.url or "")
            if parts.scheme in ("http", "https") and parts.hostname:
                return
        raise _InvalidArtifact("is not an http or https URL")


def _commit_id_in(artifact: Artifact) -> str | None:
    """Returns the last commit id in the first of the artifact's fields that has any."""
    for text in (artifact.url, artifact.path, artifact.description):
        commit_ids: list[str] = _COMMIT_ID.findall(text or "")
        if commit_ids:
            return commit_ids[-1]
    return None
