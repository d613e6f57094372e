"""The verify stage: runs the checks in a fresh clone of the commit, and writes the receipt."""

from activities.receipts.base_results import keep_results
from activities.receipts.check_caches import make_clone_for_checks
from activities.receipts.checks import run_tests
from activities.receipts.evidence import write_receipt
from activities.receipts.examination import Examination
from activities.receipts.reading import diffs_of, read_change
from activities.receipts.second_opinion import ask_second_opinion
from activities.receipts.trials import Trial, rerun_failures
from activities.task.context import StageContext
from activities.task.next_base import BaseConflict, move_to
from adapters.concurrency import alongside
from adapters.site import UNCOLLECTED
from domain.receipts.receipt import Change
from domain.receipts.results import Results
from domain.task.commands import BaseMoved, Verified
from domain.task.spec import Base
from domain.text import list_some


async def verify(step: StageContext) -> Verified | BaseMoved:
    """Checks the very commit that would be delivered, and reports its receipt.

    Work that belongs on another base is first carried over, and this stage then begins again.
    """
    change = step.task.change
    attempt = step.task.attempt
    if change is None:  # the attempt has no agent
        change = await step.branch.measure(step.base, await step.branch.reset_to_published())
        return BaseMoved(attempt=attempt.number, base=step.base, change=change)
    if step.task.next_base and not change.objections:
        try:
            return await _carry_over(step, step.task.next_base, change)
        except BaseConflict as conflict:
            change = change.but(objections=(str(conflict),))

    async with alongside(read_change(step, change)) as reading:
        change, results = await _run_checks(step, change)
        exam = Examination(step, change, await reading, results)
    if results.runs and not change.files:  # such a commit is as good as the base
        exam.known_base = results
    if results.runs and change.commit == change.base_commit:
        await keep_results(step, change.base_commit, results)

    receipt = await write_receipt(exam, attempt.claim.description if attempt.claim else "")
    receipt = await ask_second_opinion(step, receipt, diffs_of(exam.files))
    accepted = [one for one in step.task.spec.accepted_doubts if one not in receipt.doubts]
    return Verified(attempt=attempt.number, receipt=receipt.with_findings(doubts=accepted))


async def _carry_over(context: StageContext, base: Base, change: Change) -> BaseMoved:
    context, tip = await move_to(context, base, change.commit)
    moved = await context.branch.measure(context.base, tip)
    moved = moved.but(warnings=change.warnings, left_out=change.left_out)
    return BaseMoved(attempt=context.task.attempt_number, base=context.base, change=moved)


async def _run_checks(context: StageContext, change: Change) -> tuple[Change, Results]:
    """Runs the checks, and a failed one again. Returns the change with any new objection."""
    commands = context.task.recipe.checks or ()
    is_planner = context.task.spec.plan_role == "planner"
    if change.objections or is_planner or not (commands or change.submodules):
        return change, Results()
    trial = Trial(f"commit-{change.commit[:12]}", change.commit, on_branch=True)
    workspace = context.site.workspace(trial.name)
    missing_submodules = await make_clone_for_checks(context, workspace, change.commit)
    change = _object_to_dangling_submodules(context, change, missing_submodules)
    first = await run_tests(context, workspace, commands)
    return change, await rerun_failures(context, trial, first)


def _object_to_dangling_submodules(
    context: StageContext, change: Change, missing_submodules: list[str]
) -> Change:
    """Adds an objection if the change points a submodule at a commit that cannot be fetched."""
    dangling = [path for path in change.submodules if path in missing_submodules]
    if not dangling:
        return change
    objection = (
        "These submodules now point at commits that their repos do not have: "
        f"{list_some(dangling)}. Only submodules that the base declares can be moved, "
        f"and only to published commits. {context.rescue_note}"
    )
    context.site.remember(UNCOLLECTED)  # the agent's clone may hold the only copy of those commits
    return change.but(objections=(*change.objections, objection))
