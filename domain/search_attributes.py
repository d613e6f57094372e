"""The search attributes by which the Temporal UI finds tasks."""

import json

from domain.workflow_types import TaskProfile, TaskStatus

STATE = "ShiftbossState"
VERDICT = "ShiftbossVerdict"
REPO = "ShiftbossRepo"
AGENT = "ShiftbossAgent"
OWNER = "ShiftbossOwner"
LABELS = "ShiftbossLabels"

# Each attribute's type, as Temporal's command line spells it.
TYPES = {**dict.fromkeys((STATE, VERDICT, REPO, AGENT, OWNER), "Keyword"), LABELS: "KeywordList"}

# Each change is a costly write in the engine, so a task that ends this soon is written only once.
NEW_TASK_SECONDS = 5

_MOST_BYTES = 2000  # the engine fails a workflow that sets a value of over 2 KiB

Values = dict[str, str | list[str] | None]  # None removes an attribute


def values_of(status: TaskStatus, profile: TaskProfile) -> Values:
    """Returns the attributes of a task. Labels beyond the engine's limit are left out."""
    labels: list[str] = []
    for label in profile.labels:
        if _fits([*labels, label]):
            labels.append(label)
    return {
        STATE: status.state.value,
        VERDICT: status.verdict,
        REPO: _cut_to_fit(profile.repo),
        AGENT: _cut_to_fit(profile.agent),
        OWNER: profile.owner and _cut_to_fit(profile.owner),
        LABELS: labels or None,
    }


def _fits(value: str | list[str]) -> bool:
    return len(json.dumps(value)) <= _MOST_BYTES


def _cut_to_fit(text: str) -> str:
    while not _fits(text):
        text = text[:-1]
    return text
