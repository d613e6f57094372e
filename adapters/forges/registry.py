"""The kinds of forge, and the configured forges with their HTTP clients."""

from collections.abc import Callable

from adapters.forges.gitea import GiteaProject
from adapters.forges.github import GitHubProject
from adapters.forges.http import ForgeHttp
from adapters.forges.legacy import adapt_legacy, webhook_reader
from adapters.forges.project import Kind, Project, Webhook
from domain.config import Config, Repo
from domain.errors import Unauthorized
from domain.forge.events import ForgeEvent
from domain.task.model import Task

KINDS: dict[str, Kind] = {"gitea": GiteaProject, "forgejo": GiteaProject, "github": GitHubProject}


class Forges:
    """The configured forges. Each has one HTTP client, which all of its projects share."""

    def __init__(self, config: Config, latest: Callable[[], Config]) -> None:
        """Only tokens come from the `latest` config, so that a new token needs no restart."""
        self._config = config
        self._latest = latest
        self._clients: dict[str, ForgeHttp] = {}

    def project(self, forge: str, name: str) -> Project:
        """Returns the repo `name`, given as owner/name, on a configured forge."""
        settings = self._config.forges[forge]
        kind = KINDS[settings.kind]
        if forge not in self._clients:
            self._clients[forge] = ForgeHttp(
                kind.manners(settings), lambda: self._token(forge), self._config.secrets
            )
        return adapt_legacy(kind(self._clients[forge], settings, name))

    def project_of(self, task: Task) -> Project | None:
        """Returns the task's repo on its forge, or None if the repo is on no configured forge."""
        repo = self._config.repo_of(task.spec)
        forge = self._config.forge_of(repo)
        return self.project(forge, repo.name_on_forge) if forge else None

    def git_token(self, repo: Repo) -> str | None:
        """Returns the token for git to send to the repo. A token goes only to its own forge."""
        forge = self._config.forge_of(repo)
        if forge and self._config.forges[forge].hosts(repo.url):
            return self._token(forge)
        return None

    def read_webhook(self, webhook: Webhook) -> tuple[str, ForgeEvent | None]:
        """Returns the name of the forge that signed a webhook, and the event if it is of use.

        Forges can share a secret. The sender is then the forge that hosts the event's repo, or
        failing that the first of them. Raises Unauthorized if no forge's secret fits.
        """
        candidates = []
        for name, forge in self._config.forges.items():
            reader = webhook_reader(KINDS[forge.kind])
            if not forge.webhook_secret or not reader.verify_webhook(webhook, forge.webhook_secret):
                continue
            event = reader.parse_webhook(webhook)
            if event and forge.hosts(event.repo_url):
                return name, event
            candidates.append((name, event))
        if not candidates:
            raise Unauthorized("The signature is missing, or fits no forge's `webhook_secret`.")
        return candidates[0]

    async def aclose(self) -> None:
        for client in self._clients.values():
            await client.aclose()

    def _token(self, forge: str) -> str:
        """Returns the forge's newest token, unless the config now gives the forge another URL."""
        at_start = self._config.forges[forge]
        latest = self._latest().forges.get(forge)
        if latest and latest.url == at_start.url:
            return latest.token
        return at_start.token
