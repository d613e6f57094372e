"""The kinds of forge, and the configured forges with their HTTP clients."""

from collections.abc import Callable
from pathlib import Path

from adapters.forges.gitea import GiteaProject
from adapters.forges.github import GitHubProject
from adapters.forges.github_app import GitHubApp, InstallationToken
from adapters.forges.http import ForgeHttp
from adapters.forges.legacy import adapt_legacy, webhook_reader
from adapters.forges.project import Kind, Project, Webhook
from adapters.tokens import Token
from domain.config import Config, Forge, Repo
from domain.errors import Unauthorized
from domain.forge.events import ForgeEvent
from domain.task.model import Task

KINDS: dict[str, Kind] = {"gitea": GiteaProject, "forgejo": GiteaProject, "github": GitHubProject}


class Forges:
    """The configured forges, with an HTTP client for each rate limit.

    All projects share a personal token's limit. An App has one for each owner that installs it.
    """

    def __init__(self, config: Config, latest: Callable[[], Config]) -> None:
        """Only credentials come from the `latest` config, so that new ones need no reload."""
        self._config = config
        self._latest = latest
        self._outdated: Config | None = None  # what `latest` gave at the last reload
        self._secrets = config.secrets  # one list, which every client shares
        self._clients: dict[tuple[str, str], ForgeHttp] = {}
        self._apps: dict[str, GitHubApp] = {}
        self._former_clients: list[ForgeHttp] = []  # a call may still be using one
        self._key_files = set(private_key_files(config))

    def take_up(self, config: Config) -> None:
        """Uses a reloaded config. A forge whose settings have changed gets new clients."""
        for forge, caller in list(self._clients):
            if config.with_removed.forges[forge] != self._settings(forge):
                self._former_clients.append(self._clients.pop((forge, caller)))
                self._apps.pop(forge, None)
        self._config = config
        self._outdated = self._latest()
        self._secrets[:] = config.secrets
        self._key_files.update(private_key_files(config))

    def project(self, forge: str, name: str) -> Project:
        """Returns the repo `name`, given as owner/name, on a configured forge."""
        settings = self._settings(forge)
        kind = KINDS[settings.kind]
        owner = name.partition("/")[0].lower()
        client = self._client(forge, f"installation {owner}" if settings.app_id else "token")
        http = client.with_token(lambda: self._token(forge, name))
        return adapt_legacy(kind(http, settings, name))

    def project_of(self, task: Task) -> Project | None:
        """Returns the task's repo on its forge, or None if the repo is on no configured forge."""
        config = self._config.for_task(task)
        repo = config.repo_of(task.spec)
        forge = config.forge_of(repo)
        return self.project(forge, repo.name_on_forge) if forge else None

    def git_token(self, repo: Repo, task: Task | None = None) -> Token | None:
        """Returns the token for git to send to the repo. A token goes only to its own forge.

        For an App it returns the source of tokens, which `Origin` asks before each git command.
        A `task` that is under way keeps a forge that a reload has removed.
        """
        config = self._config.for_task(task) if task else self._config
        forge = config.forge_of(repo)
        if forge and self._settings(forge).hosts(repo.url):
            return self._token(forge, repo.name_on_forge)
        return None

    def app(self, forge: str) -> GitHubApp | None:
        """Returns the App as which Shiftboss logs in to a forge, or None if it has a token."""
        settings = self._latest_settings(forge)
        if not settings.app_id:
            return None
        if forge not in self._apps or self._apps[forge].settings != settings:
            self._apps[forge] = GitHubApp(forge, settings, self._client(forge, "app"))
        return self._apps[forge]

    @property
    def private_key_files(self) -> list[Path]:
        """The real paths of the Apps' keys, former and present, for sandboxes to hide."""
        return [*sorted(self._key_files), *private_key_files(self._latest())]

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
        for client in (*self._clients.values(), *self._former_clients):
            await client.aclose()

    def _client(self, forge: str, caller: str) -> ForgeHttp:
        """Returns the client for one caller's rate limit. It has no token until `with_token`."""
        if (forge, caller) not in self._clients:
            settings = self._settings(forge)
            manners = KINDS[settings.kind].manners(settings)
            self._clients[forge, caller] = ForgeHttp(manners, lambda: "", self._secrets)
        return self._clients[forge, caller]

    def _token(self, forge: str, repo: str) -> Token:
        if app := self.app(forge):
            return InstallationToken(app, repo)
        token = self._latest_settings(forge).token
        assert token is not None
        return token

    def _settings(self, forge: str) -> Forge:
        return self._config.with_removed.forges[forge]

    def _latest_settings(self, forge: str) -> Forge:
        """Returns the forge's newest settings, unless the config now gives it another URL.

        `latest` tries each edit of the file only once. If an edit named a key file that was put in
        place later, a reload has newer settings than `latest`, and those are used.
        """
        in_use = self._settings(forge)
        config = self._latest()
        latest = None if config is self._outdated else config.forges.get(forge)
        return latest if latest and latest.url == in_use.url else in_use


def private_key_files(config: Config) -> list[Path]:
    """Returns the real paths of the private keys that a config names."""
    paths = (forge.private_key_file for forge in config.forges.values())
    return [Path(path).resolve() for path in paths if path]
