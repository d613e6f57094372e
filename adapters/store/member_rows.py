"""Reads and writes the row of a fleet member, and the rows of its slots.

A member has no free slots in the store. Each of its slots exists only while a task is in it.
"""

from sqlalchemy import Connection, delete, insert, select, update

from adapters.store.schema import members, slots
from adapters.store.slot_rows import IS_COUNTED
from domain.errors import NotFound
from domain.fleet import Member, member_host


def find(connection: Connection, name: str) -> Member | None:
    """Returns the member with this id, or None."""
    document = connection.scalar(select(members.c.document).filter_by(id=name))
    return Member.model_validate_json(document) if document else None


def load(connection: Connection, name: str) -> Member:
    """Returns the member with this id, or raises NotFound."""
    if member := find(connection, name):
        return member
    raise NotFound(f"There is no agent `{name}`. Register it first.")


def load_all(connection: Connection) -> list[Member]:
    """Returns every member, in the order of their ids."""
    documents = connection.scalars(select(members.c.document).order_by(members.c.id))
    return [Member.model_validate_json(document) for document in documents]


def register(connection: Connection, member: Member, token_hash: str) -> None:
    """Adds or replaces a member. A known member keeps the time of its first registration."""
    if known := find(connection, member.id):
        # The known member is changed, so that it keeps any fields of a newer release.
        changes = dict(member) | {"registered_at": known.registered_at}
        member = known.but(**changes)
    row = {"id": member.id, "token_hash": token_hash, "document": member.model_dump_json()}
    connection.execute(delete(members).filter_by(id=member.id))
    connection.execute(insert(members), row)


def save(connection: Connection, member: Member) -> Member:
    """Saves a changed member, and returns it."""
    connection.execute(
        update(members).filter_by(id=member.id).values(document=member.model_dump_json())
    )
    return member


def slots_in_use(connection: Connection, name: str) -> list[int]:
    """Returns the numbers of the slots that count against a member's `max_concurrency`."""
    query = select(slots.c.number).where(slots.c.host == member_host(name), IS_COUNTED)
    return list(connection.scalars(query))


def add_slot(connection: Connection, name: str, task_id: str) -> None:
    """Creates the slot for a task that a member has claimed."""
    number = max(slots_in_use(connection, name), default=-1) + 1
    slot = {"host": member_host(name), "number": number, "task_id": task_id, "capacity": 0}
    connection.execute(insert(slots), slot)
