"""Sends a notice to each of the config's apprise URLs."""

import asyncio
from collections.abc import Sequence
from functools import partial

from adapters.concurrency import in_thread
from domain.errors import BadInput

_TRIES = 4


class Notifier:
    """A sender of notices to the services that `orchestrator.notify` lists."""

    def __init__(self, urls: Sequence[str]) -> None:
        try:
            import apprise
        except ImportError:
            raise BadInput(
                "`orchestrator.notify` needs apprise. "
                "In Shiftboss's checkout: uv tool install '.[notify]'"
            ) from None
        self._services = [apprise.Apprise() for _ in urls]
        for number, (service, url) in enumerate(zip(self._services, urls, strict=True), 1):
            if not service.add(url):
                raise BadInput(
                    f"URL {number} of `orchestrator.notify` is not one that apprise knows, "
                    "such as slack://…"
                )

    async def send(self, title: str, body: str) -> bool:
        """Sends the notice to every service, and returns whether all of them took it.

        Only the services that failed are retried.
        """
        body = body.replace("@", "@\N{ZERO WIDTH SPACE}")  # so that the text mentions nobody
        pending = self._services
        for failures in range(_TRIES):
            await asyncio.sleep(2**failures - 1)
            failed = []
            for service in pending:
                if not await in_thread(partial(service.notify, body, title, body_format="text")):
                    failed.append(service)
            if not failed:
                return True
            pending = failed
        return False
