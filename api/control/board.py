"""What a dashboard needs: the board, word of each change, and how this server is set up."""

import asyncio
import itertools
from collections.abc import AsyncGenerator
from datetime import datetime
from typing import Annotated
from urllib.parse import quote

from fastapi import APIRouter, Query, Response

from adapters.concurrency import pause
from adapters.event_stream import Event
from adapters.store import board, listing
from adapters.store.event_log import EntryAdded, TaskChanged
from api.errors import answering, problem
from api.service import Service, TheService
from api.streams import Streamed
from domain.llm.usage import Usage
from domain.receipts.receipt import Verdict
from domain.receipts.verdicts import MEANINGS, PROOFS
from domain.task.attention import Shelf, note_on
from domain.task.model import State, Task
from domain.text import redact
from domain.values import Name, Value

router = APIRouter(route_class=answering(problem))


class Card(Value):
    id: str
    alias: str
    title: str
    state: State
    verdict: Verdict | None
    merged: bool
    note: str | None
    question: str | None
    agent: str
    files: int
    insertions: int
    deletions: int
    cost_usd: float | None
    created_at: datetime


class ShelfView(Value):
    name: Shelf
    total: int
    tasks: list[Card]


class Board(Value):
    shelves: list[ShelfView]


class ServerView(Value):
    agents: list[str]
    default_agent: str
    repos: list[str]
    default_repo: str | None
    workflows_url: str | None
    verdicts: dict[str, str] = MEANINGS
    proofs: dict[str, str] = PROOFS


@router.get("/board")
async def get_board(
    service: TheService,
    q: Annotated[
        str,
        Query(max_length=200, pattern=r"^[^\x00]*$", description="Words of a title, id or label."),
    ] = "",
    agent: Name | None = None,
    shelf: Shelf | None = None,
    limit: Annotated[int, Query(ge=1, le=500, description="For each shelf.")] = 20,
) -> Board:
    """The shelves that have tasks, the most pressing first."""
    store = service.resources.store
    found = await store.database.read(
        lambda connection: board.read(connection, q, agent, shelf, limit)
    )
    usage = await store.ledger.totals([task.id for one in found for task in one.tasks])
    return Board(
        shelves=[
            ShelfView(name=name, total=total, tasks=[_card(task, usage[task.id]) for task in tasks])
            for name, total, tasks in found
        ]
    )


@router.get(
    "/events", response_class=Response, responses={200: {"content": {"application/x-ndjson": {}}}}
)
async def watch_all(service: TheService) -> Response:
    """JSON lines without end. `{"changed": true}` comes first, and after tasks have changed: read them again."""
    return Streamed(_changes(service), "application/x-ndjson")


@router.get("/server")
async def get_server(service: TheService) -> ServerView:
    config, settings = service.config, service.config.orchestrator
    ui = config.engine.ui or service.resources.data.running_server().get("engine_ui")
    lately = (await service.resources.store.listing.page(listing.Query(50))).tasks
    used = [task.spec.repo for task in lately if not task.spec.repo.endswith(f"/{task.alias}.git")]
    return ServerView(
        agents=[name for name, agent in config.agents.items() if agent.needs_a_clone],
        default_agent=settings.usual_agent,
        repos=[repo for repo in dict.fromkeys([*used, *config.repos]) if repo == redact(repo)],
        default_repo=settings.default_repo and redact(settings.default_repo),
        workflows_url=ui
        and f"{ui.rstrip('/')}/namespaces/{quote(config.engine.namespace)}/workflows",
    )


def _card(task: Task, usage: Usage) -> Card:
    change = task.receipt or task.change
    size = (
        {"files": len(change.files), "insertions": change.insertions, "deletions": change.deletions}
        if change
        else {}
    )
    return Card(
        **dict(task)
        | dict(task.spec)
        | dict.fromkeys(("files", "insertions", "deletions"), 0)
        | size,
        verdict=task.receipt and task.receipt.verdict,
        merged=task.merged_commit is not None,
        note=note_on(task),
        cost_usd=usage.cost_usd,
    )


async def _changes(service: Service) -> AsyncGenerator[bytes]:
    changed = asyncio.Event()

    def nudge(event: Event) -> bool:
        if isinstance(event, TaskChanged | EntryAdded):
            changed.set()
        return False

    async with service.live.subscribe(nudge):
        changed.set()
        for second in itertools.count():
            if service.closing.is_set():
                return
            if await pause(changed, 1):
                yield b'{"changed": true}\n'
                await asyncio.sleep(0.1)
            elif second % 15 == 0:  # so that a proxy keeps the connection
                yield b"{}\n"
