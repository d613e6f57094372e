"""Shows a task in the Temporal UI, through its workflow's details and search attributes."""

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
        self._values: search_attributes.Values = {}

    def show(self, report: TaskReport) -> None:
        """Brings the details and the search attributes up to date."""
        self._profile = report.profile or self._profile
        workflow.set_current_details(task_details(report, self._profile))
        if report.can_set_search_attributes and self._profile:
            self._set(search_attributes.values_of(report, self._profile))

    def hide_from_searches(self, report: TaskReport) -> None:
        """Removes the search attributes, so that a search finds only the run that follows this."""
        if report.can_set_search_attributes:
            self._set(dict.fromkeys(self._values))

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
