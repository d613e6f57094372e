"""Lists, fetches from and pushes to the origin, which is the repo that the user named.

Only Shiftboss talks to the origin, with the user's credentials. Agents never do.
"""

import base64
import contextlib
import os
import re
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from adapters.files import read_regular_file, write_atomically
from adapters.git.origin_packing import pack_if_due
from adapters.git.remote_refs import USUAL_DEFAULTS, RemoteRefs
from adapters.git.runner import Git, GitError
from adapters.tokens import Token
from domain.config import is_path
from domain.errors import TOKEN_REFUSED, BadInput, ForgeUnavailable, Refusal
from domain.text import redact

T = TypeVar("T")

_AUTHENTICATION_FAILED = re.compile(
    r"Authentication failed|could not read (Username|Password)|error: 401"
)
_LFS_AUTHENTICATION_FAILED = re.compile(
    r"Authentication required|Authorization error|Bad credentials|Git credentials for .* not found"
)


class OriginMoved(Exception):
    """A push that failed because the origin's branch is no longer where it was expected."""


@dataclass(frozen=True)
class Origin:
    """The repo that the user named, by its URL or its path."""

    url: str
    token: Token | None = field(default=None, repr=False)  # for the repo's forge

    @property
    def path(self) -> Path | None:
        """The repo's path if it is on this machine, and otherwise None."""
        local = self.url.removeprefix("file://")
        return Path(local) if is_path(local) else None

    @property
    def _own_path(self) -> Path | None:
        """The repo's path if it is on this machine and belongs to this user, and otherwise None."""
        path = self.path
        return path if path and path.stat().st_uid == os.geteuid() else None

    def check_exists(self) -> None:
        """Raises BadInput if a local origin is not a repo. A remote origin is not checked."""
        path = self.path
        if path is None:
            return
        is_repo = any(os.path.exists(path / marker) for marker in (".git", "HEAD"))
        if is_repo or os.path.isfile(path):  # a file may be a bundle
            return
        problem = "is not the top of a git repo" if os.path.exists(path) else "does not exist"
        raise BadInput(
            f"The repo {path} {problem}. Give a repo's path, its URL or its configured name."
        )

    async def list(self) -> RemoteRefs:
        """Returns the origin's current HEAD, branches and tags."""
        self.check_exists()
        try:
            patterns = ["HEAD", "refs/heads/*", "refs/tags/*"]
            if self.path:
                patterns += [f"refs/remotes/origin/{name}" for name in USUAL_DEFAULTS]
            arguments = ("ls-remote", "--symref", "--", self.url, *patterns)
            lines = await self.with_git(Path("/"), lambda git: git.line(*arguments))
        except GitError as error:
            self._raise_if_token_refused(error)
            command = f"git ls-remote {redact(self.url)}"
            advice = f"\nCheck that `{command}` works without asking for a password."
            raise GitError(["ls-remote"], (error.said + advice).encode()) from None
        refs: dict[str, str] = {}
        head_branch = None
        # `splitlines` would also split at characters that a branch's name may have.
        for value, name in (line.split("\t", 1) for line in lines.split("\n") if line):
            if not value.startswith("ref: "):
                refs[name] = value
            elif name == "HEAD":
                head_branch = value.removeprefix("ref: refs/heads/")
        branches = _refs_below(refs, "refs/heads/")
        tags = _refs_below(refs, "refs/tags/")
        if "HEAD" not in refs:
            head_branch = self._unborn_branch()
        upstream = _refs_below(refs, "refs/remotes/origin/") if self.path else {}
        return RemoteRefs(head_branch, refs.get("HEAD"), branches, tags, upstream)

    async def fetch(self, mirror: Path, refspecs: Iterable[str]) -> None:
        """Fetches these refspecs into the mirror."""
        options = (
            "--quiet",
            "--no-tags",
            "--no-prune",
            "--keep",
            "--update-shallow",
            "--no-write-fetch-head",
        )
        wanted = os.fsencode("".join(f"{refspec}\n" for refspec in refspecs))
        fetch = ("fetch", *options, "--stdin", "--", self.url)
        try:
            await self.with_git(
                mirror, lambda git: git.given(GIT_DIR=mirror).run(*fetch, stdin=wanted)
            )
        except GitError as error:
            self._raise_if_token_refused(error)
            if self.path and any(self.path.glob(".git/objects/pack/*.promisor")):
                raise BadInput(
                    f"{self.path} is a partial clone, which git cannot clone. "
                    "Give its URL with --repo."
                ) from None
            raise

    async def push(self, mirror: Path, commit: str, branch: str) -> None:
        """Pushes a commit to a branch. It never forces, so nobody's commits can be lost."""
        await self._push(mirror, commit, branch)
        if own_path := self._own_path:
            await pack_if_due(own_path, mirror)

    async def replace(self, mirror: Path, commit: str, branch: str, tip: str | None) -> None:
        """Moves a branch from `tip` to any commit. With None for `tip`, it creates the branch.

        Raises OriginMoved if the branch is anywhere but at `tip`, even at `commit`.
        """
        lease = f"--force-with-lease=refs/heads/{branch}:{tip or ''}"
        try:
            report = await self._push(mirror, commit, branch, lease)
        except Refusal:
            # A branch that moves during the push is reported as the origin's refusal.
            if (await self.list()).branches.get(branch) != tip:
                raise OriginMoved from None
            raise
        if b"[up to date]" in report and commit != tip:  # git skips the lease in this case
            raise OriginMoved

    async def delete(self, mirror: Path, branch: str, tip: str) -> None:
        """Deletes a branch. Raises OriginMoved unless the branch is still at `tip`."""
        await self._push(mirror, "", branch, f"--force-with-lease=refs/heads/{branch}:{tip}")

    async def _push(self, mirror: Path, commit: str, branch: str, *more: str) -> bytes:
        options = (
            "--porcelain",
            "--no-verify",
            "--no-follow-tags",
            "--signed=no",
            "--recurse-submodules=no",
        )
        push = ("push", *options, *more, "--", self.url, f"{commit}:refs/heads/{branch}")
        # For a local origin, the receiving side would read the user's settings too, and run the
        # user's global hooks.
        sealed = self._own_path is not None

        async def run(git: Git) -> bytes:
            return await git.given(GIT_DIR=_without_refs(mirror)).run(*push)

        try:
            return await (run(Git.sealed(mirror)) if sealed else self.with_git(mirror, run))
        except GitError as error:
            self._raise_if_token_refused(error)
            self._raise_if_rejected(error, branch)
            raise

    def _raise_if_rejected(self, error: GitError, branch: str) -> None:
        """Raises OriginMoved or Refusal if a push failed because it was rejected."""
        if b"[rejected]" in error.stdout:
            raise OriginMoved from None
        if re.search(rb"currently checked out|current branch prohibited", error.stdout):
            raise Refusal(
                f"`{branch}` is checked out in {self.url}. Switch to another branch there."
            ) from None
        if reason := re.search(rb"\[remote rejected\] (.*)", error.stdout):
            summary = f"The origin refused `{branch}` {reason[1].decode(errors='replace')}."
            details = [line for line in error.said.splitlines() if line.startswith("remote:")]
            raise Refusal("\n".join([summary, *details]).strip()) from None

    async def with_git(self, folder: Path, command: Callable[[Git], Awaitable[T]]) -> T:
        """Calls `command` with a git runner that can reach the origin.

        A token that expires is asked for now, however long ago this object was made. If the origin
        refuses it, `command` is called once more with a new one.
        """
        if self.token is None or isinstance(self.token, str):
            return await command(self._git(folder, self.token))
        token = await self.token.current()
        try:
            return await command(self._git(folder, token))
        except GitError as error:
            refusals = (_AUTHENTICATION_FAILED, _LFS_AUTHENTICATION_FAILED)
            if not any(refusal.search(error.said) for refusal in refusals):
                raise
        self.token.discard(token)
        return await command(self._git(folder, await self.token.current()))

    def token_for(self, url: str) -> Token | None:
        """Returns the token for another repo on the origin's forge, if an App can get one."""
        if self.token is None or isinstance(self.token, str):
            return None
        return self.token.for_url(url)

    def _git(self, folder: Path, token: str | None) -> Git:
        """Returns a git runner that has the user's credentials, or the forge's token if any.

        The token goes in the environment, where no other user can read it, and is sent only to this
        URL.
        """
        git = Git.as_user(folder)
        if not token:
            return git
        secret = base64.b64encode(f"x-access-token:{token}".encode()).decode()
        # Git LFS adds `.git` to a URL that lacks it.
        urls = {self.url, self.url.rstrip("/").removesuffix(".git") + ".git"}
        headers = {f"http.{url}.extraHeader": f"Authorization: Basic {secret}" for url in urls}
        return git.configured(headers | {"credential.helper": ""})

    def _raise_if_token_refused(self, error: GitError) -> None:
        if self.token and _AUTHENTICATION_FAILED.search(error.said):
            raise ForgeUnavailable(TOKEN_REFUSED) from None

    def _unborn_branch(self) -> str:
        """Returns the branch that HEAD names in a repo whose HEAD has no commit yet."""
        heads = (self.path / ".git" / "HEAD", self.path / "HEAD") if self.path else ()
        named = re.match(rb"ref: refs/heads/(.+)", b"".join(map(read_regular_file, heads)))
        return named[1].decode(errors="replace") if named else "main"


def _without_refs(mirror: Path) -> Path:
    """Returns a repo that has the mirror's objects and no refs.

    A push reads every ref of its own repo, and the mirror has several refs for each task.
    """
    view = mirror / "for-pushing"
    if read_regular_file(view / "HEAD") and (view / "objects").exists():
        return view
    # Without `parents`: a mirror's folder that was created here would pass for a repo.
    view.mkdir(exist_ok=True)
    (view / "refs").mkdir(exist_ok=True)
    for name in ("config", "shallow", "objects"):
        with contextlib.suppress(FileExistsError):
            (view / name).symlink_to(f"../{name}")
    write_atomically(view / "HEAD", "ref: refs/heads/main\n")
    return view


def _refs_below(refs: dict[str, str], prefix: str) -> dict[str, str]:
    """Returns the refs below a prefix by their short names, without the peeled forms of tags."""
    wanted = (name for name in refs if name.startswith(prefix) and not name.endswith("^{}"))
    return {name.removeprefix(prefix): refs[name] for name in wanted}
