"""Moves the origin's base branch forward. Where that branch is checked out, its files move with it."""

from pathlib import Path

from adapters.git.mirror import Mirror
from adapters.git.origin import Origin, OriginMoved
from adapters.git.runner import Git, GitError, split_paths
from domain.errors import Refusal


async def land(origin: Origin, mirror: Mirror, branch: str, tip: str | None, merged: str) -> None:
    """Raises OriginMoved if the branch is no longer at `tip`."""
    if (await origin.list()).branches.get(branch) != tip:
        raise OriginMoved
    checkout = await _checkout_of(origin, branch)
    if checkout is None:
        return await origin.push(mirror.path, merged, branch)
    git = Git.as_user(checkout)  # their line endings and filters apply to their files
    await git.run(
        "fetch", "--quiet", "--no-tags", "--no-write-fetch-head", "--", str(mirror.path), merged
    )
    options = (
        "--ff-only",
        "--no-autostash",
        "--no-verify-signatures",
        "--no-overwrite-ignore",
        "--no-squash",
    )
    try:
        await git.run("merge", "--quiet", *options, merged)
    except GitError as error:
        if (await origin.list()).branches.get(branch) != tip:
            raise OriginMoved from None
        raise Refusal(
            f"The checkout at {checkout} cannot take the merge, and nothing was changed.\n{error.said}\n"
            "Commit your edits or run `git stash --include-untracked` there, then merge again."
        ) from None


async def _checkout_of(origin: Origin, branch: str) -> Path | None:
    if origin.path is None or not origin.path.is_dir():
        return None
    folder = None
    for line in split_paths(
        await Git.as_user(origin.path).run("worktree", "list", "--porcelain", "-z")
    ):
        if line.startswith("worktree "):
            folder = Path(line.removeprefix("worktree "))
        elif line == f"branch refs/heads/{branch}":
            return folder
    return None
