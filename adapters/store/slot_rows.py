"""Adds and removes a host's slot rows, so that their number matches its capacity.

A task that has given up its slot keeps a row, because its process is still on the host. That row
has a negative number, and does not count against the capacity.
"""

from sqlalchemy import Connection, delete, insert, select, update

from adapters.store.schema import slots

IS_COUNTED = slots.c.number >= 0


def resize(connection: Connection, host: str, count: int) -> None:
    """Sets a host's number of slots. A busy slot beyond that number stays until it is freed."""
    on_host = slots.c.host == host
    connection.execute(delete(slots).where(on_host, slots.c.task_id.is_(None)))
    busy = list(connection.scalars(select(slots.c.number).where(on_host, IS_COUNTED)))
    connection.execute(update(slots).where(on_host).values(capacity=count))
    unused_numbers = sorted(set(range(count)) - set(busy))
    free_count = max(0, count - len(busy))
    for number in unused_numbers[:free_count]:
        connection.execute(insert(slots), {"host": host, "number": number, "capacity": count})


def set_counted(connection: Connection, task_id: str, is_counted: bool) -> None:
    """Gives up a task's slot, or takes one back. A full host then runs over its capacity."""
    row = connection.execute(select(slots).filter_by(task_id=task_id)).one()
    numbers = connection.scalars(select(slots.c.number).filter_by(host=row.host)).all()
    unused_counted = max(-1, *numbers) + 1
    unused_negative = min(0, *numbers) - 1
    number = unused_counted if is_counted else unused_negative
    connection.execute(update(slots).filter_by(task_id=task_id).values(number=number))
    resize(connection, row.host, row.capacity)
