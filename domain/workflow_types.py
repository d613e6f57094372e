"""The arguments and results of workflows, activities and queries.

Workflow histories hold these field names, so none may be changed or removed.
"""

from datetime import datetime
from typing import Annotated, Literal, TypeVar

from pydantic import Field

from domain.task.model import Task
from domain.task.states import Stage, State
from domain.values import Text, Value
from domain.workflow_ids import invocation_workflow_id, pipeline_workflow_id

V = TypeVar("V", bound=Value)


class TaskRef(Value):
    """The argument of a workflow or an activity that works on one task."""

    task_id: str


class Artifact(Value):
    """Something that a fleet member says it made, in its receipt."""

    artifact_type: Literal["pr", "commit", "file", "comment", "url"]
    url: Annotated[Text, Field(max_length=2000)] | None = None
    path: Annotated[Text, Field(max_length=2000)] | None = None
    description: Text | None = None


class Artifacts(TaskRef):
    """The artifacts to check for a task."""

    artifacts: tuple[Artifact, ...]


class Validation(Value):
    """The result of checking a member's artifacts."""

    problems: tuple[str, ...] = ()
    unavailable: str | None = None  # why the artifacts could not be checked


class TurnRef(Value):
    """A reference to one turn of a task's agent, or to an invocation that belongs to no task."""

    task_id: str = ""
    attempt: int = 0
    turn: int = 0
    invocation: str | None = None
    queue: str | None = None

    @property
    def workflow_id(self) -> str:
        name = self.invocation or f"{self.task_id}/{self.attempt}.{self.turn}"
        return invocation_workflow_id(name)


class RunRef(Value):
    """The argument of a workflow or an activity that works on one run of a pipeline."""

    run_id: str

    @property
    def workflow_id(self) -> str:
        return pipeline_workflow_id(self.run_id)


class RaceRef(Value):
    """The argument of a workflow or an activity that works on one race."""

    race_id: str


class RaceStatus(Value):
    """The result of a race's workflow, and the answer to its `status` query."""

    state: str = "running"
    has_ended: bool = False
    winner: str | None = None


class RaceReport(RaceStatus):
    """What the `advance_race` activity tells a race's workflow."""

    is_idle: bool = False  # nothing is due until a signal comes
    workers_are_current: bool = False  # as in `TaskReport`


class PlanRef(Value):
    """The argument of a workflow or an activity that works on one plan."""

    plan_id: str


class PlanVerb(PlanRef):
    """A verb for a plan that came as a signal to its workflow."""

    verb: str
    message: str | None = None


class PlanStatus(Value):
    """What a pass tells a plan's workflow, and the answer to its `status` query."""

    state: str = "drafting"
    due: tuple[str, ...] = ()  # the activities that must run, on the origin or on a forge
    closes_in_seconds: float | None = None  # once it has ended, how long it still takes signals
    details: str = ""  # for the Temporal UI


class QueueRef(Value):
    """The argument of a merge queue's workflow and activity."""

    workflow_id: str


class QueueStatus(Value):
    """What a pass tells a merge queue's workflow, and the answer to its `status` query."""

    open_entries: int = 0
    has_more: bool = False  # another pass is due at once
    wait_seconds: float | None = None  # until it looks at the origin again, though nothing wakes it
    details: str = ""  # for the Temporal UI


class ScheduleRef(Value):
    """The argument of a schedule's workflows, and of the activity that makes a run."""

    name: str


class ScheduleTick(ScheduleRef):
    """A time at which the engine found a schedule due."""

    at: datetime


class RunVerb(RunRef):
    """A verb, such as `abort` or `retry`, to apply to a run."""

    verb: str


class ChildWorkflow(Value):
    """An invocation or a task that a running step waits for."""

    step: str
    invocation: str | None = None
    task_id: str | None = None


class RunProgress(Value):
    """The result of a run's workflow, and the answer to its `status` query."""

    state: str = "running"
    children: tuple[ChildWorkflow, ...] = ()
    chore: str | None = None  # an activity that is due before or after the steps
    retry_window_seconds: float = 0


class RunReport(RunProgress):
    """What the `advance` activity tells a run's workflow."""

    tasks_wake_it: bool = False  # so a step's task needs no child workflow to watch it
    hold_seconds: float | None = None  # until a step that is on hold may go on
    details: str = ""  # for the Temporal UI


class NextCall(Value):
    """What a built-in agent's workflow does next: call a tool, call the model, or finish."""

    tool: str | None = None  # a tool to call before the model is called again
    done: bool = False


class VerbSignal(Value):
    """A verb for a task that came as a signal to its workflow."""

    task_id: str
    verb: str
    message: str | None = None
    key: str = ""  # an idempotency key, so that the verb is applied once


class Progress(Value):
    """A summary of a task's row, and the result of its workflow."""

    state: State = State.QUEUED
    stage: Stage | None = None
    waiting_for: str | None = None
    attempt: int = 0
    branch: str = ""
    verdict: str | None = None
    version: int = -1
    retry_window_seconds: float = 0
    hold_seconds: float | None = None
    builtin_turn: int | None = None  # set if the turn is an Invocation
    queue: str | None = None  # set if only one worker can do the stage


class TaskStatus(Progress):
    """The answer to a task's `status` query."""

    error: str | None = None  # its start, masked


class TaskProfile(Value):
    """What the Temporal UI shows of a task besides its progress. A stage changes none of this."""

    heading: str  # in Markdown: its title, repo and agent, and a link to the dashboard
    operations: str  # in Markdown: how its merge, or another operation, stands
    repo: str
    agent: str
    labels: tuple[str, ...]
    owner: str | None = None


class TaskReport(TaskStatus):
    """What an activity tells a task's workflow.

    A worker of the first release can replay only the commands that it knows. So a workflow issues
    the newer ones only when a report allows it, which no report in an older history does.
    """

    profile: TaskProfile | None = None  # only `admit` sends it
    retry_seconds_left: float | None = None  # of the retry window, if the task has ended
    workers_are_current: bool = False  # no worker of the first release is alive
    can_set_search_attributes: bool = False
    is_new: bool = True  # the task was created less than `NEW_TASK_SECONDS` ago


def narrowed(value: Value, kind: type[V]) -> V:
    """Returns a report as one of its base classes, without the fields that the base lacks."""
    return kind(**{name: getattr(value, name) for name in kind.model_fields})


def progress_of(
    task: Task, retry_window_hours: float, builtin: bool, queue: str | None, now: datetime
) -> Progress:
    """Summarizes a task for its workflow."""
    return Progress(
        state=task.state,
        stage=task.stage,
        waiting_for=task.waiting_for,
        attempt=task.attempt_number,
        branch=task.branch,
        verdict=task.receipt.verdict if task.receipt else None,
        version=task.version,
        queue=queue,
        retry_window_seconds=retry_window_hours * 3600,
        builtin_turn=task.attempt.turn if builtin and task.stage is Stage.RUN else None,
        hold_seconds=max(0.1, (task.hold.until - now).total_seconds()) if task.hold else None,
    )


def retry_seconds_left(task: Task, retry_window_hours: float, now: datetime) -> float | None:
    """Returns what is left of an ended task's retry window, counted from when the task ended."""
    if not (task.ended_at and retry_window_hours):
        return None
    return max(0.1, retry_window_hours * 3600 - (now - task.ended_at).total_seconds())
