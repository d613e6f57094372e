"""The origin: the repo that the user named. Only Shiftboss talks to it, with the user's credentials."""

import base64
import contextlib
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from adapters.files import read_plain, write_whole
from adapters.git.runner import Git, GitError
from domain.config import is_path
from domain.errors import TOKEN_REFUSED, BadInput, ForgeAway, Refusal
from domain.text import name_some, redact


class OriginMoved(Exception):
    """The origin's branch has commits that the push lacks."""


@dataclass(frozen=True)
class RemoteRefs:
    head_branch: str | None
    head_commit: str | None
    branches: dict[str, str]
    tags: dict[str, str]

    @property
    def object_format(self) -> str:
        some = next(iter([*self.branches.values(), self.head_commit or ""]))
        return "sha256" if len(some) == 64 else "sha1"

    @property
    def candidates(self) -> list[str]:
        """The branches that Shiftboss did not make."""
        return sorted(name for name in self.branches if not re.match(r"task/[0-9a-f]{8}-", name))

    def choose_base(self, asked: str | None) -> tuple[str | None, str | None]:
        """The base's branch, if it is one, and its object id. An empty repo has no id."""
        candidates = self.candidates
        if asked and asked != "HEAD":
            branch, tag = asked.removeprefix("refs/heads/"), asked.removeprefix("refs/tags/")
            if branch in self.branches:
                return branch, self.branches[branch]
            if tag in self.tags or re.fullmatch(r"[0-9a-fA-F]{7,64}", asked):
                return None, self.tags.get(tag, asked.lower())
            if not candidates:
                return branch, None
            raise BadInput(
                f"The base `{asked}` is not in the repo. Its branches: {name_some(candidates)}."
            )
        if self.head_commit or not candidates:
            return self.head_branch, self.head_commit
        if len(candidates) == 1:
            return candidates[0], self.branches[candidates[0]]
        raise BadInput(
            f"The repo's HEAD names no branch. Choose a base with --base: {name_some(candidates)}."
        )

    def check_room_for(self, branch: str) -> None:
        for name in self.branches:
            if branch.startswith(f"{name}/") or name.startswith(f"{branch}/"):
                raise BadInput(
                    f"The repo has a branch `{name}`, so git cannot also hold `{branch}`. "
                    f"Rename it (git branch -m {name} NEW), then retry."
                )


@dataclass(frozen=True)
class Origin:
    url: str
    token: str | None = field(default=None, repr=False)  # its forge's

    @property
    def path(self) -> Path | None:
        local = self.url.removeprefix("file://")
        return Path(local) if is_path(local) else None

    def check_exists(self) -> None:
        """As far as that can be seen without the network."""
        path = self.path
        if (
            path is None
            or any(os.path.exists(path / marker) for marker in (".git", "HEAD"))
            or os.path.isfile(path)
        ):
            return
        problem = "is not the top of a git repo" if os.path.exists(path) else "does not exist"
        raise BadInput(
            f"The repo {path} {problem}. Give a repo's path, its URL or its configured name."
        )

    async def list(self) -> RemoteRefs:
        self.check_exists()
        try:
            patterns = ("HEAD", "refs/heads/*", "refs/tags/*")
            lines = await self._git(Path("/")).line(
                "ls-remote", "--symref", "--", self.url, *patterns
            )
        except GitError as error:
            self._check_token(error)
            advice = f"\nCheck that `git ls-remote {redact(self.url)}` works without asking for a password."
            raise GitError(["ls-remote"], (error.said + advice).encode()) from None
        refs: dict[str, str] = {}
        head_branch = None
        for value, name in (line.split("\t", 1) for line in lines.splitlines()):
            if not value.startswith("ref: "):
                refs[name] = value
            elif name == "HEAD":
                head_branch = value.removeprefix("ref: refs/heads/")
        branches, tags = _below(refs, "refs/heads/"), _below(refs, "refs/tags/")
        if "HEAD" not in refs:
            head_branch = self._unborn_branch()
        return RemoteRefs(head_branch, refs.get("HEAD"), branches, tags)

    async def fetch(self, mirror: Path, refspecs: Iterable[str]) -> None:
        options = (
            "--quiet",
            "--no-tags",
            "--no-prune",
            "--keep",
            "--update-shallow",
            "--no-write-fetch-head",
        )
        wanted = os.fsencode("".join(f"{refspec}\n" for refspec in refspecs))
        git = self._git(mirror).given(GIT_DIR=mirror)
        try:
            await git.run("fetch", *options, "--stdin", "--", self.url, stdin=wanted)
        except GitError as error:
            self._check_token(error)
            if self.path and any(self.path.glob(".git/objects/pack/*.promisor")):
                raise BadInput(
                    f"{self.path} is a partial clone, which git cannot clone. Give its URL with --repo."
                ) from None
            raise

    async def push(self, mirror: Path, commit: str, branch: str) -> None:
        """Never forces, so nobody's commits can be lost."""
        await self._push(mirror, commit, branch)

    async def delete(self, mirror: Path, branch: str, tip: str) -> None:
        """Raises OriginMoved unless the branch is still at `tip`."""
        await self._push(mirror, "", branch, f"--force-with-lease=refs/heads/{branch}:{tip}")

    async def _push(self, mirror: Path, commit: str, branch: str, *more: str) -> None:
        options = (
            "--porcelain",
            "--no-verify",
            "--no-follow-tags",
            "--signed=no",
            "--recurse-submodules=no",
        )
        push = ("push", *options, *more, "--", self.url, f"{commit}:refs/heads/{branch}")
        # On this machine the receiving side would read the user's settings too, and run their global hooks.
        sealed = self.path is not None and self.path.stat().st_uid == os.geteuid()
        try:
            await (
                (Git.sealed if sealed else self._git)(mirror)
                .given(GIT_DIR=_without_refs(mirror))
                .run(*push)
            )
        except GitError as error:
            self._check_token(error)
            if b"[rejected]" in error.stdout:
                raise OriginMoved from None
            if re.search(rb"currently checked out|current branch prohibited", error.stdout):
                raise Refusal(
                    f"`{branch}` is checked out in {self.url}. Switch to another branch there."
                ) from None
            if reason := re.search(rb"\[remote rejected\] (.*)", error.stdout):
                said = "\n".join(
                    line for line in error.said.splitlines() if line.startswith("remote:")
                )
                refused = f"The origin refused `{branch}` {reason[1].decode(errors='replace')}."
                raise Refusal(f"{refused}\n{said}".strip()) from None
            raise

    def _git(self, folder: Path) -> Git:
        """The token goes in the environment, where no other user can read it, and is sent to this URL alone."""
        git = Git.as_user(folder)
        if not self.token:
            return git
        secret = base64.b64encode(f"x-access-token:{self.token}".encode()).decode()
        settings = {
            f"http.{self.url}.extraHeader": f"Authorization: Basic {secret}",
            "credential.helper": "",
        }
        for number, (key, value) in enumerate(
            settings.items(), int(git.environment.get("GIT_CONFIG_COUNT") or 0)
        ):
            entry = {f"GIT_CONFIG_KEY_{number}": key, f"GIT_CONFIG_VALUE_{number}": value}
            git = git.given(GIT_CONFIG_COUNT=str(number + 1), **entry)
        return git

    def _check_token(self, error: GitError) -> None:
        if self.token and re.search(
            r"Authentication failed|could not read (Username|Password)|error: 401", error.said
        ):
            raise ForgeAway(TOKEN_REFUSED) from None

    def _unborn_branch(self) -> str:
        heads = (self.path / ".git" / "HEAD", self.path / "HEAD") if self.path else ()
        named = re.match(rb"ref: refs/heads/(.+)", b"".join(map(read_plain, heads)))
        return named[1].decode(errors="replace") if named else "main"


def _without_refs(mirror: Path) -> Path:
    """A view of its objects. A push reads every ref of its own repo, and the mirror has several for each task."""
    if not read_plain((view := mirror / "for-pushing") / "HEAD") or not (view / "objects").exists():
        for folder in (
            view,
            view / "refs",
        ):  # never the mirror's own, which would then pass for a repo
            folder.mkdir(exist_ok=True)
        for name in ("config", "shallow", "objects"):
            with contextlib.suppress(FileExistsError):
                (view / name).symlink_to(f"../{name}")
        write_whole(view / "HEAD", "ref: refs/heads/main\n")
    return view


def _below(refs: dict[str, str], prefix: str) -> dict[str, str]:
    wanted = (name for name in refs if name.startswith(prefix) and not name.endswith("^{}"))
    return {name.removeprefix(prefix): refs[name] for name in wanted}
