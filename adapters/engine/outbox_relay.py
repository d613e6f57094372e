"""Relays the outbox to the engine, so that every stored change reaches its workflow.

Every process relays, so an entry is sent even if the process that wrote it has died.
"""

import asyncio
import itertools
import logging
from collections import defaultdict
from collections.abc import Callable

from temporalio.service import RPCError, RPCStatusCode

from adapters.concurrency import wait_for_event
from adapters.engine.client import Engine, Start
from adapters.store.outbox import OutboxEntry
from adapters.store.store import Store
from domain.config import Config
from domain.errors import NotFound, Unavailable
from domain.signals import Signal
from domain.workflow_details import LONGEST_MESSAGE, Describer
from domain.workflow_ids import task_id_in, task_workflow_id

log = logging.getLogger("shiftboss")

_POLL_SECONDS = 5  # for postponed entries, and those of a process that died before sending them
_CLAIM_SECONDS = 10
_LONGEST_PAUSE_SECONDS = 300
_MOST_TRIES = 20  # about an hour, for an entry that can never be sent. Any other is kept for ever.


async def relay(store: Store, engine: Engine, config: Callable[[], Config] = Config) -> None:
    """Runs forever, and empties the outbox whenever it has entries and the engine is there."""
    failing = False
    has_mail = False
    while True:
        try:
            if not has_mail:
                await store.outbox.adopt_released_entries()
            await OutboxRelay(store, engine, config()).drain()
        except Unavailable as error:
            if not failing:
                log.warning("%s Tasks are kept, and go on when it is back.", error)
            failing = True
            await asyncio.sleep(1)
        else:
            failing = False
            has_mail = await wait_for_event(store.outbox.mail, _POLL_SECONDS)


def describer(store: Store, config: Config) -> Describer:
    """Returns a describer that hides the config's secrets, and links to the dashboard."""
    return Describer(config.secrets, config.orchestrator.public_url or store.presence.peers.api_url)


class OutboxRelay:
    """Sends the outbox's entries in order, except that a postponed entry is overtaken."""

    def __init__(self, store: Store, engine: Engine, config: Config) -> None:
        self._store = store
        self._engine = engine
        self._config = config

    async def drain(self) -> None:
        """Sends batches until no entry is due. Raises Unavailable if the engine is away."""
        while entries := await self._store.outbox.due():
            by_workflow = defaultdict(list)
            for entry in await self._claim_verbs(entries):
                by_workflow[entry.signal.workflow_id].append(entry)
            sent: list[int] = []
            errors = await asyncio.gather(
                *(self._send_in_order(queue, sent) for queue in by_workflow.values()),
                return_exceptions=True,
            )
            if sent:
                await self._store.outbox.remove(sent)
            failures = [
                ([entry for entry in queue if entry.id not in sent], error)
                for queue, error in zip(by_workflow.values(), errors, strict=True)
                if error
            ]
            if failures:
                await self._handle_failures(failures)

    async def _claim_verbs(self, entries: list[OutboxEntry]) -> list[OutboxEntry]:
        """Returns the entries that this process should send, as it should send them.

        A verb is claimed first, so that no other process shows it in the history a second time. A
        second `wake` does no harm.
        """
        verbs = [entry.id for entry in entries if entry.signal.argument]
        if not verbs:
            return entries
        claimed = await self._store.outbox.claim(verbs, _CLAIM_SECONDS)
        entries = [entry for entry in entries if entry.id in claimed or not entry.signal.argument]
        if (await self._store.presence.current_peers()).workers_are_current:
            return entries
        # A worker of the first release would apply the verb again.
        return [entry._replace(signal=entry.signal.as_wake()) for entry in entries]

    async def _send_in_order(self, queue: list[OutboxEntry], sent: list[int]) -> None:
        """Sends one workflow's entries, and adds the id of each to `sent` when it has gone."""
        texts = describer(self._store, self._config)
        for entry, following in itertools.zip_longest(queue, queue[1:]):
            signal = entry.signal
            # Any signal wakes a workflow, so a `wake` just before another says nothing.
            is_needless = (
                not signal.argument and following and following.signal.starts >= signal.starts
            )
            if not is_needless:
                start = (
                    await self._start_of(signal.workflow_id, texts) if signal.starts else Start()
                )
                await self._engine.send(_masked(signal, texts), start)
            sent.append(entry.id)

    async def _start_of(self, workflow_id: str, texts: Describer) -> Start:
        """Returns what the workflow is given, in case the signal starts it."""
        kind, _, name = workflow_id.partition("/")
        if kind == "pipeline":
            run = await self._store.runs.get(name)
            return Start(texts.summary(run.pipeline), texts.link("runs", name))
        if kind == "race":
            race = await self._store.races.get(name)
            return Start(texts.summary(race.title or "A race"), texts.link("races", name))
        if task_id := task_id_in(workflow_id):
            task = await self._store.tasks.get(task_id)
            is_new = not task.version and workflow_id == task_workflow_id(task_id)
            return Start(texts.summary(task.spec.title), texts.heading(task), task.trace, is_new)
        return Start()

    async def _handle_failures(
        self, failures: list[tuple[list[OutboxEntry], BaseException]]
    ) -> None:
        """Postpones the entries that the engine refused, or raises if it is away altogether."""
        outbox = self._store.outbox
        try:
            await self._engine.check()
        except Unavailable:
            claimed = [entry.id for entries, _ in failures for entry in entries]
            await outbox.postpone(claimed, seconds=0, tries=0)
            raise
        for entries, error in failures:
            first = entries[0]
            ids = [entry.id for entry in entries]
            what = f"The signal `{first.signal.name}` to {first.signal.workflow_id}"
            cause = error.__cause__ or error
            if first.tries + 1 >= _MOST_TRIES and _is_hopeless(cause):
                log.error("%s is given up: %s", what, cause)
                await outbox.remove(ids)
                continue
            log.warning("%s is postponed: %s", what, cause)
            pause = min(2 ** min(first.tries, _MOST_TRIES), _LONGEST_PAUSE_SECONDS)
            await outbox.postpone(ids, pause, first.tries + 1)


def _is_hopeless(cause: BaseException) -> bool:
    """Tells whether the engine calls the signal invalid, or the signal's row is gone."""
    is_invalid = isinstance(cause, RPCError) and cause.status is RPCStatusCode.INVALID_ARGUMENT
    return is_invalid or isinstance(cause, NotFound)


def _masked(signal: Signal, texts: Describer) -> Signal:
    """Returns the signal with only the start of its message, and no secret."""
    if not (signal.argument and signal.argument.message):
        return signal
    message = texts.mask(signal.argument.message, LONGEST_MESSAGE)
    return signal.but(argument=signal.argument.but(message=message))
