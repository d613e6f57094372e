"""How one entry of a race stands at this moment."""

from datetime import datetime

from domain.llm.usage import Usage
from domain.races.race import is_merged
from domain.receipts.receipt import Verdict
from domain.task.attention import note_on
from domain.task.model import Task
from domain.task.states import Stage, State
from domain.values import Value


class Entry(Value):
    """An entry as its task is now. A `Standing` keeps what was known when the race was judged."""

    task: str
    agent: str
    state: State
    stage: Stage | None
    question: str | None
    note: str | None
    started_at: datetime | None  # of the attempt that is under way
    verdict: Verdict | None
    lines: int | None  # None until its work has been collected
    calls: int  # to a model
    cost_usd: float | None
    branch: str
    delivered: bool
    open_pr_url: str | None
    auto_merge: bool
    merged: bool

    @classmethod
    def of(cls, task: Task, usage: Usage) -> "Entry":
        """Describes a task that is an entry of a race."""
        change = task.receipt or task.change
        is_at_work = task.current and not task.state.at_rest
        return cls(
            task=task.id,
            agent=task.spec.agent,
            state=task.state,
            stage=task.stage,
            question=task.question,
            note=note_on(task),
            started_at=task.attempt.started_at if is_at_work else None,
            verdict=task.receipt.verdict if task.receipt else None,
            lines=change.insertions + change.deletions if change else None,
            calls=usage.calls,
            cost_usd=task.spec.known_cost(usage.cost_usd),
            branch=task.branch,
            delivered=task.delivered_commit is not None,
            open_pr_url=task.open_pull.url if task.open_pull else None,
            auto_merge=task.spec.auto_merge,
            merged=is_merged(task),
        )
