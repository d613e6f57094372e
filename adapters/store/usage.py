"""The record of model calls."""

import time
from collections.abc import Sequence

from sqlalchemy import bindparam, func, insert, select

from adapters.store.database import Database
from adapters.store.schema import model_calls
from domain.usage import ModelCall, Usage

_INSERT = insert(model_calls)
_TOTALS = (
    select(model_calls.c.task_id, func.sum(model_calls.c.input_tokens), func.sum(model_calls.c.output_tokens))
    .where(model_calls.c.task_id.in_(bindparam("task_ids", expanding=True)))
    .group_by(model_calls.c.task_id)
)


class Ledger:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def record(self, call: ModelCall) -> None:
        row = call.model_dump() | {"at": time.time()}
        await self._database.write(lambda connection: connection.execute(_INSERT, row).close())

    async def totals(self, task_ids: Sequence[str]) -> dict[str, Usage]:
        sums = await self._database.read(lambda connection: connection.execute(_TOTALS, {"task_ids": task_ids}).all())
        used = {task_id: Usage(input_tokens=read, output_tokens=written) for task_id, read, written in sums}
        return {task_id: used.get(task_id, Usage()) for task_id in task_ids}
