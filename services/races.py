"""Starts and steers races, in which several agents work on one prompt."""

from collections.abc import Sequence
from typing import Annotated, Protocol

from pydantic import Field

from adapters.dependencies import HasConfig, HasDataFolder, HasRepos, HasStore
from adapters.git.mirror import create_bare
from adapters.git.runner import GitError
from adapters.store.races import no_such_race
from adapters.store.store import Store
from domain.access.names import Author
from domain.errors import BadInput, Unavailable
from domain.races.race import Race
from domain.task.model import Task
from domain.task.request import NewTask
from domain.values import Name
from services.developer_requests import permitted_request
from services.principals import Principal, author_of, name_of
from services.race_winner import WinnerNeeds, require_unmerged
from services.rights import can_see, refusals_audited, refuse_as_missing, require_owner
from services.task_creation import repeat_key, require_visible_dependencies
from services.task_drafts import draft_task
from services.task_lookup import all_as_seen

_MOST_ENTRIES = 20


class _Needs(HasStore, HasConfig, HasDataFolder, Protocol):
    """What starting a race needs."""


class NewRace(NewTask):
    """A request for a race: a task, and the agents that each get `copies` entries of it."""

    agents: Annotated[tuple[Name, ...], Field(min_length=1)]
    copies: Annotated[int, Field(ge=1, strict=True)] = 1


async def start_race(
    resources: _Needs,
    repos: HasRepos,
    principal: Principal,
    request: NewRace,
    idempotency_key: str | None = None,
) -> Race:
    """Creates a race, with a task for each entry. A repeat with the same key returns the first."""
    author = author_of(principal)
    race = Race(owner=author.name)
    async with refusals_audited(resources.store, principal, "create", "race"):
        request = permitted_request(principal, request, resources.config)
        _check_request(request)
        await require_visible_dependencies(resources.store, principal, request)
        entries = await _draft_entries(resources, request, race.id, author)
    if not request.base_commit:
        entries = await _pin_base(entries, repos)

    # The race delivers its winner, so no entry delivers itself.
    spec = entries[0].spec
    race = race.but(title=spec.title, repo=spec.repo_id)
    race = race.but(deliver=spec.deliver, pull_request=spec.pull_request)
    entries = [
        task.but(spec=task.spec.but(race=race.id, deliver=False, pull_request=False))
        for task in entries
    ]

    key = repeat_key(principal, idempotency_key, request)
    most_open = resources.config.limits.open_tasks
    files = request.attachments or ()
    return await resources.store.races.create(race, entries, request.prompt, most_open, key, files)


async def get_race(store: Store, principal: Principal, race_id: str) -> Race:
    """Returns a race. Raises `NotFound` if it is missing or hidden."""
    race = await store.races.get(race_id)
    if not can_see(principal, race.repo):
        await refuse_as_missing(store, principal, race_id, no_such_race(race_id))
    return race


async def list_races(
    store: Store, principal: Principal, limit: int, before: int | None
) -> tuple[list[Race], int | None]:
    """Returns a page of races, newest first, and the next page's cursor."""
    return await store.races.page(limit, before, lambda race: can_see(principal, race.repo))


async def entries_of(store: Store, principal: Principal, races: Sequence[Race]) -> list[Task]:
    """Returns the tasks of races that the principal can see, without the deleted ones."""
    return await all_as_seen(store, principal, await store.races.entries(races))


async def abort_race(store: Store, principal: Principal, race_id: str) -> Race:
    """Aborts a race that has not ended."""
    race = await get_race(store, principal, race_id)
    async with refusals_audited(store, principal, "abort", race_id):
        require_owner(principal, race.owner, f"Race {race_id}")
        return await store.races.abort(race_id, name_of(principal))


async def pick_winner(
    resources: WinnerNeeds, principal: Principal, race_id: str, entry: str
) -> Race:
    """Makes the entry with that id or alias the race's winner, unless the winner is merged."""
    store = resources.store
    race = await get_race(store, principal, race_id)
    async with refusals_audited(store, principal, "pick", race_id):
        require_owner(principal, race.owner, f"Race {race_id}")
        if race.has_ended and race.winner:
            await require_unmerged(resources, await store.tasks.get(race.winner))
        return await store.races.pick(race_id, entry, name_of(principal))


def _check_request(request: NewRace) -> None:
    if request.id or request.agent:
        raise BadInput(
            "A race takes `agents`, and its entries get ids of their own: "
            "leave out `id` and `agent`."
        )
    if request.stack_on:
        raise BadInput("A race cannot be stacked on a task. Give that task's branch as its `base`.")
    if request.branch:
        raise BadInput("Each entry of a race has a branch of its own: leave out `branch`.")
    if not 2 <= len(request.agents) * request.copies <= _MOST_ENTRIES:
        raise BadInput(
            f"A race has 2 to {_MOST_ENTRIES} entries. Give more than one agent, or `copies`."
        )


async def _draft_entries(
    resources: _Needs, request: NewRace, race_id: str, author: Author
) -> list[Task]:
    """Drafts a task for each copy of each agent. With no repo given, they share one new repo."""
    config = resources.config
    labels = request.labels or ()
    request = request.but(labels=(*labels, f"race:{race_id}"))
    if not (request.repo or config.orchestrator.default_repo):
        new_repo = resources.data.new_repo(race_id)
        await create_bare(new_repo)
        request = request.but(repo=str(new_repo))
    entries = []
    for agent in request.agents:
        for _ in range(request.copies):
            alias = await resources.store.tasks.unused_alias()
            entry = request.but(agent=agent)
            entries.append(draft_task(entry, config, resources.data, alias, author=author))
    return entries


async def _pin_base(entries: list[Task], repos: HasRepos) -> list[Task]:
    """Looks up the base now, so that an entry that waits for a slot starts where the others did."""
    base = entries[0].spec.base
    try:
        refs = await repos.branch(entries[0]).list_origin()
    except GitError as error:
        if error.is_the_network:
            raise Unavailable(str(error)) from None
        raise BadInput(str(error)) from None
    branch, commit = refs.choose_base(base)
    return [
        task.but(spec=task.spec.but(base=branch or base, base_commit=commit)) for task in entries
    ]
