"""Refuses requests past `limits.requests_per_minute`."""

import time

from adapters.store.rate_limit import count_request
from api.queue.errors import RateLimited
from api.service import TheService


async def limit_rate(service: TheService) -> None:
    limit = service.config.limits.requests_per_minute
    if limit is None:
        return
    database = service.resources.store.database
    seconds = await database.write(lambda link: count_request(link, "queue", limit, time.time()))
    if seconds:
        raise RateLimited(limit, seconds)
