"""Repos, forges and SSH hosts."""

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from domain.config.fields import Environment, HttpUrl, Kind, SandboxChoice, Secret
from domain.task.recipe import Recipe
from domain.values import AnyCase, Filled, Input, Name, OneOrMany, RepoPath

Delivery = Annotated[Literal["none", "branch", "pr"], AnyCase]
_SSH_ADDRESS = re.compile(
    r"(ssh://)?((?P<user>[^\s:/]+)@)?(?P<host>\w[\w.-]*|\[[\w:.%]+\])(:(?P<port>\d{1,5}))?"
)


def _ssh_address(text: str) -> str:
    if not (found := _SSH_ADDRESS.fullmatch(text)) or int(found["port"] or 0) > 65535:
        raise ValueError("must look like user@host:22")
    return text


class Repo(Recipe):
    url: Filled
    copy_files: Annotated[tuple[RepoPath, ...], OneOrMany] = Field((), alias="copy")
    env: Environment = {}
    setup_env: Environment = {}
    cache: Annotated[tuple[RepoPath, ...], OneOrMany] = ()
    tests: Annotated[tuple[Filled, ...], OneOrMany] = ()  # beside those that the conventions find
    deliver: Delivery | None = None
    forge: str | None = None
    review: bool = False  # every pull request
    repair_findings: bool = False
    full_name: Annotated[str, Field(pattern=r"^[\w.-]+/[\w.-]+$")] | None = None

    @property
    def name_on_forge(self) -> str:
        return self.full_name or "/".join(
            re.split(r"[/:]", self.url.rstrip("/").removesuffix(".git"))[-2:]
        )


class Forge(Input):
    kind: Kind
    url: Annotated[HttpUrl, AfterValidator(lambda url: url.rstrip("/"))]
    api_url: HttpUrl | None = None
    token: Secret
    webhook_secret: Filled | None = None
    poll_seconds: Annotated[float, Field(ge=0, le=86400, strict=True)] = 60
    merge_method: Annotated[Literal["merge", "squash", "rebase"], AnyCase] = "merge"

    def hosts(self, url: str) -> bool:
        return url.lower().startswith(f"{self.url.lower()}/")


class Host(Input):
    ssh: Annotated[str, AfterValidator(_ssh_address)]
    max_running: Annotated[int, Field(ge=0, le=5000)] = 4
    capabilities: Annotated[tuple[Name, ...] | None, OneOrMany] = None
    key: Filled | None = None
    known_hosts: Filled | None = None
    python: Filled = "python3"
    folder: Filled = "~/.local/share/shiftboss-host"
    path: Filled | None = None
    sandbox: SandboxChoice | None = None

    @property
    def address(self) -> tuple[str | None, str, int | None]:
        """The user, the host and the port."""
        found = _SSH_ADDRESS.fullmatch(self.ssh)
        assert found is not None
        return (
            found["user"],
            found["host"].strip("[]"),
            int(found["port"]) if found["port"] else None,
        )


def is_path(url: str) -> bool:
    """Git's rule: a colon before the first slash makes it a URL."""
    return re.match(r"[^/]*:", url) is None
