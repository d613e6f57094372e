"""Finds and lists the tasks that a principal can see."""

from collections.abc import Sequence
from dataclasses import replace

from adapters.store import listing, task_rows
from adapters.store.store import Store
from domain.task.model import Task
from services.principals import Principal
from services.rights import can_see, refuse_as_missing, visible_repos

_HIDDEN_DEPENDENCY = "A task that it depends on, in another repo, has not completed."


async def find(store: Store, principal: Principal, name: str) -> Task:
    """Returns the task with that id or alias. Raises `NotFound` if it is missing or hidden."""
    task = await store.tasks.get(name)
    if task.deleted:
        raise task_rows.no_such_task(name)
    if not can_see(principal, task.spec.repo_id):
        await refuse_as_missing(store, principal, task.id, task_rows.no_such_task(name))
    return await as_seen(store, principal, task)


async def find_by_prefix(store: Store, principal: Principal, name: str) -> Task:
    """Returns the task whose id or alias is, or starts with, the name. Raises `NotFound`."""
    repos = visible_repos(principal)
    task = await store.tasks.find(name)
    if not (task and can_see(principal, task.spec.repo_id)):
        task = await store.database.read(
            lambda connection: task_rows.find_by_prefix(connection, name, repos)
        )
    if not task or task.deleted:
        return await find(store, principal, name)  # which raises
    return await as_seen(store, principal, task)


async def list_tasks(store: Store, principal: Principal, query: listing.Query) -> listing.Page:
    """Returns a page of tasks."""
    page = await store.listing.page(replace(query, repos=visible_repos(principal)))
    return replace(page, tasks=await all_as_seen(store, principal, page.tasks))


async def all_as_seen(store: Store, principal: Principal, tasks: Sequence[Task]) -> list[Task]:
    """Returns the tasks for showing, with no trace of their dependencies in hidden repos."""
    return [await as_seen(store, principal, task) for task in tasks]


async def as_seen(store: Store, principal: Principal, task: Task) -> Task:
    """Returns a task for showing, with no trace of its dependencies in hidden repos."""
    if not task.spec.depends_on or visible_repos(principal) is None:
        return task
    needed = [await store.tasks.get(name) for name in task.spec.depends_on]
    shown = tuple(one.id for one in needed if can_see(principal, one.spec.repo_id))
    hidden = set(task.spec.depends_on) - set(shown)
    if task.error and any(f"dependency {name} " in task.error for name in hidden):
        task = task.but(error=_HIDDEN_DEPENDENCY)
    return task.but(spec=task.spec.but(depends_on=shown))
