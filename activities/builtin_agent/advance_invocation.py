"""Runs one call of the agent loop for an invocation: loads it, limits its time, and stores it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

from activities.builtin_agent.invocation_turn import InvocationNeeds, InvocationTurn
from activities.heartbeat import heartbeating
from adapters import disk
from adapters.concurrency import alongside, first_of
from adapters.store.store import Store
from domain.agents.invocation import next_call
from domain.errors import ShiftbossError, Unavailable
from domain.text import plain, redact
from domain.workflow_types import NextCall

log = logging.getLogger("shiftboss")

_POLL_SECONDS = 0.5

_Work = Callable[[InvocationTurn], Awaitable[None]]


async def advance(resources: InvocationNeeds, name: str, work: _Work) -> NextCall:
    """Does `work` on the invocation with the id `name`, and returns what is due next."""
    invocations = resources.store.invocations
    async with heartbeating():
        turn = InvocationTurn(resources, *await invocations.with_context(name))
        if turn.invocation.state != "running":
            return NextCall(done=True)
        turn.note(hold=None)
        await _within_limits(turn, work)
        agent = resources.config.with_removed.agents.get(turn.invocation.agent)
        window = agent.window if agent and agent.memory == "window" else None
        await invocations.save(turn.invocation, len(turn.conversation), turn.new, window)

    if turn.invocation.state != "running":
        turn.tell("end")
        return NextCall(done=True)
    if turn.invocation.hold:  # its run starts it again when the hold is over
        return NextCall(done=True)
    call = next_call([*turn.conversation, *turn.new])
    if call is None:
        return NextCall(tool=None)
    return NextCall(tool=call.name if agent and call.name in agent.tools else "tool")


async def _within_limits(turn: InvocationTurn, work: _Work) -> None:
    """Does the work until it ends, times out or is aborted. An error fails the invocation."""
    began = time.monotonic()
    seconds_left = turn.invocation.seconds_left
    try:
        async with (
            alongside(work(turn)) as working,
            alongside(_until_ended(turn.resources.store, turn.invocation.id)) as aborted,
        ):
            await first_of(working, aborted, timeout=max(seconds_left, 0))
            if not working.done():
                # After an abort, the store keeps that ending and ignores this timeout.
                raise TimeoutError
            working.result()
    except TimeoutError:
        reason = "The agent ran out of time (`timeout_seconds`)."
        turn.invocation = turn.invocation.failed(reason, "timeout")
    except Unavailable:
        raise
    except Exception as error:
        disk.raise_if_full(error)
        if not isinstance(error, ShiftbossError):
            log.exception("Invocation %s failed.", turn.invocation.id)
        reason = plain(redact(str(error))) or type(error).__name__
        turn.invocation = turn.invocation.failed(reason)
    turn.note(seconds_left=seconds_left - (time.monotonic() - began))


async def _until_ended(store: Store, invocation_id: str) -> None:
    """Returns once the stored invocation is no longer running, as after an abort."""
    while True:
        await asyncio.sleep(_POLL_SECONDS)
        with contextlib.suppress(Unavailable):
            invocation = await store.invocations.get(invocation_id)
            if invocation.state != "running":
                return
