"""Logs in as a GitHub App: gets an installation token for each repo, and renews it in time."""

import asyncio
import logging
import re
import time
from dataclasses import dataclass, field, replace
from urllib.parse import quote

from pydantic import AwareDatetime, BaseModel

from adapters.concurrency import in_thread
from adapters.forges.github_app_key import read_private_key, sign_jwt
from adapters.forges.http import ForgeHttp, TokenRefused
from adapters.forges.payloads import parse_answer
from domain.config import Forge
from domain.config.fields import Secret
from domain.errors import BadInput, ForgeRefusal, ForgeUnavailable

log = logging.getLogger("shiftboss")

_REPO_NAME = re.compile(r"[\w-]+/(?!\.+$)[\w.-]+")


class _App(BaseModel):
    slug: str


class _Installation(BaseModel):
    id: int
    app_slug: str


class _IssuedToken(BaseModel):
    token: Secret
    expires_at: AwareDatetime


@dataclass(frozen=True)
class _Grant:
    """An installation token, with its times in seconds since the epoch."""

    token: str = field(repr=False)
    login: str
    expires_at: float
    renew_at: float


class GitHubApp:
    """One App on one forge, with the tokens that this process holds. They are never stored."""

    def __init__(self, name: str, settings: Forge, http: ForgeHttp) -> None:
        """Takes a client that only the App uses: others hold their lock while awaiting a token."""
        self.settings = settings
        self._name = name
        self._http = http
        self._grants: dict[str, _Grant] = {}  # by the repo's owner/name, in lower case
        self._renewing = asyncio.Lock()

    async def login(self) -> str:
        """Asks GitHub for the App's user name, which tries the id and the key without a repo."""
        try:
            http = await self._as_app()
            return _login_of(parse_answer(_App, await http.get("/app")).slug)
        except TokenRefused as refusal:
            raise self._key_refused(refusal) from None

    async def grant(self, repo: str) -> _Grant:
        """Returns the repo's token, renewed if half its life is over. Callers share a renewal."""
        key = repo.lower()
        if grant := self._fresh(key):
            return grant
        async with self._renewing:
            if grant := self._fresh(key):
                return grant
            grant = await self._renew(repo, key)
            now = time.time()
            unexpired = {name: old for name, old in self._grants.items() if old.expires_at > now}
            self._grants = unexpired | {key: grant}
            return grant

    def discard(self, repo: str, token: str) -> None:
        """Forgets a refused token, unless another caller has replaced it already."""
        grant = self._grants.get(repo.lower())
        if grant and grant.token == token:
            del self._grants[repo.lower()]

    def _fresh(self, key: str) -> _Grant | None:
        grant = self._grants.get(key)
        return grant if grant and time.time() < grant.renew_at else None

    async def _renew(self, repo: str, key: str) -> _Grant:
        """Returns a new token, or the old one if that is still good and GitHub gives no other."""
        try:
            return await self._request_token(repo)
        except ForgeUnavailable as error:
            old = self._grants.get(key)
            if old is None or old.expires_at <= time.time():
                # The plain class, so that the client which waits does not repeat the retries.
                raise ForgeUnavailable(str(error), error.until) from None
            log.warning("The token for %s is not renewed yet. %s", repo, error)
            return replace(old, renew_at=_halfway_to(old.expires_at))

    async def _request_token(self, repo: str) -> _Grant:
        """Asks GitHub for a new token for the repo.

        The installation is looked up each time, because an App that is reinstalled has a new one.
        """
        http = await self._as_app()
        try:
            answer = await http.get(f"/repos/{quote(repo)}/installation")
            installation = parse_answer(_Installation, answer)
            answer = await http.read_by_post(f"/app/installations/{installation.id}/access_tokens")
        except TokenRefused as refusal:
            raise self._key_refused(refusal) from None
        except ForgeRefusal as refusal:
            raise self._no_token(repo, refusal) from None
        issued = parse_answer(_IssuedToken, answer)
        expires_at = issued.expires_at.timestamp()
        login = _login_of(installation.app_slug)
        return _Grant(issued.token, login, expires_at, _halfway_to(expires_at))

    async def _as_app(self) -> ForgeHttp:
        """Returns a client that sends a new JWT. The key is read anew, so it can be replaced."""
        app_id, path = self.settings.app_id, self.settings.private_key_file
        assert app_id is not None
        assert path is not None
        try:
            key = await in_thread(read_private_key, path, f"`forges.{self._name}.private_key_file`")
        except BadInput as error:
            raise ForgeUnavailable(str(error)) from None  # work waits, as for a refused token
        signed = sign_jwt(app_id, key)
        return self._http.with_token(lambda: signed)

    def _key_refused(self, refusal: TokenRefused) -> ForgeUnavailable:
        return ForgeUnavailable(
            f"GitHub refuses the key of the App {self.settings.app_id}: {refusal.said} Check "
            f"`app_id` and `private_key_file` under [forges.{self._name}], and the server's clock."
        )

    def _no_token(self, repo: str, refusal: ForgeRefusal) -> Exception:
        """Explains a refusal. Its status is dropped, or callers would take it for their own."""
        app = f"The GitHub App {self.settings.app_id}"
        if refusal.status == 404:
            return ForgeRefusal(
                f"{app} is not installed on {repo}. Install it there, "
                f"or check the repo's name and `forges.{self._name}.app_id`.",
                0,
            )
        if refusal.status == 403:
            return ForgeUnavailable(
                f"{app} gets no token for {repo}. Is its installation suspended? {refusal}"
            )
        return ForgeRefusal(f"{app} gets no token for {repo}. {refusal}", 0)


@dataclass(frozen=True)
class InstallationToken:
    """The `ExpiringToken` of an App for one repo, which is given as owner/name."""

    app: GitHubApp
    repo: str

    async def current(self) -> str:
        return (await self.app.grant(self.repo)).token

    def discard(self, token: str) -> None:
        self.app.discard(self.repo, token)

    async def login(self) -> str:
        return (await self.app.grant(self.repo)).login

    def for_url(self, url: str) -> "InstallationToken | None":
        forge = self.app.settings
        name = url[len(forge.url) + 1 :].rstrip("/").removesuffix(".git")
        is_repo_on_forge = forge.hosts(url) and _REPO_NAME.fullmatch(name)
        return InstallationToken(self.app, name) if is_repo_on_forge else None


def _login_of(slug: str) -> str:
    return f"{slug}[bot]"


def _halfway_to(moment: float) -> float:
    return (time.time() + moment) / 2
