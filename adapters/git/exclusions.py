"""Keeps tokens, private files, dangling pointers and conflict markers from being published."""

import os
from pathlib import Path

from adapters.concurrency import in_thread
from adapters.git.collect_state import CollectState
from adapters.git.publish_filter import added_markers, changed_blobs, scan_new_objects
from adapters.git.runner import join_paths
from domain.task import attempt_tokens
from domain.text import name_some


async def withhold(work: CollectState, tip: str) -> str:
    """Rewrites the attempt as one commit if its history holds anything of the kind."""
    if tip == work.base.commit:
        return tip
    prefix, private = attempt_tokens.prefix(work.task.alias), work.task.spec.copy_files
    known = [work.base.commit, *(await work.branch.mirror.refs(work.branch.refs.seen())).values()]
    found = await scan_new_objects(work.git, tip, known, prefix, await _private_blobs(work))
    if marked := await added_markers(work.git, work.base.commit, tip, found.with_markers):
        work.objections.append(f"Conflict markers are left in {name_some(marked)}.")
    literal = work.git.given(GIT_LITERAL_PATHSPECS="1")
    exposed = private and await literal.run(
        "rev-list", "--full-history", tip, f"^{work.start}", "--", *private
    )
    if not (
        found.secret or found.lfs_pointers or exposed or (work.must_squash and tip != work.start)
    ):
        return tip

    changed = await changed_blobs(work.git, work.start, tip)
    secrets = [path for path, blob in changed.items() if blob in found.secret or prefix in path]
    pointers = [path for path, blob in changed.items() if blob in found.lfs_pointers]
    if secrets:
        work.warnings.append(
            f"Left out, because they hold the token or a `copy` file: {name_some(secrets)}."
        )
    if pointers:
        work.objections.append(
            f"Git LFS pointers whose content cannot be published: {name_some(pointers)}."
        )
    work.left_out += secrets + pointers
    work.keep("withheld", tip)
    await work.git.run("read-tree", tip)
    if unwanted := [*secrets, *pointers, *private]:
        options = ("--quiet", "--no-refresh", "--pathspec-from-file=-", "--pathspec-file-nul")
        await literal.run("reset", *options, work.start, stdin=join_paths(unwanted))
    tree = await work.git.line("write-tree")
    unchanged = tree == await work.history.resolve(f"{work.start}^{{tree}}")
    return work.start if unchanged else await work.commit(tree, [work.start])


async def _private_blobs(work: CollectState) -> set[str]:
    """The ids that the `copy` files would have, under whatever name."""

    def find() -> list[Path]:
        named = [Path(work.branch.origin.url, name) for name in work.task.spec.copy_files]
        files = (file for path in named for file in (path, *path.rglob("*")) if file.is_file())
        return [file for file in files if file.stat().st_size and "\n" not in str(file)]

    if not work.task.spec.copy_files:
        return set()
    paths = b"".join(os.fsencode(file) + b"\n" for file in await in_thread(find))
    return set(
        (await work.git.line("hash-object", "--no-filters", "--stdin-paths", stdin=paths)).split()
    )
