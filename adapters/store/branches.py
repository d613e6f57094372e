"""Finds tasks by their branches, and keeps two tasks of a repo from sharing one."""

from collections.abc import Sequence

from sqlalchemy import BindParameter, Connection, bindparam, or_, select

from adapters.store import task_rows
from adapters.store.schema import tasks
from domain.config.remotes import same_repo
from domain.errors import Refusal
from domain.forge.model import task_names
from domain.task.model import Task

_BRANCHES: BindParameter[list[str]] = bindparam("branches", expanding=True)
_NAMES: BindParameter[list[str]] = bindparam("names", expanding=True)
# An earlier release left the column empty, but its branches spell out an id or an alias.
_ON_BRANCHES = select(tasks.c.document).where(
    or_(tasks.c.branch.in_(_BRANCHES), tasks.c.id.in_(_NAMES), tasks.c.alias.in_(_NAMES))
)


def tasks_on(connection: Connection, branches: Sequence[str]) -> list[Task]:
    """Returns the tasks, of any repo, that have one of these branches and are not deleted."""
    branches = [branch for branch in branches if branch.isprintable()]
    names = [name for branch in branches for name in task_names(branch) if name.isprintable()]
    documents = connection.scalars(_ON_BRANCHES, {"branches": branches, "names": names})
    found = map(task_rows.parse, documents)
    return [task for task in found if task.branch in branches and not task.deleted]


class BranchHolders:
    """The tasks that hold the branches which some other tasks want, read in one query."""

    def __init__(self, connection: Connection, wanting: Sequence[Task]) -> None:
        names = [name for task in wanting for name in (task.branch, task.spare_branch)]
        self._holders = tasks_on(connection, names)

    def take(self, task: Task) -> Task:
        """Returns the task with a branch of its own.

        If a template's name is taken, the task gets its spare name. A name that the task asked
        for is never changed, so that raises `Refusal`.
        """
        if not task.spec.branch and self._holder(task):
            task = task.but(branch=task.spare_branch)
        if holder := self._holder(task):
            raise Refusal(
                f"Task {holder.alias} has the branch `{task.branch}`. "
                "Retry that task, or choose another `branch`."
            )
        self._holders.append(task)
        return task

    def _holder(self, task: Task) -> Task | None:
        for other in self._holders:
            is_same_name = other.branch == task.branch and other.id != task.id
            if is_same_name and same_repo(other.spec.address, task.spec.address):
                return other
        return None
