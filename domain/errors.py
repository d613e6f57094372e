"""The errors that people are meant to read. Each message names the cause and what to do next."""

from datetime import datetime

TOKEN_REFUSED = (
    "The forge refuses its token. Put a new one in the config, or restart Shiftboss with it."
)


class ShiftbossError(Exception):
    """An error for which a retry changes nothing until someone acts on the message."""


class BadInput(ShiftbossError):
    """A request, an argument or a file that makes no sense."""


class Malformed(BadInput):
    """Input that could not even be parsed."""


class BadCursor(Malformed):
    """A paging cursor that no list gave out."""


class TooLarge(BadInput):
    """Input that is past a configured size limit."""


class Unauthorized(ShiftbossError):
    """A key or token that is missing, wrong or expired."""


class Forbidden(ShiftbossError):
    """A request that the caller has no right to make."""


class NotFound(ShiftbossError):
    """A request for something that does not exist."""


class Gone(ShiftbossError):
    """A request for something that has ended for good."""


class Refusal(ShiftbossError):
    """A command that is not allowed in the current state."""


class Overloaded(ShiftbossError):
    """A request that came while too much work was open already."""


class TimedOut(ShiftbossError):
    """Work that ran past its time limit."""


class Unavailable(ShiftbossError):
    """An outage of the store, the engine or the worker. Unlike the rest, it is worth a retry."""


class ForgeUnavailable(Unavailable):
    """A forge that is down, is rate-limiting Shiftboss, or no longer takes the token."""

    def __init__(self, message: str, until: datetime | None = None) -> None:
        super().__init__(message)
        self.until = until


class ForgeRefusal(Refusal):
    """A request that the forge rejected, with the HTTP status of its answer."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status
