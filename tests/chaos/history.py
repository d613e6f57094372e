"""Reads from an origin's commits and reflog what landed on a branch, and in which move."""

import re
from typing import NamedTuple


class Landed(NamedTuple):
    """One squashed task."""

    task: str
    files: set[str]
    tree: str  # of the commit that the branch moved to when it gained this task


def landed_on(repo, branch):
    """Returns the tasks that the branch has gained since it was made, oldest first."""
    tips = repo.git("reflog", "--format=%H", branch).split()
    moves = set(tips)
    log = repo.git("log", "--name-only", "--format=%x01%H %T%x02%B%x02", f"{tips[-1]}..{branch}")
    found, tree = [], None
    for entry in log.split("\x01")[1:]:
        ids, message, files = entry.split("\x02")
        commit, own_tree = ids.split()
        if commit in moves:
            tree = own_tree
        for task in re.findall(r"Shiftboss-Task: (\S+)", message):
            found.append(Landed(task, set(files.split()), tree))
    return found[::-1]
