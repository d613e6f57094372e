"""A run of a pipeline, and the rules by which its steps become ready, are skipped, or are done again."""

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
        return _between(self.started_at, self.ended_at)

    def ended(self, state: StepState, error: str | None = None) -> "StepRun":
        return self.but(state=state, error=error, ended_at=datetime.now(UTC))


class Run(Value):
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
        return _between(self.created_at, self.ended_at)

    @property
    def ready(self) -> list[str]:
        done = {name for name, step in self.steps.items() if step.state == "completed"}
        return [
            name for name, step in self._in("pending") if done.issuperset(step.settings.depends_on)
        ]

    @property
    def has_work_left(self) -> bool:
        return bool(self.ready or any(self._in("running")))

    def with_step(self, name: str, step: StepRun) -> "Run":
        return self.but(steps=self.steps | {name: step})

    def ended(self, error: str | None = None) -> "Run":
        """What is still pending now can never start."""
        error = error or next(
            (f"The step `{name}` failed: {step.error}" for name, step in self._in("failed")), None
        )
        skipped = {name: step.but(state="skipped") for name, step in self._in("pending")}
        state = "failed" if error else "completed"
        return self.but(
            state=state, error=error, ended_at=datetime.now(UTC), steps=self.steps | skipped
        )

    def aborted(self) -> "Run":
        if self.state != "running":
            raise Refusal(f"Run {self.id} is {self.state}: there is nothing to abort.")
        cut = {name: step.ended("aborted") for name, step in self._in("running")}
        return self.but(steps=self.steps | cut).ended("It was aborted.").but(state="aborted")

    def retried(self) -> "Run":
        if self.state not in ("failed", "aborted"):
            raise Refusal(
                f"Run {self.id} is {self.state}: only one that failed or was aborted can be retried."
            )
        unfinished = self._in("failed", "skipped", "aborted")
        again = {
            name: step.but(state="pending", tries=0, error=None, started_at=None, ended_at=None)
            for name, step in unfinished
        }
        return self.but(state="running", error=None, ended_at=None, steps=self.steps | again)

    def _in(self, *states: StepState) -> Iterator[tuple[str, StepRun]]:
        return ((name, step) for name, step in self.steps.items() if step.state in states)


def _between(start: datetime | None, end: datetime | None) -> int:
    return round(((end or datetime.now(UTC)) - start).total_seconds() * 1000) if start else 0
