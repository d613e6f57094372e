"""Sends a notice to each of the config's apprise URLs."""

import asyncio
from collections.abc import Sequence

from adapters.concurrency import in_thread
from domain.errors import BadInput

_TRIES = 4


class Notifier:
    def __init__(self, urls: Sequence[str]) -> None:
        try:
            import apprise
        except ImportError:
            raise BadInput(
                "`orchestrator.notify` needs apprise. In Shiftboss's checkout: uv tool install '.[notify]'"
            ) from None
        self._services = [apprise.Apprise() for _ in urls]
        for number, (service, url) in enumerate(zip(self._services, urls, strict=True), 1):
            if not service.add(url):
                raise BadInput(
                    f"URL {number} of `orchestrator.notify` is not one that apprise knows, such as slack://…"
                )

    async def send(self, title: str, body: str) -> bool:
        """Only those that failed are tried again."""
        body, pending = body.replace("@", "@\N{ZERO WIDTH SPACE}"), self._services
        for tries in range(_TRIES):
            await asyncio.sleep(2**tries - 1)
            sent = [
                await in_thread(lambda one: one.notify(body, title, body_format="text"), one)
                for one in pending
            ]
            if not (
                pending := [one for one, worked in zip(pending, sent, strict=True) if not worked]
            ):
                return True
        return False
