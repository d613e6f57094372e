"""The `verify` operation: runs the checks again on a finished task's commit."""

import secrets

from activities.receipts.check_caches import make_clone_for_checks
from activities.receipts.checks import run_checks
from activities.task.context import StageContext
from domain.task.commands import OperationEnded


async def recheck(step: StageContext) -> OperationEnded:
    """Runs the checks in a fresh clone of the receipt's commit, and reports their results."""
    assert step.task.receipt is not None
    workspace = step.site.workspace(f"again-{secrets.token_hex(2)}")
    await make_clone_for_checks(step, workspace, step.task.receipt.commit)
    checks = await run_checks(step, workspace, step.task.recipe.checks or ())
    return OperationEnded(errand="verify", checks=checks)
