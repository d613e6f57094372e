"""Shows a task in the Temporal UI, through its workflow's details and search attributes."""

import asyncio
from typing import Any

from temporalio import workflow
from temporalio.common import SearchAttributeKey

from domain import search_attributes
from domain.workflow_details import task_details
from domain.workflow_types import TaskProfile, TaskReport


class TaskDisplay:
    """What one run of a task's workflow has shown so far."""

    def __init__(self) -> None:
        self._profile: TaskProfile | None = None
        self._values: search_attributes.Values = {}  # as the engine has them
        self._delayed: search_attributes.Values | None = None
        self._timer: asyncio.Task[None] | None = None

    def show(self, report: TaskReport) -> None:
        """Brings the details and the search attributes up to date.

        A new task's attributes are set a few seconds late, so a state that passes sooner is never
        written. Later changes are set at once, because a timer costs more than a write.
        """
        self._profile = report.profile or self._profile
        workflow.set_current_details(task_details(report, self._profile))
        self._delayed = None
        if not (report.can_set_search_attributes and self._profile):
            return
        values = search_attributes.values_of(report, self._profile)
        is_idle = report.state.at_rest or not report.stage
        # An older worker ignores `is_new`, so only the patch says which way a history went.
        if is_idle or (not report.is_new and workflow.patched("attributes-at-once")):
            self._set(values)
        elif values != self._values:
            self._delayed = values
            if not self._timer or self._timer.done():
                self._timer = asyncio.create_task(self._set_after_delay())

    def hide_from_searches(self, report: TaskReport) -> None:
        """Removes the search attributes, so that a search finds only the run that follows this."""
        self._delayed = None
        if report.can_set_search_attributes:
            self._set(dict.fromkeys(self._values))

    async def _set_after_delay(self) -> None:
        await workflow.sleep(search_attributes.NEW_TASK_SECONDS, summary="search attributes")
        if self._delayed:
            self._set(self._delayed)

    def _set(self, values: search_attributes.Values) -> None:
        updates = [
            _key(name).value_unset() if value is None else _key(name).value_set(value)
            for name, value in values.items()
            if value != self._values.get(name)
        ]
        self._values = values
        if updates:
            workflow.upsert_search_attributes(updates)


def _key(name: str) -> SearchAttributeKey[Any]:
    if search_attributes.TYPES[name] == "KeywordList":
        return SearchAttributeKey.for_keyword_list(name)
    return SearchAttributeKey.for_keyword(name)
