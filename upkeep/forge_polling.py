"""Asks each forge what has changed, because a webhook is never sent twice and cannot reach a laptop."""

import asyncio
import contextlib
import logging
from collections.abc import Iterator
from datetime import datetime, timedelta

from activities.forge.sync import may_open_its_own, sync_with_forge
from adapters.git.runner import GitError
from adapters.resources import Resources
from domain.errors import Overloaded, ShiftbossError, Unavailable
from domain.task.model import Task
from services.forge_events import belongs_to, handle_issue
from services.runs import review_if_wanted

_OVERLAP = timedelta(minutes=2)  # a change can show in a list later than its time says


class Poller:
    def __init__(self, resources: Resources, forge: str) -> None:
        self._resources, self._forge = resources, forge
        self._since: dict[str, datetime] = {}  # by repo, on the forge's own clock
        self._problems: dict[str, str] = {}

    async def poll(self) -> None:
        config, forges = self._resources.config, self._resources.forges
        while True:
            watched = await self._resources.store.tasks.on_forge()
            ours = [
                task
                for task in watched
                if config.forge_of(config.repo_of(task.spec)) == self._forge
            ]
            repos = [
                *(task.spec.issue.repo for task in ours if task.spec.issue),
                *config.repos_on(self._forge),
            ]
            for repo in {name.lower(): name for name in repos}.values():
                with self._reporting(repo):
                    project = forges.project(self._forge, repo)
                    await self._poll_issues(
                        repo, [task for task in ours if belongs_to(self._resources, task, project)]
                    )
                    await self._poll_pulls(repo)
            for task in (task for task in ours if task.open_pull or may_open_its_own(task)):
                with self._reporting(f"Task {task.id}"):
                    await sync_with_forge(self._resources, task.id)
            await asyncio.sleep(config.forges[self._forge].poll_seconds)

    async def _poll_issues(self, repo: str, tasks: list[Task]) -> None:
        project, since = self._resources.forges.project(self._forge, repo), self._since.get(repo)
        listing = await project.issue_listing(since)
        found = list(listing.issues)
        numbers = {task.spec.issue.number for task in tasks if task.spec.issue}
        is_configured = repo.lower() in map(str.lower, self._resources.config.repos_on(self._forge))
        if (
            since is None
        ):  # those that are missing from the open ones were closed while nobody looked
            for number in numbers - {news.issue.number for news in found}:
                with self._reporting(f"Issue {repo}#{number}", (Unavailable,)):
                    found.append(await project.issue(number))
        for news in sorted(found, key=lambda news: news.issue.number):
            with self._reporting(f"Issue {news.issue.task_id}", (Unavailable, Overloaded)):
                if is_configured or news.issue.number in numbers:
                    await handle_issue(self._resources, self._forge, news)
        if listing.last_change:
            self._since[repo] = listing.last_change - _OVERLAP

    async def _poll_pulls(self, repo: str) -> None:
        config, project = self._resources.config, self._resources.forges.project(self._forge, repo)
        if config.repo(config.repo_at(self._forge, repo)).review:
            for details in await project.open_pulls():
                await review_if_wanted(self._resources, self._forge, project, details)

    @contextlib.contextmanager
    def _reporting(
        self, subject: str, passed_on: tuple[type[Exception], ...] = ()
    ) -> Iterator[None]:
        """One bad issue holds up no other, and each problem is logged once."""
        try:
            yield
        except passed_on:
            raise
        except (ShiftbossError, GitError) as error:
            if self._problems.get(subject) != str(error):
                logging.getLogger("shiftboss").warning("%s: %s", subject, error)
            self._problems[subject] = str(error)
        else:
            self._problems.pop(subject, None)
