"""Keeps the released `examine`, which says what a change's passing checks prove."""

from collections.abc import Sequence

from activities.receipts.evidence import write_receipt
from activities.receipts.examination import Examination
from activities.receipts.reading import read_change
from activities.receipts.trials import Trial, run_with_reruns
from activities.task.context import StageContext
from domain.code_review.diffs import FileDiff
from domain.receipts.receipt import Change, Check, Proof
from domain.receipts.results import Results


async def examine(
    step: StageContext, change: Change, files: Sequence[FileDiff], checks: Sequence[Check]
) -> tuple[Proof | None, list[str]]:
    """Returns what the new tests prove, and the warnings about the checks' pass.

    Passing checks are run once more, since a `Check` does not have the result of each test.
    """
    results = Results()
    if checks and all(check.passed for check in checks):
        trial = Trial(f"tests-of-{change.commit[:12]}", change.commit)
        results = await run_with_reruns(step, trial)
    exam = Examination(step, change.but(warnings=()), await read_change(step, change), results)
    receipt = await write_receipt(exam, "")
    return receipt.proof, list(receipt.warnings)
