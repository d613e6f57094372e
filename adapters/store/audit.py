"""Writes and reads the audit trail. An entry is written in the transaction of its change."""

import time
from collections.abc import Iterable

from sqlalchemy import Connection, delete, insert, select

from adapters.store.database import Database
from adapters.store.schema import audit
from domain.access.audit import AuditEntry, Outcome, audited_name
from domain.text import plain, redact, shorten, storable

_INSERT = insert(audit)
_LONGEST_TEXT = 1000
_DELETED_AT_ONCE = 1000


def add(
    connection: Connection,
    by: str,
    action: str,
    target: str,
    detail: str | None = None,
    outcome: Outcome = "ok",
) -> None:
    """Records what someone did. What Shiftboss and its agents do by themselves is left out."""
    if actor := audited_name(by):
        detail = detail and _safe_to_store(detail)
        row = _row(actor, action, target) | {"outcome": outcome, "detail": detail}
        connection.execute(_INSERT, row)


def add_creations(connection: Connection, created: Iterable[tuple[str, str]]) -> None:
    """Records each owner as having created the thing with that id."""
    rows = [_row(owner, "create", target) | {"outcome": "ok"} for owner, target in created]
    connection.execute(_INSERT, rows)


def _row(actor: str, action: str, target: str) -> dict[str, object]:
    return {"at": time.time(), "actor": actor, "action": action, "target": _safe_to_store(target)}


def _safe_to_store(text: str) -> str:
    return shorten(plain(redact(storable(text))), _LONGEST_TEXT)


class AuditTrail:
    """The stored audit trail."""

    def __init__(self, database: Database) -> None:
        self._database = database

    async def record(
        self, by: str, action: str, target: str, detail: str | None, outcome: Outcome
    ) -> None:
        """Records something that changes nothing else in the store, such as a refusal."""
        await self._database.write(
            lambda connection: add(connection, by, action, target, detail, outcome)
        )

    async def page(
        self, limit: int, before: int | None, by: str | None, target: str | None
    ) -> tuple[list[AuditEntry], int | None]:
        """Returns a page of entries, newest first, and the next page's cursor."""
        filters = {"actor": by, "target": target}
        query = select(audit).filter_by(**{key: value for key, value in filters.items() if value})
        query = query.where(audit.c.id < (before or 2**62)).order_by(audit.c.id.desc())
        rows = await self._database.read(
            lambda connection: connection.execute(query.limit(limit + 1)).all()
        )
        entries = [
            AuditEntry.model_validate(row._asdict() | {"by": row.actor}) for row in rows[:limit]
        ]
        return entries, rows[limit - 1].id if len(rows) > limit else None

    async def forget(self, before: float) -> None:
        """Deletes the entries from before a Unix time, in batches so that no write is long."""

        def delete_some(connection: Connection) -> int:
            oldest = select(audit.c.id, audit.c.at).order_by(audit.c.id).limit(_DELETED_AT_ONCE)
            old = [row.id for row in connection.execute(oldest) if row.at < before]
            return connection.execute(delete(audit).where(audit.c.id.in_(old))).rowcount

        while await self._database.write(delete_some):
            pass
