"""What the store keeps of a schedule, and the rules by which a run becomes due."""

import secrets
from datetime import datetime
from typing import Literal

from pydantic import Field

from domain.schedules.cron import Timing
from domain.values import Value


class LastRun(Value):
    """How a schedule's latest run went."""

    at: datetime
    outcome: Literal["started", "skipped", "failed"]
    reason: str | None = None
    task: str | None = None  # the id of the task that it started, or was skipped for
    run: str | None = None  # the same for a pipeline's run


class PendingRun(Value):
    """A run that is due, and has yet to check the base or to start its work."""

    at: datetime
    # An idempotency key, so that a crash does not start the work twice.
    key: str = Field(default_factory=lambda: secrets.token_hex(16))


class ScheduleState(Value):
    """A schedule's row. It outlasts the schedule's table in the config."""

    name: str
    timing: Timing | None = None  # None unless the config has the schedule
    due_at: datetime | None = None  # None while it is paused, or has no timing
    paused: bool = False
    pending: PendingRun | None = None
    triggered_at: datetime | None = None  # when a person last triggered it in Temporal
    last: LastRun | None = None
    last_started: LastRun | None = None

    def timed(self, timing: Timing | None, now: datetime) -> "ScheduleState":
        """Returns the state with the config's timing. A new timing has no run to make up."""
        return self if timing == self.timing else self.but(timing=timing).due_after(now)

    def with_pause(self, paused: bool, now: datetime) -> "ScheduleState":
        """Returns the state, paused or resumed. No run that fell in a pause is made up."""
        return self if paused == self.paused else self.but(paused=paused).due_after(now)

    def due_after(self, moment: datetime) -> "ScheduleState":
        """Returns the state, next due at its first time after `moment`. Earlier times lapse."""
        due_at = self.timing.next_after(moment) if self.timing and not self.paused else None
        return self.but(due_at=due_at)

    def is_due(self, moment: datetime) -> bool:
        return self.due_at is not None and self.due_at <= moment

    def asked(self, now: datetime) -> "ScheduleState":
        """Returns the state with a pending run. There is never more than one."""
        return self.but(pending=self.pending.but(at=now) if self.pending else PendingRun(at=now))

    def finished(self, run: PendingRun, result: LastRun) -> "ScheduleState":
        """Returns the state after a pending run.

        If the run started nothing and was asked for again meanwhile, it stays pending, because the
        base may have moved since it was checked.
        """
        if not self.pending or self.pending.key != run.key:
            return self
        if result.outcome == "started":
            return self.but(pending=None, last=result, last_started=result)
        again = None if self.pending == run else PendingRun(at=self.pending.at)
        return self.but(pending=again, last=result)
