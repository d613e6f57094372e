"""A race gives one prompt to several agents. The choice among them is a pure function of the evidence."""

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from domain.agents.invocation import new_id
from domain.receipts.receipt import Proof, Verdict
from domain.task.model import State, Task
from domain.values import Value

RaceState = Literal["running", "judging", "delivering", "completed", "failed", "aborted"]


class Standing(Value):
    task: str
    agent: str
    state: State
    verdict: Verdict | None
    warnings: int
    rivals_passed: int = 0  # how many rivals' new tests it passes, and fails
    rivals_failed: int = 0
    proof: Proof | None
    lines: int
    cost_usd: float | None

    @classmethod
    def of(cls, task: Task, cost_usd: float | None) -> "Standing":
        receipt = task.receipt
        return cls(
            task=task.id,
            agent=task.spec.agent,
            state=task.state,
            verdict=receipt and receipt.verdict,
            warnings=len(receipt.doubts) if receipt else 0,
            proof=receipt and receipt.proof,
            lines=receipt.insertions + receipt.deletions if receipt else 0,
            cost_usd=None if task.spec.login else cost_usd,
        )

    @property
    def is_verified(self) -> bool:
        return self.verdict is Verdict.VERIFIED and self.state in (State.COMPLETED, State.IN_REVIEW)

    @property
    def can_examine_rivals(self) -> bool:
        """Tests that pass on the base may well assert the very fault."""
        return (
            self.is_verified
            and not self.warnings
            and self.proof in ("fails_on_base", "inconclusive")
        )


class Race(Value):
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


# In order: each decides only among those that the ones before left level. Less is better.
_CRITERIA: list[tuple[Callable[[Standing], float], str]] = [
    (lambda one: not one.is_verified, "is the only one that was verified"),
    (lambda one: one.warnings > 0, "is free of warnings"),
    (lambda one: one.rivals_failed, "passes the most of its rivals' new tests"),
    (lambda one: one.proof != "fails_on_base", "is proven: its new tests fail on the base"),
    (lambda one: one.lines, "has the smaller diff"),
    (lambda one: float("inf") if one.cost_usd is None else one.cost_usd, "cost less"),
]


def contenders(standings: Sequence[Standing]) -> list[Standing]:
    """Those between which their rivals' tests can decide."""
    verified = [one for one in standings if one.is_verified]
    level = [one for one in verified if not one.warnings] or verified
    return level if len(level) > 1 else []


def choose(standings: Sequence[Standing]) -> tuple[list[Standing], Standing | None, str]:
    """All in order, the winner, and the reason. `standings` are in the order of entry, which breaks a last tie."""
    if not standings:
        return [], None, "Every entry was deleted."
    ranked = sorted(standings, key=lambda one: [measure(one) for measure, _ in _CRITERIA])
    best, second = ranked[0], ranked[1] if ranked[1:] else None
    if not best.is_verified:
        unchecked = any(one.verdict is Verdict.UNCHECKED for one in ranked)
        return (
            ranked,
            None,
            "No entry was verified." + " A race needs a check to decide it." * unchecked,
        )
    name = f"{best.agent} ({best.task})"
    if second is None or not second.is_verified:
        return ranked, best, f"{name} {_CRITERIA[0][1]}."
    decisive = (words for measure, words in _CRITERIA if measure(best) < measure(second))
    why = next(decisive, "entered first. Nothing else tells them apart")
    return (
        ranked,
        best,
        f"{name} beats {second.agent} ({second.task}): both were verified, and it {why}.",
    )
