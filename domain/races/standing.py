"""The evidence about one entry of a race."""

from domain.receipts.receipt import Proof, Receipt, TestSummary, Verdict
from domain.task.model import Task
from domain.task.states import State
from domain.values import Value


class TestCounts(Value):
    """What an entry did to the base's tests."""

    fixed: int
    failing: int
    removed: int  # less those that it added, so that a renamed test does not count

    @classmethod
    def of(cls, tests: TestSummary) -> "TestCounts":
        """Counts a receipt's tests. An entry cannot raise `fixed` by adding tests of its own."""
        return cls(
            fixed=len(set(tests.fixed) - set(tests.added)),
            failing=tests.failed,
            removed=max(0, len(tests.removed) - len(tests.added)),
        )


class Standing(Value):
    """The evidence about one entry of a race."""

    task: str
    agent: str
    state: State
    lost: bool = False  # it was lost, or failed because its provider or the origin was down
    verdict: Verdict | None
    warnings: int  # its doubts. Notes are not counted.
    tests: TestCounts | None = None  # None if no check reported its tests
    # The numbers of rivals whose new tests this entry passes, fails, and could not be tried on.
    rivals_passed: int = 0
    rivals_failed: int = 0
    rivals_untried: int = 0
    proof: Proof | None
    untested: int | None = None  # its hunks that no check notices; None unless they were tried
    lines: int
    cost_usd: float | None

    @classmethod
    def of(cls, task: Task, cost_usd: float | None) -> "Standing":
        """Returns a task's standing, before its rivals' tests have been run on it."""
        standing = cls(
            task=task.id,
            agent=task.spec.agent,
            state=task.state,
            lost=task.met_a_fault,
            verdict=None,
            warnings=0,
            proof=None,
            lines=0,
            cost_usd=task.spec.known_cost(cost_usd),
        )
        return standing._with_receipt(task.receipt) if task.receipt else standing

    def _with_receipt(self, receipt: Receipt) -> "Standing":
        return self.but(
            verdict=receipt.verdict,
            warnings=len(receipt.doubts),
            tests=TestCounts.of(receipt.tests) if receipt.tests else None,
            proof=receipt.proof,
            untested=None if receipt.untested is None else len(receipt.untested),
            lines=receipt.insertions + receipt.deletions,
        )

    @property
    def name(self) -> str:
        """The entry's agent and task, as a sentence names them."""
        return f"{self.agent} ({self.task})"

    @property
    def is_lost(self) -> bool:
        """Whether a fault of the machinery ended the entry, so that nothing is known of it."""
        return self.lost or self.state is State.LOST

    @property
    def can_win(self) -> bool:
        """Whether the entry succeeded, and its checks vouch for it."""
        has_succeeded = self.state.is_success
        return has_succeeded and self.verdict in (Verdict.VERIFIED, Verdict.NO_WORSE)

    @property
    def is_verified(self) -> bool:
        return self.can_win and self.verdict is Verdict.VERIFIED

    @property
    def can_examine_rivals(self) -> bool:
        """Whether this entry's new tests are sound enough to run on its rivals.

        Tests that pass on the base may well assert the very fault that was to be fixed.
        """
        has_sound_tests = self.proof in ("fails_on_base", "inconclusive")
        return self.can_win and not self.warnings and has_sound_tests
