"""The configured forges, and which of them has a task's repo."""

from collections.abc import Callable

from adapters.forges.gitea import GiteaProject
from adapters.forges.github import GitHubProject
from adapters.forges.http import Http
from adapters.forges.legacy import adapt_legacy
from adapters.forges.project import Kind, Project
from domain.config import Config, Repo
from domain.task.model import Task

KINDS: dict[str, Kind] = {"gitea": GiteaProject, "forgejo": GiteaProject, "github": GitHubProject}


class Forges:
    def __init__(self, config: Config, latest: Callable[[], Config]) -> None:
        """Only tokens are taken from the `latest` config, so that replacing one needs no restart."""
        self._config, self._latest = config, latest
        self._clients: dict[str, Http] = {}

    def project(self, forge: str, name: str) -> Project:
        settings = self._config.forges[forge]
        if forge not in self._clients:
            manners = KINDS[settings.kind].manners(settings)
            self._clients[forge] = Http(manners, lambda: self._token(forge), self._config.secrets)
        return adapt_legacy(KINDS[settings.kind](self._clients[forge], settings, name))

    def project_of(self, task: Task) -> Project | None:
        repo = self._config.repo_of(task.spec)
        forge = self._config.forge_of(repo)
        return self.project(forge, repo.name_on_forge) if forge else None

    def git_token(self, repo: Repo) -> str | None:
        """A token goes to its own forge, and nowhere else."""
        forge = self._config.forge_of(repo)
        return self._token(forge) if forge and self._config.forges[forge].hosts(repo.url) else None

    async def aclose(self) -> None:
        for client in self._clients.values():
            await client.aclose()

    def _token(self, forge: str) -> str:
        started_with, latest = self._config.forges[forge], self._latest().forges.get(forge)
        return (latest if latest and latest.url == started_with.url else started_with).token
