"""A run of a pipeline, and the rules by which its steps start, are skipped or are retried."""

from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from domain.agents.invocation import new_id
from domain.code_review.findings import Subject
from domain.config import PipelineStep
from domain.errors import Refusal
from domain.llm.usage import Tokens
from domain.values import Value

RunState = Literal["running", "completed", "failed", "aborted"]
StepState = Literal["pending", "running", "completed", "failed", "skipped", "aborted"]


class StepRun(Value):
    """The progress of one step within a run."""

    settings: PipelineStep  # as they were when the run began
    state: StepState = "pending"
    tries: int = 0  # since a person last retried the run
    invocations: tuple[str, ...] = ()  # several, for the parts of a large diff
    task_id: str | None = None
    started_at: datetime | None = None
    ended_at: datetime | None = None
    tokens: Tokens = Tokens()
    error: str | None = None

    @property
    def milliseconds(self) -> int:
        return _milliseconds_between(self.started_at, self.ended_at)

    def ended(self, state: StepState, error: str | None = None) -> "StepRun":
        """Returns the step, ended now in the given state."""
        return self.but(state=state, error=error, ended_at=datetime.now(UTC))


class Run(Value):
    """One execution of a pipeline, with the progress of each step."""

    id: str = Field(default_factory=lambda: new_id("run"))
    pipeline: str
    state: RunState = "running"
    steps: dict[str, StepRun]
    created_at: datetime = Field(default_factory=lambda: datetime.now(UTC))
    ended_at: datetime | None = None
    error: str | None = None
    review: Subject | None = None

    @property
    def milliseconds(self) -> int:
        return _milliseconds_between(self.created_at, self.ended_at)

    @property
    def ready(self) -> list[str]:
        """The names of the pending steps whose dependencies have all completed."""
        completed = {name for name, _ in self._steps_in("completed")}
        pending = self._steps_in("pending")
        return [name for name, step in pending if completed.issuperset(step.settings.depends_on)]

    @property
    def has_work_left(self) -> bool:
        return bool(self.ready or any(self._steps_in("running")))

    def with_step(self, name: str, step: StepRun) -> "Run":
        """Returns the run with one step replaced."""
        return self.but(steps=self.steps | {name: step})

    def ended(self, error: str | None = None) -> "Run":
        """Returns the run, ended now. It has failed if `error` is given or a step failed.

        A step that is still pending can never start, so it is skipped.
        """
        failures = (
            f"The step `{name}` failed: {step.error}" for name, step in self._steps_in("failed")
        )
        error = error or next(failures, None)
        skipped = {name: step.but(state="skipped") for name, step in self._steps_in("pending")}
        state = "failed" if error else "completed"
        return self.but(
            state=state, error=error, ended_at=datetime.now(UTC), steps=self.steps | skipped
        )

    def aborted(self) -> "Run":
        """Returns the run with its running steps aborted. Refuses if the run has ended."""
        if self.state != "running":
            raise Refusal(f"Run {self.id} is {self.state}: there is nothing to abort.")
        stopped = {name: step.ended("aborted") for name, step in self._steps_in("running")}
        return self.but(steps=self.steps | stopped).ended("It was aborted.").but(state="aborted")

    def retried(self) -> "Run":
        """Returns the run, running again, with its unfinished steps reset to pending."""
        if self.state not in ("failed", "aborted"):
            raise Refusal(
                f"Run {self.id} is {self.state}: "
                "only one that failed or was aborted can be retried."
            )
        unfinished = self._steps_in("failed", "skipped", "aborted")
        reset = {
            name: step.but(state="pending", tries=0, error=None, started_at=None, ended_at=None)
            for name, step in unfinished
        }
        return self.but(state="running", error=None, ended_at=None, steps=self.steps | reset)

    def _steps_in(self, *states: StepState) -> Iterator[tuple[str, StepRun]]:
        return ((name, step) for name, step in self.steps.items() if step.state in states)


def _milliseconds_between(start: datetime | None, end: datetime | None) -> int:
    if start is None:
        return 0
    elapsed = (end or datetime.now(UTC)) - start
    return round(elapsed.total_seconds() * 1000)
