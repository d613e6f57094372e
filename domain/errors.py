"""The errors that people are meant to read. Each message names the cause and what to do next."""

from datetime import datetime

TOKEN_REFUSED = (
    "The forge refuses its token. Put a new one in the config, or restart Shiftboss with it."
)


class ShiftbossError(Exception):
    """Trying again changes nothing until someone acts on the message."""


class BadInput(ShiftbossError):
    """A request, an argument or a file makes no sense."""


class Malformed(BadInput):
    """It could not even be parsed."""


class BadCursor(Malformed):
    """No list gave it."""


class TooLarge(BadInput):
    """It is past a configured size limit."""


class Unauthorized(ShiftbossError):
    """The key or token is missing, wrong or expired."""


class Forbidden(ShiftbossError):
    """The caller may not do this."""


class NotFound(ShiftbossError):
    """No such thing exists."""


class Gone(ShiftbossError):
    """It is over for good."""


class Refusal(ShiftbossError):
    """The command is not allowed as things stand."""


class Overloaded(ShiftbossError):
    """Too much work is open already."""


class TimedOut(ShiftbossError):
    """It took longer than it may."""


class Unavailable(ShiftbossError):
    """The store, the engine or the worker is away. Unlike the others, this one passes."""


class ForgeAway(Unavailable):
    """The forge is down, is limiting us, or no longer takes the token."""

    def __init__(self, message: str, until: datetime | None = None) -> None:
        super().__init__(message)
        self.until = until


class ForgeRefusal(Refusal):
    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status
