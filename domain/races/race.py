"""A race, which gives one prompt to several agents, and the choice of its winner.

The choice is a pure function of the evidence.
"""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from pydantic import Field

from domain.agents.invocation import new_id
from domain.receipts.receipt import Proof, Verdict
from domain.task.model import Task
from domain.task.states import State
from domain.values import Value

RaceState = Literal["running", "judging", "delivering", "completed", "failed", "aborted"]


class Standing(Value):
    """The evidence about one entry of a race."""

    task: str
    agent: str
    state: State
    verdict: Verdict | None
    warnings: int
    # The numbers of rivals whose new tests this entry passes, and fails.
    rivals_passed: int = 0
    rivals_failed: int = 0
    proof: Proof | None
    lines: int
    cost_usd: float | None

    @classmethod
    def of(cls, task: Task, cost_usd: float | None) -> "Standing":
        """Returns a task's standing, before its rivals' tests have been run on it."""
        receipt = task.receipt
        return cls(
            task=task.id,
            agent=task.spec.agent,
            state=task.state,
            verdict=receipt.verdict if receipt else None,
            warnings=len(receipt.doubts) if receipt else 0,
            proof=receipt.proof if receipt else None,
            lines=receipt.insertions + receipt.deletions if receipt else 0,
            cost_usd=None if task.spec.login else cost_usd,
        )

    @property
    def is_verified(self) -> bool:
        return self.verdict is Verdict.VERIFIED and self.state in (State.COMPLETED, State.IN_REVIEW)

    @property
    def can_examine_rivals(self) -> bool:
        """Whether this entry's new tests are sound enough to run on its rivals.

        Tests that pass on the base may well assert the very fault that was to be fixed.
        """
        return (
            self.is_verified
            and not self.warnings
            and self.proof in ("fails_on_base", "inconclusive")
        )


class Race(Value):
    """One prompt given to several agents, each in a task of its own."""

    id: str = Field(default_factory=lambda: new_id("race"))
    title: str = ""
    state: RaceState = "running"
    tasks: tuple[str, ...] = ()
    deliver: bool = True
    pull_request: bool = False
    created_at: datetime = Field(default_factory=lambda: datetime.now(UTC))
    standings: tuple[Standing, ...] = ()  # the best first, once it is judged
    winner: str | None = None
    reason: str | None = None
    error: str | None = None

    @property
    def has_ended(self) -> bool:
        return self.state in ("completed", "failed", "aborted")


class _Criterion(NamedTuple):
    """One way to tell entries apart."""

    penalty: Callable[[Standing], float]  # less is better
    reason: str  # what is said of the entry that wins by this criterion


def _cost(entry: Standing) -> float:
    return float("inf") if entry.cost_usd is None else entry.cost_usd


# In order: each criterion decides only among the entries that the earlier ones left tied.
_CRITERIA = [
    _Criterion(lambda entry: not entry.is_verified, "is the only one that was verified"),
    _Criterion(lambda entry: entry.warnings > 0, "is free of warnings"),
    _Criterion(lambda entry: entry.rivals_failed, "passes the most of its rivals' new tests"),
    _Criterion(
        lambda entry: entry.proof != "fails_on_base", "is proven: its new tests fail on the base"
    ),
    _Criterion(lambda entry: entry.lines, "has the smaller diff"),
    _Criterion(_cost, "cost less"),
]


def contenders(standings: Sequence[Standing]) -> list[Standing]:
    """Returns the entries tied for first place, between which their rivals' tests can decide."""
    verified = [entry for entry in standings if entry.is_verified]
    tied = [entry for entry in verified if not entry.warnings] or verified
    return tied if len(tied) > 1 else []


def choose(standings: Sequence[Standing]) -> tuple[list[Standing], Standing | None, str]:
    """Returns the entries from best to worst, the winner if there is one, and the reason.

    `standings` must be in the order of entry, which breaks a last tie.
    """
    if not standings:
        return [], None, "Every entry was deleted."
    ranked = sorted(standings, key=_penalties)
    best = ranked[0]
    if not best.is_verified:
        reason = "No entry was verified."
        if any(entry.verdict is Verdict.UNCHECKED for entry in ranked):
            reason += " A race needs a check to decide it."
        return ranked, None, reason
    second = ranked[1] if len(ranked) > 1 else None
    return ranked, best, _explain_win(best, second)


def _penalties(entry: Standing) -> list[float]:
    return [criterion.penalty(entry) for criterion in _CRITERIA]


def _explain_win(best: Standing, second: Standing | None) -> str:
    name = f"{best.agent} ({best.task})"
    if second is None or not second.is_verified:
        return f"{name} {_CRITERIA[0].reason}."
    decisive = (reason for penalty, reason in _CRITERIA if penalty(best) < penalty(second))
    why = next(decisive, "entered first. Nothing else tells them apart")
    return f"{name} beats {second.agent} ({second.task}): both were verified, and it {why}."
