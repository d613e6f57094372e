"""A plan, and the rules by which it is proposed, approved, ended and retried."""

from datetime import UTC, datetime
from typing import Literal, Self

from pydantic import Field

from domain.access.names import THE_ADMIN, Author
from domain.errors import Refusal
from domain.forge.model import Issue
from domain.plans.request import NewPlan
from domain.step_graph import StepGraph, StepRun
from domain.task.attachments import Attachment
from domain.task.spec import Base
from domain.values import Value

PlanState = Literal["drafting", "proposed", "running", "completed", "failed", "aborted"]
PLAN_LABEL = "shiftboss:plan"  # on an issue
OPEN_STATES: tuple[PlanState, ...] = ("drafting", "proposed", "running")


class PlanStep(StepRun):
    """The progress of one step of a plan. It has completed once its work is on the branch."""

    # Those of its task's receipt. A step that is running waits until a person accepts them.
    doubts: tuple[str, ...] = ()
    sent_back: tuple[str, ...] = ()  # why its agent had to work on it again
    was_retried_for_doubts: bool = False


class PlanIssue(Value):
    """The issue that a plan came from, and how far the conversation there has got."""

    forge: str
    issue: Issue
    call: int = 0  # the value of `Plan.calls` when the last comment was written
    comment: int | None = None  # the id of that comment, unless the forge refused it
    last_read: int = 0  # the id of the last comment that was read for a command
    was_closed: bool = False


class Plan(StepGraph[PlanStep]):
    """One goal, and the steps that work toward it on one branch."""

    id: str
    title: str
    branch: str
    author: Author = THE_ADMIN
    repo: str = ""  # as `Spec.repo_id` names it
    request: NewPlan  # with its repo and its agents filled in, and no steps or attachments
    attachments: tuple[Attachment, ...] = ()  # for each of its tasks
    state: PlanState = "drafting"
    revision: int = 0  # how often steps have been proposed
    is_approved: bool = False  # of the current steps; while drafting, in advance of the next
    base: Base | None = None  # looked up when the first steps are approved
    has_branch: bool = False  # on the origin
    planner_task: str | None = None
    is_planning: bool = False  # the planner was asked, and has not given steps that can be used
    planner_feedback: str | None = None  # what the planner was told is wrong with its answer
    result_task: str | None = None  # which checks and delivers the whole branch
    is_checking: bool = False  # every step has landed, and the result task was started
    message: str | None = None  # of the last `retry`, until the steps have started again
    waiting_for: str | None = None  # what the planner or the result task needs of a person
    issue: PlanIssue | None = None
    calls: int = 0  # how often it has needed a person or has failed
    error: str | None = None
    created_at: datetime = Field(default_factory=lambda: datetime.now(UTC))
    ended_at: datetime | None = None

    @property
    def goal(self) -> str:
        return self.request.prompt

    @property
    def label(self) -> str:
        """The label of every task of the plan."""
        return f"plan:{self.id}"

    @property
    def has_ended(self) -> bool:
        return self.state not in OPEN_STATES

    @property
    def needs(self) -> list[str]:
        """One sentence for each thing that the plan needs of a person."""
        if self.state == "proposed":
            return ["Its steps wait for approval."]
        steps = [
            f"The step `{name}` waits for {step.waiting_for}."
            for name, step in self.steps_in("running")
            if step.waiting_for
        ]
        return [f"It waits for {self.waiting_for}.", *steps] if self.waiting_for else steps

    @property
    def steps_in_doubt(self) -> list[str]:
        """The names of the steps that wait for a person to accept their doubts."""
        return [name for name, step in self.steps_in("running") if step.doubts]

    @property
    def owes_comment(self) -> bool:
        """Whether the plan's issue has yet to be told how the plan stands."""
        return self.issue is not None and self.issue.call < self.calls

    def require(self, allowed: bool, otherwise: str) -> None:
        """Raises `Refusal`, with the reason `otherwise`, unless a verb is allowed."""
        if not allowed:
            raise Refusal(f"Plan {self.id} is {self.state}: {otherwise}.")

    def reopened(self, state: PlanState) -> Self:
        """Returns the plan in an open state, with nothing left of how it had ended."""
        return self.but(state=state, error=None, ended_at=None, waiting_for=None)

    def with_proposal(self, steps: dict[str, PlanStep]) -> Self:
        """Returns the plan with new steps, which run at once if they were approved beforehand."""
        plan = self.but(steps=steps, revision=self.revision + 1)
        plan = plan.but(is_planning=False, is_checking=False)
        return plan.reopened("running" if self.is_approved else "proposed")

    def approved(self, revision: int | None) -> Self:
        """Returns a proposed plan as running. With a `revision`, refuses any other proposal."""
        self.require(self.state == "proposed", "no steps wait for approval")
        is_as_read = revision in (None, self.revision)
        self.require(is_as_read, f"its steps are now at revision {self.revision}. Read them again")
        return self.reopened("running").but(is_approved=True)

    def retried(self, message: str | None) -> Self:
        """Returns the plan reopened, with its failed, aborted and doubted steps pending again."""
        plan = self
        for name in self.steps_in_doubt:
            plan = plan.with_step(name, self.steps[name].ended("aborted"))
        plan = plan.with_unfinished_reset().but(message=message, is_checking=False)
        return plan.reopened("running" if plan.is_approved else "proposed")

    def ended(self, error: str | None = None) -> Self:
        """Returns the plan, ended now. It has failed if `error` is given or a step failed."""
        error = error or self.first_failure
        state = "failed" if error else "completed"
        plan = self.with_pending_skipped().but(waiting_for=None)
        return plan.but(state=state, error=error, ended_at=datetime.now(UTC))

    def aborted(self) -> Self:
        """Returns the plan with its running steps aborted. Refuses if the plan has ended."""
        self.require(not self.has_ended, "there is nothing to abort")
        return self.with_running_aborted().ended("It was aborted.").but(state="aborted")

    def following(self, task_id: str) -> Self:
        """Returns the plan as it is once a person has retried or queued one of its tasks."""
        if self.state not in ("running", "failed"):
            return self
        if self.is_planning:
            return self.reopened("drafting") if task_id == self.planner_task else self
        if task_id == self.result_task and self.is_checking and self.has_ended:
            return self.reopened("running")
        revived = self.with_task_revived(task_id)
        return self if revived is None else revived.reopened("running")

    def is_news_since(self, before: Self) -> bool:
        """Tells whether the plan has come to need a person, or has failed."""
        has_failed = self.state == "failed" and before.state != "failed"
        is_new_proposal = self.state == "proposed" and self.revision != before.revision
        return has_failed or is_new_proposal or not set(self.needs) <= set(before.needs)
