"""The names and payloads that cross the engine. Histories hold them, so none may be renamed or removed."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import Field

from domain.task.model import Stage, State, Task
from domain.values import Text, Value

TASK_WORKFLOW = "Task"
MERGE_WORKFLOW = "Merge"
INVOCATION_WORKFLOW = "Invocation"
FORGE_WORKFLOW = "Forge"
VALIDATION_WORKFLOW = "Validation"
PIPELINE_WORKFLOW, TASK_STEP_WORKFLOW = "Pipeline", "TaskStep"
ADVANCE, STEER_RUN, AWAIT_TASK = "advance", "steer_run", "await_task"
RACE_WORKFLOW, ADVANCE_RACE, ABORT_RACE = "Race", "advance_race", "abort_race"
OPEN_REVIEW, POST_REVIEW = "open_review", "post_review"
OPERATION_WORKFLOW = "Errand"
SYNC_FORGE, VALIDATE, RUN_OPERATION = "tend", "validate", "errand"
CALL_MODEL, CALL_TOOL = "call_model", "call_tool"
WAKE_SIGNAL = "wake"
ADMIT, APPLY_VERB, MERGE = (
    "admit",
    "obey",
    "merge",
)  # activities; each stage's is named after the stage


def task_queue(store_id: str, worker: str | None = None) -> str:
    """A worker can serve only the tasks of its own store. It also has a queue for its own attempts."""
    return f"shiftboss-{store_id}" + (f"/{worker}" if worker else "")


def task_id_in(workflow_id: str) -> str | None:
    kind, _, rest = workflow_id.partition("/")
    if kind in ("invocation", "validation"):
        return rest.rpartition("/")[0] or None
    return rest if kind in ("task", "merge", "errand", "forge") else None


def task_workflow_id(task_id: str) -> str:
    return f"task/{task_id}"


def merge_workflow_id(task_id: str) -> str:
    return f"merge/{task_id}"


def operation_workflow_id(task_id: str) -> str:
    return f"errand/{task_id}"


def forge_workflow_id(task_id: str) -> str:
    return f"forge/{task_id}"


class TaskRef(Value):
    task_id: str


class Artifact(Value):
    """Something that a member's receipt says it made."""

    artifact_type: Literal["pr", "commit", "file", "comment", "url"]
    url: Annotated[Text, Field(max_length=2000)] | None = None
    path: Annotated[Text, Field(max_length=2000)] | None = None
    description: Text | None = None


class Artifacts(TaskRef):
    artifacts: tuple[Artifact, ...]


class Validation(Value):
    problems: tuple[str, ...] = ()
    unavailable: str | None = None  # why it could not be told


class TurnRef(Value):
    """Names one turn of a task's agent, or else an invocation that is no task's."""

    task_id: str = ""
    attempt: int = 0
    turn: int = 0
    invocation: str | None = None
    queue: str | None = None

    @property
    def workflow_id(self) -> str:
        return f"invocation/{self.invocation or f'{self.task_id}/{self.attempt}.{self.turn}'}"


class RunRef(Value):
    run_id: str

    @property
    def workflow_id(self) -> str:
        return f"pipeline/{self.run_id}"


class RaceRef(Value):
    race_id: str


class RaceStatus(Value):
    state: str = "running"
    has_ended: bool = False
    winner: str | None = None


class RunVerb(RunRef):
    verb: str


class ChildWorkflow(Value):
    step: str
    invocation: str | None = None
    task_id: str | None = None


class RunProgress(Value):
    """As much of a run as its workflow needs, and the answer to the `status` query."""

    state: str = "running"
    children: tuple[ChildWorkflow, ...] = ()
    chore: str | None = None  # an activity that is due before or after the steps
    retry_window_seconds: float = 0


class NextCall(Value):
    tool: str | None = None  # one is due, before the model is called again
    done: bool = False


class VerbSignal(Value):
    """A verb that came as a signal."""

    task_id: str
    verb: str
    message: str | None = None
    key: str = ""  # so that it is applied once


class Progress(Value):
    """As much of a task as its workflow needs, and the answer to the `status` query."""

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


def progress_of(
    task: Task, retry_window_hours: float, builtin: bool, queue: str | None, now: datetime
) -> Progress:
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
