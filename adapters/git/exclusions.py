"""Keeps secrets, dangling pointers, junk and conflict markers from the origin."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.git import lfs
from adapters.git.collect_state import CollectState
from adapters.git.filtered_files import FilteredFile, filtered_files
from adapters.git.history import Conflict
from adapters.git.lfs_collect import Conversions, take_lfs_content
from adapters.git.publish_filter import ScanResult, added_markers, changed_blobs, scan_new_objects
from adapters.git.runner import join_paths
from domain.receipts.change_size import size_warning
from domain.task import attempt_tokens
from domain.text import list_some


async def exclude_unpublishable(work: CollectState, tip: str) -> str:
    """Returns a tip that is safe to publish.

    If the attempt's history holds a token, a private file, a file that should be encrypted, a Git
    LFS pointer with no content or too many bytes, the attempt is rewritten as one commit without
    them. Conflict markers only raise an objection.
    """
    if tip == work.base.commit:
        return tip
    token_prefix = attempt_tokens.prefix(work.task.alias)
    known = await work.branch.published_commits()
    private_files = await _private_files(work)
    private_blobs = await _blobs_of(work, private_files)
    found = await scan_new_objects(work.git, tip, known, token_prefix, private_blobs)
    if marked := await added_markers(work.git, work.base.commit, tip, found.with_markers):
        work.objections.append(f"Conflict markers are left in {list_some(marked)}.")

    trusted = [work.start, *await work.branch.trusted_commits()]
    filtered = await filtered_files(work.git, tip, known, found, trusted)
    _warn_of_skipped_filters(work, filtered, found)
    in_the_clear = {file.blob for file in filtered if file.must_be_encrypted}
    conversions = Conversions()
    if lfs.is_installed():
        conversions = await take_lfs_content(work, found, filtered, private_files)

    parent = await _parent_for_squash(work, tip, known, in_the_clear | found.secret)
    touches_private = await _touches_private_paths(work, tip)
    must_squash = work.must_squash and tip != work.start
    is_over_limit = sum(found.sizes.values()) > work.size_limits.refuse_above
    too_large = await _judge_size(work, parent, tip, known, found.sizes)
    must_withhold = found.secret or found.lfs_pointers or in_the_clear or touches_private
    if must_withhold or must_squash or is_over_limit:
        work.keep("withheld", tip)
    elif not conversions.files:
        return tip

    changed = await changed_blobs(work.git, parent, tip)
    secrets = [
        path for path, blob in changed.items() if blob in found.secret or token_prefix in path
    ]
    pointers = [path for path, blob in changed.items() if blob in found.lfs_pointers]
    unencrypted = [path for path, blob in changed.items() if blob in in_the_clear]
    _explain(work, secrets, pointers, unencrypted)
    unwanted = [*secrets, *pointers, *unencrypted, *too_large]
    work.left_out += unwanted
    if entries := conversions.entries(changed):
        tip = await work.history.overlay(tip, entries)
    return await _squash_without(work, parent, tip, [*unwanted, *work.task.spec.copy_files])


def _explain(
    work: CollectState, secrets: list[str], pointers: list[str], unencrypted: list[str]
) -> None:
    """Records why these files are left out."""
    if secrets:
        work.warnings.append(
            f"Left out, because they hold the token or a `copy` file: {list_some(secrets)}."
        )
    if pointers:
        work.objections.append(
            f"Git LFS pointers whose content cannot be published: {list_some(pointers)}."
        )
    if unencrypted:
        work.objections.append(
            "Left out, because .gitattributes says to encrypt them, which Shiftboss cannot do: "
            f"{list_some(unencrypted)}. A person who has the key must make those changes."
        )


def _warn_of_skipped_filters(
    work: CollectState, filtered: Collection[FilteredFile], found: ScanResult
) -> None:
    def goes_out_unfiltered(file: FilteredFile) -> bool:
        if file.filter == "lfs":
            return not lfs.is_installed() and file.blob not in found.lfs_pointers
        return not file.must_be_encrypted

    skipped = {f"{file.path} ({file.filter})" for file in filtered if goes_out_unfiltered(file)}
    if skipped:
        work.warnings.append(
            f"Shiftboss does not run the git filters of these files: {list_some(sorted(skipped))}."
        )


async def _parent_for_squash(
    work: CollectState, tip: str, known: list[str], unwanted_blobs: set[str]
) -> str:
    """Returns the attempt's start, unless the agent dropped it or it has an unwanted blob.

    The start can have one if an earlier attempt pushed, and was never collected.
    """

    async def is_clean(commit: str) -> bool:
        if not unwanted_blobs:
            return True
        options = ("--objects", "--no-object-names")
        unpublished = await work.git.line("rev-list", *options, commit, "--not", *known)
        return unwanted_blobs.isdisjoint(unpublished.split())

    if await work.has_the_start(tip) and await is_clean(work.start):
        return work.start
    published = await work.last_published()
    return published if await is_clean(published) else work.base.commit


async def _judge_size(
    work: CollectState, parent: str, tip: str, known: list[str], sizes: Mapping[str, int]
) -> list[str]:
    """Records what there is to say of the change's size, and returns the files that must go.

    `sizes` has every object that the `known` commits lack, so those of earlier attempts too.
    """
    limits = work.size_limits
    total = sum(sizes.values())
    if total > limits.refuse_above:
        earlier = await work.git.line(
            "rev-list", "--objects", "--no-object-names", parent, "--not", *known
        )
        earlier_bytes = sum(sizes.get(object_id, 0) for object_id in earlier.split())
        new_files = await _file_sizes(work, parent, tip, sizes)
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


async def _squash_without(work: CollectState, parent: str, tip: str, unwanted: list[str]) -> str:
    """Returns one commit on the parent, with all changes but those to these paths.

    If the agent merged a newer base, the commit is a merge of that base too.
    """
    parents = [parent]
    seen = await work.branch.mirror.refs(work.branch.refs.seen())
    if base_tip := seen.get("base"):
        merged = await work.history.common_ancestor(tip, base_tip)
        if merged and not await work.history.contains(parent, merged):
            parents.append(merged)
    await work.git.run("read-tree", tip)
    if unwanted:
        git = work.git.given(GIT_LITERAL_PATHSPECS="1")
        options = ("--quiet", "--no-refresh", "--pathspec-from-file=-", "--pathspec-file-nul")
        source = await _without_the_attempt(work, parents)
        await git.run("reset", *options, source, stdin=join_paths(unwanted))
    tree = await work.git.line("write-tree")
    if parents == [parent] and tree == await work.history.resolve(f"{parent}^{{tree}}"):
        return parent
    return await work.commit(tree, parents)


async def _without_the_attempt(work: CollectState, parents: list[str]) -> str:
    """Returns a commit that has the files as they would be if the agent had only merged."""
    try:
        return await work.history.merge(parents[0], parents[-1], "A trial merge\n")
    except Conflict:
        return parents[-1]


async def _private_files(work: CollectState) -> list[Path]:
    """Returns the `copy` files that have any content."""

    def find() -> list[Path]:
        named = [Path(work.branch.origin.url, name) for name in work.task.spec.copy_files]
        files = (file for path in named for file in (path, *path.rglob("*")) if file.is_file())
        return [file for file in files if file.stat().st_size and "\n" not in str(file)]

    return await in_thread(find) if work.task.spec.copy_files else []


async def _blobs_of(work: CollectState, files: list[Path]) -> set[str]:
    """Returns the blob ids of these files, by which they are found under any name."""
    if not files:
        return set()
    paths = b"".join(os.fsencode(file) + b"\n" for file in files)
    blob_ids = await work.git.line("hash-object", "--no-filters", "--stdin-paths", stdin=paths)
    return set(blob_ids.split())
