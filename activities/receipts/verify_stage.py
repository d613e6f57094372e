"""Verify: the checks, in a fresh clone of the very commit that would be delivered."""

from activities.receipts import proof
from activities.receipts.checks import run_checks, run_on
from activities.task.clones import make_clone
from activities.task.context import StageContext
from adapters.concurrency import alongside
from adapters.workspace import UNCOLLECTED
from domain.receipts.receipt import Change, Check, judge
from domain.task.commands import Verified
from domain.text import name_some


async def verify(step: StageContext) -> Verified:
    change, recipe, attempt = step.task.change, step.task.recipe, step.task.attempt
    assert change is not None
    checks: list[Check] = []
    async with alongside(proof.changed_files(step, change)) as reading:
        if not change.objections and (recipe.checks or change.submodules):
            workspace = step.site.workspace(f"commit-{change.commit[:12]}")
            change = _object_to_dangling(
                step, change, missing=await make_clone(step, workspace, change.commit)
            )
            checks = await _compare_with_base(
                step, change, await run_checks(step, workspace, recipe.checks or ())
            )
        files = await reading
    shown, doubts = await proof.examine(step, change, files, checks)
    summary = attempt.claim.description if attempt.claim else ""
    receipt = judge(change, summary, checks, recipe.protected or (), doubts)
    return Verified(attempt=attempt.number, receipt=receipt.but(proof=shown))


async def _compare_with_base(
    step: StageContext, change: Change, checks: list[Check]
) -> list[Check]:
    failed = [check.command for check in checks if not check.passed]
    on_base = checks
    if failed and change.files:
        on_base = await run_on(step, f"base-for-{change.commit[:12]}", change.base_commit, failed)
    fails = {check.command: not check.passed for check in on_base}
    return [
        check if check.passed else check.but(fails_on_base=fails.get(check.command))
        for check in checks
    ]


def _object_to_dangling(step: StageContext, change: Change, missing: list[str]) -> Change:
    if dangling := [path for path in change.submodules if path in missing]:
        objection = (
            f"These submodules now point at commits that their repos do not have: {name_some(dangling)}. "
            f"Only submodules that the base declares can be moved, and only to published commits. {step.rescue_note}"
        )
        step.site.remember(UNCOLLECTED)
        return change.but(objections=(*change.objections, objection))
    return change
