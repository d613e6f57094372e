"""Configures git in the agent's clone, so that a plain `git add`, `commit` and `push` work."""

import json
import os
import shlex
import shutil

from activities.task.api_availability import gateway_url
from activities.task.clones import changed_files
from activities.task.context import SET_UP_FILES_NOTE, StageContext
from adapters.concurrency import in_thread
from adapters.files import clear_path
from adapters.git import snapshot
from adapters.git.clone import configure
from adapters.git.runner import join_paths
from domain.generated_files import BY_PRODUCTS, as_pattern, by_product


async def connect_to_mirror(context: StageContext, token: str) -> None:
    """Makes the mirror the clone's `origin`, with the attempt's token as the password."""
    task = context.task
    url = await gateway_url(context.resources)
    credentials = context.workspace.home / ".git-credentials"
    credentials.write_text(url.replace("://", f"://agent:{token}@", 1) + "\n")
    settings: dict[tuple[str, ...], dict[str, str]] = {
        ("remote", "origin"): {
            "url": f"{url}/git/{task.alias}.git",
            "fetch": "+refs/heads/*:refs/remotes/origin/*",
        },
        ("branch", task.branch): {"remote": "origin", "merge": f"refs/heads/{task.branch}"},
        ("credential",): {"helper": f"store --file={shlex.quote(str(credentials))}"},
        ("user",): {"name": context.identity.name, "email": context.identity.email},
    }
    configure(context.workspace.clone, settings)


async def hide_set_up_files(context: StageContext) -> None:
    """Hides what Shiftboss and the set-up wrote from `git add` and `git commit -a`.

    The collect stage also skips those files, unless the agent changes them.
    """
    clone = context.workspace.clone
    written: list[str] = []
    # With attributes, a file can differ from its commit as soon as it is checked out.
    if context.task.recipe.setup or context.repo.cache or (clone / ".gitattributes").exists():
        git, files = await changed_files(context, context.workspace)
        added = [path for path in files.untracked if not by_product(path, files.folders)]
        written = files.changed + added
        if files.changed and not files.conflicted:
            paths = join_paths(files.changed)
            await git.run("update-index", "--assume-unchanged", "-z", "--stdin", stdin=paths)
            shutil.copy2(git.environment["GIT_INDEX_FILE"], clear_path(clone, ".git/index"))
    fingerprints = {path: snapshot.fingerprint(clone / path) for path in written}
    context.site.remember(SET_UP_FILES_NOTE, json.dumps(fingerprints))
    await in_thread(write_excludes, context, written)


def write_excludes(context: StageContext, written: list[str]) -> None:
    """Makes git ignore the usual by-products, the task's copied files, and the `written` paths."""
    paths = (*context.task.spec.copy_files, *written)
    patterns = [as_pattern(path) for path in paths if "\n" not in path]
    text = "\n".join([*BY_PRODUCTS, *patterns]) + "\n"
    clear_path(context.workspace.clone, ".git/info/exclude").write_bytes(os.fsencode(text))
