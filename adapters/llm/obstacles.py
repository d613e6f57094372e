"""Turns a provider's limit into what it means for a task: how long to wait, and why."""

from datetime import UTC, datetime, timedelta

from adapters.llm.provider_errors import ModelError
from domain.task.model import SPEND_CAP, Failure, Hold, Obstacle, Task
from domain.text import plain, shorten

_WORTH_PARKING_SECONDS = 60  # an agent may sit out a shorter rate limit by itself
_MOST_WAITS = 30  # in a row, with no call served


def obstacle_from(error: ModelError, task: Task, provider: str) -> Obstacle | None:
    """Return None for an error that is neither a rate limit nor a spend cap."""
    said = shorten(plain(str(error)), 500)
    now, stated = datetime.now(UTC), error.retry_after
    if error.is_spend_cap:
        reason = (
            f"The account at the provider `{provider}` has reached its spend cap. "
            f"Raise the cap there, or give the model a `fallback`. The provider said: {said}"
        )
        hold = (
            Hold(waiting_for=SPEND_CAP, until=now + timedelta(seconds=stated), reason=reason)
            if stated
            else None
        )
        return Obstacle(failure=Failure(reason=reason, hold=hold), decisive=True)
    if error.code != "rate_limit_exceeded":
        return None
    reason = f"The provider `{provider}` said: {said}"
    backoff = min(2 ** min(task.times_held, 12) * (30 if stated is None else 1), 3600)
    until = now + timedelta(seconds=max(stated or 0, backoff))
    hold = (
        Hold(waiting_for="a rate limit", until=until, reason=reason)
        if task.times_held < _MOST_WAITS
        else None
    )
    return Obstacle(
        failure=Failure(reason=reason, hold=hold), decisive=(stated or 0) > _WORTH_PARKING_SECONDS
    )
