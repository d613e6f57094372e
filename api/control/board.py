"""Serves the dashboard's board: the tasks, grouped by what they need from a person."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query

from adapters.concurrency import in_thread
from api.app_state import Service, TheService
from api.control.board_groups import (
    PlanCard,
    RepoChoice,
    StackCard,
    first_doubts,
    show_plan,
    show_repos,
    show_stack,
)
from api.errors import problem, route_class_rendering
from domain.access.names import ADMIN
from domain.llm.usage import Usage
from domain.merging.entry import EntryState
from domain.receipts.receipt import Verdict
from domain.repo_names import RepoNames
from domain.task.attention import Shelf, note_on, verbs_for
from domain.task.model import Task
from domain.task.states import State
from domain.values import Name, Value
from services.board import BoardQuery, read_board
from services.principals import author_of
from services.rights import may_steer, visible_repos

router = APIRouter(route_class=route_class_rendering(problem))

_WITHOUT_NUL = r"^[^\x00]*$"


class Card(Value):
    """A task as the board shows it."""

    id: str
    alias: str
    title: str
    state: State
    verdict: Verdict | None
    merged: bool
    note: str | None
    question: str | None
    agent: str
    owner: str = ADMIN
    files: int
    insertions: int
    deletions: int
    cost_usd: float | None
    created_at: datetime
    repo: str = ""  # its name in the config, or else its address without credentials
    repo_name: str = ""  # a short form of that
    plan: str | None = None
    queue_state: EntryState | None = None  # while it is in a merge queue
    recheck_failed: bool = False
    doubts: list[str] = []  # the first few
    verbs: list[str] = []  # that the caller may apply to it now


class ShelfView(Value):
    """A group of tasks on the board. `tasks` has the newest, and `total` counts them all."""

    name: Shelf
    total: int
    tasks: list[Card]


class Board(Value):
    """The tasks, grouped by what they need from a person."""

    shelves: list[ShelfView]
    stacks: list[StackCard] = []  # of the tasks that are shown
    plans: list[PlanCard] = []  # of the tasks that are shown
    waiting_plans: list[PlanCard] = []  # that need a person
    repos: list[RepoChoice] = []  # to filter by
    owners: list[str] = []  # to filter by


@router.get("/board")
async def get_board(
    service: TheService,
    q: Annotated[
        str,
        Query(max_length=200, pattern=_WITHOUT_NUL, description="Words of a title, id or label."),
    ] = "",
    agent: Name | None = None,
    shelf: Shelf | None = None,
    limit: Annotated[int, Query(ge=1, le=500, description="For each shelf.")] = 20,
    repo: Annotated[
        str | None,
        Query(max_length=4096, pattern=_WITHOUT_NUL, description="Its name or its address."),
    ] = None,
    owner: Name | None = None,
    mine: Annotated[bool, Query(description="Stands for the caller's name as `owner`.")] = False,
    group: Annotated[
        Name | None, Query(description="The id of a plan, or of a task in a stack.")
    ] = None,
) -> Board:
    """Lists the shelves that have tasks, the most pressing first."""
    if mine:
        owner = author_of(service.caller).name
    query = BoardQuery(
        limit, words=q, agent=agent, shelf=shelf, repo=repo, owner=owner, group=group
    )
    page = await read_board(service, service.caller, query)
    task_ids = [task.id for shelved in page.shelves for task in shelved.tasks]
    usage = await service.store.ledger.totals(task_ids)
    names = RepoNames(service.config, visible_repos(service.caller))
    secrets = service.config.secrets

    def show_shelves() -> list[ShelfView]:
        return [
            ShelfView(
                name=name,
                total=total,
                tasks=[_card(service, task, usage[task.id], names) for task in tasks],
            )
            for name, total, tasks in page.shelves
        ]

    return Board(
        shelves=await in_thread(show_shelves),  # finding the verbs of many tasks takes a while
        stacks=[show_stack(stack) for stack in page.stacks],
        plans=[show_plan(plan, names, secrets) for plan in page.plans],
        waiting_plans=[show_plan(plan, names, secrets) for plan in page.waiting_plans],
        repos=show_repos(page.choices.repos, names),
        owners=sorted(page.choices.owners),
    )


def _card(service: Service, task: Task, usage: Usage, names: RepoNames) -> Card:
    change = task.receipt or task.change
    has_forge = bool(service.config.forge_of(service.config.repo_of(task.spec)))
    verbs = verbs_for(task, has_forge, task.updated_at) if may_steer(service.caller, task) else []
    return Card(
        id=task.id,
        alias=task.alias,
        title=task.spec.title,
        state=task.state,
        verdict=task.receipt.verdict if task.receipt else None,
        merged=task.merged_commit is not None,
        note=note_on(task),
        question=task.question,
        agent=task.spec.agent,
        owner=task.spec.owner,
        files=change.file_count if change else 0,
        insertions=change.insertions if change else 0,
        deletions=change.deletions if change else 0,
        cost_usd=task.spec.known_cost(usage.cost_usd),
        created_at=task.created_at,
        repo=names.full(task.spec.repo_id),
        repo_name=names.short(task.spec.repo_id),
        plan=task.spec.plan,
        queue_state=task.open_entry.state if task.open_entry else None,
        recheck_failed=bool(task.recheck_failure),
        doubts=first_doubts(task),
        verbs=verbs,
    )
