"""Keeps tokens, private files, dangling pointers, junk and conflict markers from the origin."""

import os
from collections.abc import Mapping
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.git.collect_state import CollectState
from adapters.git.publish_filter import added_markers, changed_blobs, scan_new_objects
from adapters.git.runner import join_paths
from domain.receipts.change_size import size_warning
from domain.task import attempt_tokens
from domain.text import list_some


async def exclude_unpublishable(work: CollectState, tip: str) -> str:
    """Returns a tip that is safe to publish.

    If the attempt's history holds a token, a private file, a Git LFS pointer or too many bytes, the
    attempt is rewritten as one commit without them. Conflict markers only raise an objection.
    """
    if tip == work.base.commit:
        return tip
    token_prefix = attempt_tokens.prefix(work.task.alias)
    seen = await work.branch.mirror.refs(work.branch.refs.seen())
    known = [work.base.commit, *seen.values()]
    private_blobs = await _private_blobs(work)
    found = await scan_new_objects(work.git, tip, known, token_prefix, private_blobs)
    if marked := await added_markers(work.git, work.base.commit, tip, found.with_markers):
        work.objections.append(f"Conflict markers are left in {list_some(marked)}.")
    touches_private = await _touches_private_paths(work, tip)
    must_squash = work.must_squash and tip != work.start
    is_over_limit = sum(found.sizes.values()) > work.size_limits.refuse_above
    too_large = await _judge_size(work, tip, known, found.sizes)
    must_squash = must_squash or is_over_limit
    if not (found.secret or found.lfs_pointers or touches_private or must_squash):
        return tip

    changed = await changed_blobs(work.git, work.start, tip)
    secrets = [
        path for path, blob in changed.items() if blob in found.secret or token_prefix in path
    ]
    pointers = [path for path, blob in changed.items() if blob in found.lfs_pointers]
    if secrets:
        work.warnings.append(
            f"Left out, because they hold the token or a `copy` file: {list_some(secrets)}."
        )
    if pointers:
        work.objections.append(
            f"Git LFS pointers whose content cannot be published: {list_some(pointers)}."
        )
    unwanted = [*secrets, *pointers, *too_large]
    work.left_out += unwanted
    work.keep("withheld", tip)
    return await _squash_without(work, tip, [*unwanted, *work.task.spec.copy_files])


async def _judge_size(
    work: CollectState, tip: str, known: list[str], sizes: Mapping[str, int]
) -> list[str]:
    """Records what there is to say of the change's size, and returns the files that must go.

    `sizes` has every object that the `known` commits lack, so those of earlier attempts too.
    """
    limits = work.size_limits
    total = sum(sizes.values())
    if total > limits.refuse_above:
        earlier = await work.git.line(
            "rev-list", "--objects", "--no-object-names", work.start, "--not", *known
        )
        earlier_bytes = sum(sizes.get(object_id, 0) for object_id in earlier.split())
        new_files = await _file_sizes(work, work.start, tip, sizes)
        if too_large := limits.files_to_leave_out(new_files, earlier_bytes):
            work.objections.append(limits.objection(too_large, new_files))
            return too_large
        work.warnings.append(
            "The attempt's commits were made into one, because the change's history is over "
            "`limits.change_bytes`."
        )
        total = earlier_bytes + sum(new_files.values())
    if total > limits.warn_above:
        file_sizes = await _file_sizes(work, work.base.commit, tip, sizes)
        work.warnings.append(size_warning(total, file_sizes))
    return []


async def _file_sizes(
    work: CollectState, old: str, new: str, sizes: Mapping[str, int]
) -> dict[str, int]:
    """Returns the size of each file that has new content."""
    changed = await changed_blobs(work.git, old, new)
    return {path: sizes[blob] for path, blob in changed.items() if blob in sizes}


async def _touches_private_paths(work: CollectState, tip: str) -> bool:
    """Returns whether any commit of the attempt changes one of the `copy` files."""
    private = work.task.spec.copy_files
    if not private:
        return False
    git = work.git.given(GIT_LITERAL_PATHSPECS="1")
    commits = await git.run("rev-list", "--full-history", tip, f"^{work.start}", "--", *private)
    return bool(commits)


async def _squash_without(work: CollectState, tip: str, unwanted: list[str]) -> str:
    """Returns one commit on the attempt's start, with all changes but those to these paths."""
    await work.git.run("read-tree", tip)
    if unwanted:
        git = work.git.given(GIT_LITERAL_PATHSPECS="1")
        options = ("--quiet", "--no-refresh", "--pathspec-from-file=-", "--pathspec-file-nul")
        await git.run("reset", *options, work.start, stdin=join_paths(unwanted))
    tree = await work.git.line("write-tree")
    if tree == await work.history.resolve(f"{work.start}^{{tree}}"):
        return work.start
    return await work.commit(tree, [work.start])


async def _private_blobs(work: CollectState) -> set[str]:
    """Returns the blob ids of the `copy` files, by which they are found under any name."""

    def find() -> list[Path]:
        named = [Path(work.branch.origin.url, name) for name in work.task.spec.copy_files]
        files = (file for path in named for file in (path, *path.rglob("*")) if file.is_file())
        return [file for file in files if file.stat().st_size and "\n" not in str(file)]

    if not work.task.spec.copy_files:
        return set()
    paths = b"".join(os.fsencode(file) + b"\n" for file in await in_thread(find))
    blob_ids = await work.git.line("hash-object", "--no-filters", "--stdin-paths", stdin=paths)
    return set(blob_ids.split())
