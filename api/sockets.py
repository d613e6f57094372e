"""Runs a WebSocket on the event feed. A contract says only what it sends, and what it answers."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator
from typing import Any, ClassVar, Protocol

from fastapi import WebSocket, WebSocketDisconnect

from adapters.concurrency import alongside, first_of
from adapters.event_stream import Event, FellBehind, Subscription
from api.authentication import client_of
from api.errors import Render, status_of
from api.service import Service
from domain.config import ContractName
from domain.errors import ShiftbossError

Frame = dict[str, Any]

_FRAMES_IN_A_ROW = 32  # a send that need not wait lets nothing else run
_TRY_AGAIN = 1013


class Dialect(Protocol):
    contract: ClassVar[ContractName]

    def greeting(self) -> list[Frame]: ...

    def wants(self, event: Event) -> bool: ...

    def frames(self, event: Event) -> AsyncIterator[Frame]: ...

    def answer(self, said: Frame) -> Frame | None:
        """`said` is empty if it was no JSON object."""


async def converse(socket: WebSocket, service: Service, dialect: Dialect, refuse: Render) -> None:
    async with contextlib.AsyncExitStack() as stack:
        try:
            await client_of(dialect.contract)(socket, service)
            subscription = await stack.enter_async_context(service.live.subscribe(dialect.wants))
        except ShiftbossError as error:
            return await socket.send_denial_response(refuse(status_of(error), str(error)))
        with contextlib.suppress(WebSocketDisconnect):
            await socket.accept()
            await _Conversation(socket, dialect, service.config.limits.socket_stall_seconds).hold(
                subscription
            )


class _Conversation:
    def __init__(self, socket: WebSocket, dialect: Dialect, stall_seconds: float) -> None:
        self.socket, self.dialect, self.stall_seconds = socket, dialect, stall_seconds
        self.sent = 0

    async def hold(self, subscription: Subscription) -> None:
        for frame in self.dialect.greeting():
            await self.send(frame)
        try:
            async with (
                alongside(self.tell(subscription)) as telling,
                alongside(self.listen()) as listening,
            ):
                await first_of(telling, listening)
                (listening if listening.done() else telling).result()
        except (FellBehind, TimeoutError, ShiftbossError):
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(
                    self.socket.close(_TRY_AGAIN, "Events were missed. Connect again."), 1
                )

    async def tell(self, subscription: Subscription) -> None:
        while True:
            async for frame in self.dialect.frames(await subscription.next()):
                await self.send(frame)

    async def listen(self) -> None:
        while (message := await self.socket.receive())["type"] == "websocket.receive":
            if answer := self.dialect.answer(
                _read(message.get("text") or message.get("bytes") or "")
            ):
                await self.send(answer)

    async def send(self, frame: Frame) -> None:
        async with asyncio.timeout(self.stall_seconds):
            await self.socket.send_text(json.dumps(frame))
        self.sent += 1
        if self.sent % _FRAMES_IN_A_ROW == 0:
            await asyncio.sleep(0)


def _read(raw: str | bytes) -> Frame:
    try:
        said = {"type": "ping"} if raw == "ping" else json.loads(raw)
    except (ValueError, RecursionError):
        return {}
    return said if isinstance(said, dict) else {}
