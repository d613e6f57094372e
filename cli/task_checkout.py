"""The `checkout` command, which brings a task's work into the user's checkout."""

from pathlib import Path
from typing import Annotated

import typer

from adapters.terminal import print_json, say, styled
from cli import options
from cli.checkout import Checkout
from cli.client import Client, Json
from cli.remote_server import is_url
from domain.errors import BadInput, Refusal, ShiftbossError


def checkout(
    name: options.TaskId,
    detach: Annotated[
        bool, typer.Option("--detach", help="Go to its commit, and move no branch.")
    ] = False,
    as_json: options.Json = False,
    config: options.Config = None,
    data: options.Data = None,
    url: options.Url = None,
) -> None:
    """Switch this checkout to the task's branch, delivered or not.

    Example: shiftboss checkout 4811
    """
    client = Client(config, data, url)
    task = client.task(name)
    clone = Checkout.around(Path())
    if clone is None:
        raise BadInput(
            f"This folder is not in a git checkout. Go to a clone of {task['repo']} first."
        )

    namespace = _fetch_work(client, clone, task)
    tip = f"{namespace}/{task['branch']}"
    if not clone.has_commit(tip):
        raise _no_work(task)
    if clone.has_commit("HEAD") and not clone.ask("merge-base", "HEAD", tip):
        raise BadInput(
            f"This checkout shares no history with the task. Go to a clone of {task['repo']} first."
        )
    if task["settled"]:
        text = _switch_to_result(clone, task, tip, detach)
    else:
        text = _switch_to_work_so_far(clone, client.task(task["id"]), tip, detach)
    if as_json:
        print_json(task)
    else:
        print(styled(f"{text} `git switch -` goes back.", None))
    if kept := clone.ask("for-each-ref", "--format=%(refname)", f"{namespace}/kept"):
        say(f"Work that was kept aside:\n{kept}")


def _switch_to_result(clone: Checkout, task: Json, tip: str, detach: bool) -> str:
    if clone.ask("rev-parse", tip) == task["base_commit"]:
        say(f"note: Task {task['alias']} has no work on its branch, which is still at its base.")
    if detach:
        clone.do("switch", "--quiet", "--detach", tip)
    else:
        _switch_to_branch(clone, task["branch"], tip)
    return f"Switched to {task['branch']}."


def _switch_to_work_so_far(clone: Checkout, task: Json, tip: str, detach: bool) -> str:
    """Switches to an open task's last push or checkpoint, whichever is further on."""
    commit, source = clone.ask("rev-parse", tip), "its branch"
    checkpoint = f"{_checkpoints(task)}/{task['attempt']}^1"
    is_ahead = clone.ask("merge-base", commit, checkpoint) == commit
    if is_ahead and clone.ask("diff-tree", "--name-only", commit, checkpoint):
        commit, source = clone.ask("rev-parse", checkpoint), "its last checkpoint"
        detach = True  # a checkpoint's commit never becomes a part of the branch
    if commit == task["base_commit"]:
        raise _no_work(task)

    # Git would refuse the delivery of a branch that is checked out in the origin.
    if detach or _may_be_origin(clone, task["repo"]):
        clone.do("switch", "--quiet", "--detach", commit)
        place = f"{commit[:8]}, on no branch"
    else:
        _switch_to_branch(clone, task["branch"], tip)
        place = task["branch"]
    return (
        f"Task {task['alias']} is still {task['state']}. Switched to {place}.\n"
        f"This is its work so far, from {source}, without what the agent has done since."
    )


def _may_be_origin(clone: Checkout, repo: str) -> bool:
    """Tells whether a task's repo, which is a URL, a path or a name, could be this checkout."""
    if not Path(repo).is_absolute():
        return not is_url(repo)
    git_folder = ("rev-parse", "--path-format=absolute", "--git-common-dir")
    return Path(repo).is_dir() and Checkout(Path(repo)).ask(*git_folder) == clone.ask(*git_folder)


def _no_work(task: Json) -> Refusal:
    text = f"Task {task['alias']} is {task['state']}, and has no work to check out"
    if task["settled"] or not task["attempt"]:
        return Refusal(f"{text}: its agent has not started.")
    return Refusal(
        f"{text} yet: its agent has pushed nothing, and no checkpoint has a change. "
        f"To watch it: shiftboss logs -f {task['alias']}"
    )


def _checkpoints(task: Json) -> str:
    return f"refs/shiftboss/checkpoints/{task['alias']}"


def _fetch_work(client: Client, clone: Checkout, task: Json) -> str:
    """Fetches the task's branches from the server, and returns the prefix of their local refs."""
    environment = {}
    if client.key:
        environment["GIT_CONFIG_COUNT"] = "1"
        environment["GIT_CONFIG_KEY_0"] = "http.extraHeader"
        environment["GIT_CONFIG_VALUE_0"] = f"Authorization: Bearer {client.key}"
    if client.is_local:
        environment["no_proxy"] = "*"
    namespace = f"refs/shiftboss/{task['alias']}"
    remote = f"{client.task_url(task['alias'])}/git"
    refspecs = [f"+refs/heads/*:{namespace}/*"]
    if not task["settled"]:
        refspecs.append(f"+refs/checkpoints/*:{_checkpoints(task)}/*")
    try:
        clone.do("fetch", "--quiet", "--no-tags", remote, *refspecs, environment=environment)
    except ShiftbossError as error:
        if "has no branch yet" in str(error):
            raise _no_work(task) from None
        raise
    return namespace


def _switch_to_branch(clone: Checkout, branch: str, tip: str) -> None:
    """Switches to the branch, moving it forward to `tip` if it is behind. No commit is lost."""
    local = clone.ask("rev-parse", "--quiet", "--verify", f"refs/heads/{branch}")
    merge_base = clone.ask("merge-base", local, tip) if local else None
    if not local or merge_base == local:
        clone.do("switch", "--quiet", "--no-track", "--force-create", branch, tip)
    elif merge_base == clone.ask("rev-parse", tip):
        clone.do("switch", "--quiet", branch)  # the user's own commits are on top
    else:
        raise Refusal(
            f"Your `{branch}` and the task's have both moved on. Add --detach to see the task's."
        )
