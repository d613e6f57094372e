"""Finds the next queued task that a host or a member may take.

A lane holds the queued tasks that the same hosts may take. Only the first task of each lane is
read, so the cost grows with the number of lanes and not with their length.
"""

from collections.abc import Callable, Iterator

from sqlalchemy import Connection, bindparam, select

from adapters.store.schema import tasks
from domain.fleet import Lane

_FIRST_IN_NEXT_LANE = (
    select(tasks.c.lane, tasks.c.rank, tasks.c.seq, tasks.c.id)
    .where(tasks.c.lane > bindparam("after"))
    .order_by(tasks.c.lane, tasks.c.rank.desc(), tasks.c.seq)
    .limit(1)
)


def next_in_line(connection: Connection, takes: Callable[[Lane], bool]) -> tuple[Lane, str] | None:
    """Returns the lane and id of the first task, by priority and then age, that `takes` accepts."""
    for _, _, lane, task_id in sorted(_heads(connection)):
        if takes(lane):
            return lane, task_id
    return None


def _heads(connection: Connection) -> Iterator[tuple[int, int, Lane, str]]:
    """Yields the first task of each lane, as a tuple that sorts by priority and then age."""
    after = ""
    while head := connection.execute(_FIRST_IN_NEXT_LANE, {"after": after}).first():
        after = head.lane
        yield -head.rank, head.seq, Lane.parse(head.lane), head.id
