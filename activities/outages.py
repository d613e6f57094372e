"""Has Temporal retry an activity that has met an outage."""

from datetime import UTC, datetime, timedelta

from temporalio import activity
from temporalio.exceptions import ApplicationError

from adapters import disk
from adapters.git.runner import GitError
from domain.errors import ForgeUnavailable, Unavailable


def raise_if_own_outage(error: Exception) -> None:
    """Raises the error again if it comes from a full disk or from Shiftboss's own downtime.

    Neither may fail any work, so Temporal retries the activity without a limit.
    """
    disk.raise_if_full(error)
    if isinstance(error, Unavailable) and not isinstance(error, ForgeUnavailable):
        raise error


def retry_if_temporary(error: Exception, most_tries: int | None = None) -> None:
    """Raises an error that Temporal retries, unless this one will last or the tries are spent."""
    raise_if_own_outage(error)
    is_network_error = isinstance(error, GitError) and error.is_the_network
    has_tries_left = most_tries is None or activity.info().attempt < most_tries
    if (is_network_error or isinstance(error, ForgeUnavailable)) and has_tries_left:
        raise ApplicationError(str(error), next_retry_delay=retry_delay(error)) from None


def retry_delay(error: Exception) -> timedelta | None:
    """Returns how long the forge asked us to wait, or None to leave that to the retry policy."""
    if isinstance(error, ForgeUnavailable) and error.until:
        return max(error.until - datetime.now(UTC), timedelta(seconds=1))
    return None
