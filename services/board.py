"""Reads the board for a principal: its tasks by shelf, their stacks and plans, and its filters."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sqlalchemy import Connection

from adapters.dependencies import HasConfig, HasDataFolder, HasStore
from adapters.store import board
from domain.plans.plan import Plan
from domain.repo_names import RepoNames
from domain.task.attention import Shelf
from domain.task.model import Task
from services.principals import Principal
from services.rights import can_see, visible_repos
from services.task_lookup import all_as_seen


class _Needs(HasConfig, HasDataFolder, HasStore, Protocol): ...


@dataclass(frozen=True)
class BoardQuery:
    """Which tasks to show. `limit` is for each shelf."""

    limit: int
    words: str = ""
    agent: str | None = None
    shelf: Shelf | None = None
    repo: str | None = None  # its name or its address
    owner: str | None = None
    group: str | None = None  # the id of a plan, or of a task in a stack


class BoardPage(NamedTuple):
    """What the board shows."""

    shelves: list[board.ShelfPage]
    stacks: list[list[Task]]  # whole, if any of their tasks is shown
    plans: list[Plan]  # of the tasks that are shown
    waiting_plans: list[Plan]  # that match the query, and need a person
    choices: board.Choices


async def read_board(resources: _Needs, principal: Principal, query: BoardQuery) -> BoardPage:
    """Returns what matches the query, in the repos that the principal can see."""
    store = resources.store
    visible = visible_repos(principal)
    repos = visible
    if query.repo:
        named = RepoNames(resources.config, visible).ids_of(query.repo)
        repos = tuple(repo for repo in named if can_see(principal, repo))
    # The folder of the empty repos that were made for tasks with no repo.
    made_in = f"{resources.data.new_repo('any').parent}/"

    def read(connection: Connection) -> BoardPage:
        among = board.in_group(connection, query.group) if query.group else None
        shelves = board.read(
            connection,
            query.words,
            query.agent,
            query.shelf,
            query.limit,
            repos,
            query.owner,
            among,
        )
        shown = [task for shelf in shelves for task in shelf.tasks]
        plan_ids = {task.spec.plan for task in shown if task.spec.plan}
        plans = board.plans_open_or_among(connection, plan_ids)
        plans = [plan for plan in plans if can_see(principal, plan.repo)]
        stacks = [
            [task for task in stack if can_see(principal, task.spec.repo_id)]
            for stack in board.stacks_with(connection, [task.id for task in shown])
        ]
        return BoardPage(
            shelves=shelves,
            stacks=[stack for stack in stacks if len(stack) > 1],
            plans=[plan for plan in plans if plan.id in plan_ids],
            waiting_plans=[plan for plan in plans if plan.needs and _matches(plan, query, repos)],
            choices=board.choices(connection, visible, made_in),
        )

    page = await store.database.read(read)
    shelves = [
        shelf._replace(tasks=await all_as_seen(store, principal, shelf.tasks))
        for shelf in page.shelves
    ]
    return page._replace(shelves=shelves)


def _matches(plan: Plan, query: BoardQuery, repos: tuple[str, ...] | None) -> bool:
    """Tells whether a waiting plan passes the filters. Its shelf is that of the questions."""
    text = " ".join([plan.label, plan.title, *(plan.request.labels or ())]).casefold()
    return (
        all(word in text for word in query.words.casefold().split())
        and query.shelf in (None, "question")
        and query.agent in (None, plan.request.agent)
        and query.owner in (None, plan.author.name)
        and query.group in (None, plan.id)
        and (repos is None or plan.repo in repos)
    )
