"""Fast-forwards the origin's base branch, and the files of any checkout of that branch."""

from pathlib import Path

from adapters.git.mirror import Mirror
from adapters.git.origin import Origin, OriginMoved
from adapters.git.runner import Git, GitError, split_paths
from domain.errors import Refusal


async def fast_forward_base(
    origin: Origin, mirror: Mirror, branch: str, tip: str | None, merged: str
) -> None:
    """Moves the origin's branch from `tip` to `merged`.

    Raises OriginMoved if the branch is no longer at `tip`.
    """
    if (await origin.list()).branches.get(branch) != tip:
        raise OriginMoved
    checkout = await _checkout_of(origin, branch)
    if checkout is None:
        return await origin.push(mirror.path, merged, branch)
    # The user's line endings and filters must apply to the user's files.
    git = Git.as_user(checkout)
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
            f"The checkout at {checkout} cannot take the merge, and nothing was changed.\n"
            f"{error.said}\n"
            "Commit your edits or run `git stash --include-untracked` there, then merge again."
        ) from None


async def _checkout_of(origin: Origin, branch: str) -> Path | None:
    """Returns the folder in which a local origin has this branch checked out, if any."""
    if origin.path is None or not origin.path.is_dir():
        return None
    worktrees = await Git.as_user(origin.path).run("worktree", "list", "--porcelain", "-z")
    folder = None
    for line in split_paths(worktrees):
        if line.startswith("worktree "):
            folder = Path(line.removeprefix("worktree "))
        elif line == f"branch refs/heads/{branch}":
            return folder
    return None
