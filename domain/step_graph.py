"""A graph of steps, and the rules by which they start, are skipped or are retried.

A pipeline's run and a plan are both such a graph.
"""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Generic, Literal, Self, TypeVar

from domain.config import PipelineStep
from domain.llm.usage import Tokens
from domain.task.attempt import Hold
from domain.values import Value

StepState = Literal["pending", "running", "completed", "failed", "skipped", "aborted"]

ROOM = "room under `limits.open_tasks`"  # a value of `StepRun.waiting_for`


class StepRun(Value):
    """The progress of one step within a run or a plan."""

    settings: PipelineStep  # as they were when the run began
    state: StepState = "pending"
    tries: int = 0  # since a person last retried the run
    invocations: tuple[str, ...] = ()  # several, for the parts of a large diff
    task_id: str | None = None
    started_at: datetime | None = None
    ended_at: datetime | None = None
    tokens: Tokens = Tokens()
    error: str | None = None
    waiting_for: str | None = None  # in words for people
    hold: Hold | None = None  # set if that wait has a known end

    @property
    def milliseconds(self) -> int:
        return milliseconds_between(self.started_at, self.ended_at)

    def ended(self, state: StepState, error: str | None = None) -> Self:
        """Returns the step, ended now in the given state."""
        ended_at = datetime.now(UTC)
        return self.waiting(None).but(state=state, error=error, ended_at=ended_at)

    def waiting(self, waiting_for: str | None, hold: Hold | None = None) -> Self:
        """Returns the step with what it waits for. None means that it waits for nothing."""
        return self.but(waiting_for=waiting_for, hold=hold)


S = TypeVar("S", bound=StepRun)


class StepGraph(Value, Generic[S]):
    """Named steps, each of which starts once those that it depends on have completed."""

    steps: dict[str, S]

    @property
    def ready(self) -> list[str]:
        """The names of the pending steps whose dependencies have all completed."""
        completed = {name for name, _ in self.steps_in("completed")}
        pending = self.steps_in("pending")
        return [name for name, step in pending if completed.issuperset(step.settings.depends_on)]

    @property
    def has_work_left(self) -> bool:
        return bool(any(self.steps_in("running")) or self.ready)

    @property
    def waits_for_room(self) -> bool:
        """Whether a step cannot make its task until another task has ended."""
        return any(step.waiting_for == ROOM for _, step in self.steps_in("pending"))

    @property
    def first_failure(self) -> str | None:
        """A sentence on the first step that failed, if any did."""
        failed = self.steps_in("failed")
        return next((f"The step `{name}` failed: {step.error}" for name, step in failed), None)

    def steps_in(self, *states: StepState) -> Iterator[tuple[str, S]]:
        """Yields the name and the progress of each step that is in one of these states."""
        return ((name, step) for name, step in self.steps.items() if step.state in states)

    def with_step(self, name: str, step: S) -> Self:
        """Returns the graph with one step replaced."""
        return self.but(steps=self.steps | {name: step})

    def with_ready_started(self, start: Callable[[Self, str], S]) -> Self:
        """Returns the graph with each ready step replaced by what `start` makes of it.

        A step can complete at once, and so make others ready, which are then started too. A step
        that waits for room under `limits.open_tasks` stays pending, and is tried only once.
        """
        graph = self
        without_room: set[str] = set()
        while ready := [name for name in graph.ready if name not in without_room]:
            for name in ready:
                step = start(graph, name)
                graph = graph.with_step(name, step)
                if step.waiting_for == ROOM:
                    without_room.add(name)
        return graph

    def with_pending_skipped(self) -> Self:
        """Returns the graph with each pending step marked as skipped."""
        pending = self.steps_in("pending")
        skipped = {name: step.waiting(None).but(state="skipped") for name, step in pending}
        return self.but(steps=self.steps | skipped)

    def with_running_aborted(self) -> Self:
        """Returns the graph with its running steps ended as aborted."""
        stopped = {name: step.ended("aborted") for name, step in self.steps_in("running")}
        return self.but(steps=self.steps | stopped)

    def with_unfinished_reset(self) -> Self:
        """Returns the graph with its failed, skipped and aborted steps reset to pending."""
        reset = {
            name: step.but(state="pending", tries=0, error=None, started_at=None, ended_at=None)
            for name, step in self.steps_in("failed", "skipped", "aborted")
        }
        return self.but(steps=self.steps | reset)

    def with_task_revived(self, task_id: str) -> Self | None:
        """Returns the graph as it is once someone has retried the task of a step that failed.

        That step is running again, and the steps that were skipped get another chance. Returns None
        if no step that failed has this task.
        """
        failed = self.steps_in("failed")
        revived = next((name for name, step in failed if step.task_id == task_id), None)
        if not revived:
            return None
        steps = {name: step.but(state="pending") for name, step in self.steps_in("skipped")}
        steps[revived] = self.steps[revived].but(state="running", error=None, ended_at=None)
        return self.but(steps=self.steps | steps)


def milliseconds_between(start: datetime | None, end: datetime | None) -> int:
    """Returns how long something took, or has taken so far."""
    if start is None:
        return 0
    elapsed = (end or datetime.now(UTC)) - start
    return round(elapsed.total_seconds() * 1000)
