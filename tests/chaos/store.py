"""Reads a stack's store directly, for what the API does not show."""

import asyncio
import contextlib

from sqlalchemy import select

from adapters.store import schema
from adapters.store.connect import connect


def model_calls(stack):
    return _rows(stack, select(schema.model_calls))


def slot_holders(stack):
    query = select(schema.slots.c.task_id).where(schema.slots.c.task_id.is_not(None))
    return [name for (name,) in _rows(stack, query)]


def token_holders(stack):
    query = select(schema.tasks.c.id).where(schema.tasks.c.token_hash.is_not(None))
    return [name for (name,) in _rows(stack, query)]


def _rows(stack, query):
    location = getattr(stack, "store", stack.data / "shiftboss.db")  # only a cluster has a URL

    async def read():
        async with contextlib.aclosing(connect(location)) as database:
            return await database.read(lambda connection: connection.execute(query).all())

    return asyncio.run(read())
