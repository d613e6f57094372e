"""Gives a branch that has not been published the name that the repo's template asks for now."""

from dataclasses import replace

from activities.task.context import StageContext
from domain.task.branch_names import branch_for
from domain.task.commands import BranchRenamed
from domain.task.states import Stage


async def follow_branch_template(context: StageContext) -> StageContext:
    """Renames the branch if the template has changed, or gave a name that the origin has.

    Returns the context to go on with. No agent may be running, because its clone has the old name.
    """
    task = context.task
    template = context.repo.branch
    has_new_template = template != task.spec.branch_template
    may_be_taken = template is not None and task.base is None
    member_has_the_name = task.attempt.self_run and task.stage is Stage.PREPARE
    is_fixed = task.spec.branch or task.delivered_commit or task.pull or member_has_the_name
    if is_fixed or not (has_new_template or may_be_taken):
        return context
    if task.spec.repo == str(context.data.new_repo(task.alias)):
        return context  # the task's own repo, which has no settings

    listing = await context.branch.list_origin()
    on_origin = listing.branches
    if task.base and task.branch in on_origin:
        return context  # a person or a fleet member has published it
    renamed = task
    if has_new_template:
        spec = task.spec.but(branch_template=template)
        renamed = task.but(branch=branch_for(task.id, task.alias, spec))
    name = renamed.spare_branch if renamed.branch in on_origin else renamed.branch
    if name == task.branch and not has_new_template:
        return context

    listing.check_room_for(name)
    assert task.stage is not None
    report = BranchRenamed(
        attempt=task.attempt_number, stage=task.stage, branch=name, template=template
    )
    context = replace(context, task=await context.store.tasks.record(task.id, report))
    if task.base:
        await context.branch.take_over(task.branch)
    return context
