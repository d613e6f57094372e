"""A task's place in a merge queue, and the record of a merge."""

from datetime import datetime, timedelta
from typing import Literal

from domain.values import Value

EntryState = Literal["queued", "testing", "repairing", "merged", "ejected"]
# What holds a queued entry up: a red base, its parent, a required check or an outage, or the
# forge's own merge queue.
Holdup = Literal["base", "parent", "forge", "forge queue"]

_SHORTEST_PAUSE = timedelta(seconds=1)
_LONGEST_PAUSE = timedelta(minutes=1)


class QueueEntry(Value):
    """How a task's latest turn in a merge queue stands."""

    base: str  # the branch that it lands on
    joined_at: datetime
    state: EntryState = "queued"
    ended_at: datetime | None = None
    reason: str | None = None  # why it waits, is being repaired, or was ejected
    waits_for: Holdup | None = None
    red_base: str | None = None  # the commit on which its checks are known to fail
    accepted: tuple[str, ...] = ()  # the concerns that it had when a person queued it
    # The forge wants it to have the base's latest commit, so nothing else may land meanwhile.
    goes_alone: bool = False
    broke_checks_of: tuple[str, ...] = ()  # landed tasks, whose checks it must pass too
    rounds: int = 0  # of repair
    most_rounds: int = 0
    repaired_for: str | None = None  # the reason for the last of those rounds
    first_summary: str | None = None  # what its agent claimed before any of them

    @property
    def is_open(self) -> bool:
        return self.ended_at is None

    @property
    def needs_person(self) -> bool:
        """Whether the entry cannot go on until someone mends its base or its parent."""
        return self.waits_for in ("base", "parent")

    def pause(self, now: datetime) -> timedelta:
        """Returns how long to wait before asking the origin or the forge again.

        The pause grows with the time that the entry has been queued.
        """
        return min(max((now - self.joined_at) / 4, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    @property
    def has_rounds_left(self) -> bool:
        return self.rounds < self.most_rounds


class Landing(Value):
    """The tested commit to which the base is about to move, in order to land a task.

    It is stored before the base moves, so that a retry after a crash can tell how far that got.
    """

    onto: str  # the tested commit without the task's work
    commit: str  # and with it
    place: int = 0  # in its batch


class PastMerge(Value):
    """A merge of a task that has been retried since."""

    commit: str  # on the base
    into: str | None
    of: str  # the task's commit that was merged
    attempt: int
