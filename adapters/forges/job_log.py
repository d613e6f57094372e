"""Finds the part of a CI job's log that says why the job failed."""

import re
from collections import deque
from collections.abc import AsyncIterable

from domain.text import shorten

_TIMESTAMP = re.compile(r"\ufeff?\d{4}-\d\d-\d\dT[\d:.]+Z ?")
_ERROR = "##[error]"
_CLEAN_UP = "Post job cleanup."
_MAX_LINES = 400
_MAX_LINE_LENGTH = 2000


async def failure_in(log: AsyncIterable[str]) -> str:
    """Returns the lines that lead up to the last error, and that error, without their timestamps.

    What follows the error is uploads and clean-up, which can be of any length.
    A log with no marked error is read up to its clean-up, or else to its end.
    """
    recent: deque[str] = deque(maxlen=_MAX_LINES)
    failure: list[str] = []
    in_error = False
    async for line in log:
        timestamp = _TIMESTAMP.match(line)
        text = line[timestamp.end() :] if timestamp else line
        # Only the first line of an error's message has a timestamp.
        error_ended = in_error and timestamp is not None
        if error_ended or (text == _CLEAN_UP and not failure):
            failure = list(recent)
            in_error = False
        in_error = in_error or text.startswith(_ERROR)
        recent.append(shorten(text, _MAX_LINE_LENGTH))
    if in_error or not failure:
        failure = list(recent)
    return "\n".join(failure)
