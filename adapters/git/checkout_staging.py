"""Has git write an update's new files in a folder of their own, as it would in the checkout."""

import os
import shutil
from collections.abc import Collection
from pathlib import Path

from adapters.git import checkout_files
from adapters.git.checkout_record import UpdateRecord
from adapters.git.runner import Git, split_paths


async def stage(git: Git, update: UpdateRecord, old: str, paths: Collection[str]) -> list[str]:
    """Writes the changed files, and returns their paths. A sparse checkout leaves some out."""
    staged = update.staging / "files"
    staged.mkdir(parents=True)
    (update.staging / ".gitignore").write_text("*\n")
    _copy_attributes(Path(update.checkout), staged, paths)
    git = await _with_filters_in_checkout(git)
    git = Git(staged, git.environment).given(
        GIT_DIR=update.git_dir, GIT_WORK_TREE=staged, GIT_INDEX_FILE=update.scratch / "staged-index"
    )
    await git.run("read-tree", old)
    await git.run("read-tree", "-m", "-u", old, update.merged)
    checkout_files.sync_tree(update.staging)
    return [path for path in paths if checkout_files.exists(staged, path)]


def _copy_attributes(checkout: Path, staged: Path, paths: Collection[str]) -> None:
    """Copies the `.gitattributes` files that apply to the paths, because some may be untracked."""
    names = {str(folder / ".gitattributes") for path in paths for folder in Path(path).parents}
    for name in names.difference(paths):
        if checkout_files.exists(checkout, name) and (checkout / name).is_file():
            (staged / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(checkout / name, staged / name)


async def _with_filters_in_checkout(git: Git) -> Git:
    """Returns a runner whose filters start in the checkout, where their scripts and keys may be."""
    keys = r"^filter\..*\.(smudge|process)$"
    listing = await git.run("config", "-z", "--get-regexp", keys, ok=(0, 1))
    enter = 'cd "$SHIFTBOSS_CHECKOUT" || exit; GIT_WORK_TREE=$PWD; '
    settings = {}
    for entry in split_paths(listing):
        key, _, command = entry.partition("\n")
        if command:
            settings[key] = enter + command
        else:  # a later config file turns the filter off
            settings.pop(key, None)
    return git.configured(settings).given(SHIFTBOSS_CHECKOUT=os.fspath(git.folder))
