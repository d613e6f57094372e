"""How an activity tells the worker that it is running, so that it is not taken for lost."""

from contextlib import AbstractContextManager
from typing import Protocol


class ActivityTracker(Protocol):
    """A record of the activities that are running in this process."""

    def doing(self, task_id: str) -> AbstractContextManager[None]:
        """Marks one of this task's activities as running, for the length of the block."""
