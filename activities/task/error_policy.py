"""Decides what an error in a stage means: try again now, wait for a while, or fail with its cause."""

import logging
from datetime import UTC, datetime, timedelta

from activities.task.context import StageContext
from adapters import disk
from adapters.git.runner import GitError
from adapters.supervisor.job import SupervisorLost
from domain.errors import ForgeAway, ShiftbossError, Unavailable
from domain.task.model import Failure, Hold
from domain.text import plain, redact

_TRIES = 4
_MOST_WAITS = 12  # a little over half an hour


def failure_for(step: StageContext, error: Exception) -> Failure | None:
    """None: the activity should be tried again."""
    if isinstance(error, ForgeAway):  # with no limit: a token can take a person days to replace
        until = error.until or datetime.now(UTC) + timedelta(
            seconds=min(2 << min(step.task.times_held, 5), 60)
        )
        return Failure(
            reason=str(error), hold=Hold(waiting_for="the forge", until=until, reason=str(error))
        )
    if isinstance(error, Unavailable) or disk.is_full(step.resources.data.root, step.site.folder):
        return None
    if isinstance(error, ShiftbossError):
        return Failure(reason=str(error))
    if (
        disk.is_the_cause(error) or step.site.count(f"errors-{step.task.stage}") < _TRIES
    ):  # Temporal's own count would include restarts
        return None
    if isinstance(error, SupervisorLost):
        return Failure(reason=f"A supervisor was lost: {error}.", retry=True, lost=True)
    if not isinstance(error, GitError | OSError):
        logging.getLogger("shiftboss").error("An activity keeps failing.", exc_info=error)
    reason = plain(redact(str(error) or type(error).__name__))
    return Failure(reason=reason, hold=_origin_is_away(step, error, reason))


def _origin_is_away(step: StageContext, error: Exception, reason: str) -> Hold | None:
    """An origin that has never answered is more likely a typing mistake."""
    away = isinstance(error, GitError) and error.is_the_network and step.branch.mirror.path.exists()
    return outage_hold(step, "the origin", reason) if away else None


def outage_hold(step: StageContext, of: str, reason: str) -> Hold | None:
    """Each wait is twice as long as the last, until there have been enough."""
    waits = step.task.times_held
    until = datetime.now(UTC) + timedelta(seconds=min(5 * 2**waits, 300))
    return Hold(waiting_for=of, until=until, reason=reason) if waits < _MOST_WAITS else None
