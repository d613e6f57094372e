"""Makes sure that a delivered branch has one pull request, and merges it."""

from activities.task.context import StageContext
from adapters.concurrency import locked
from adapters.forges.project import Project
from domain.errors import ForgeRefusal, Refusal
from domain.forge import comment_text
from domain.forge.model import Pull, PullDetails
from services.forge_events import handle_pull_request


async def publish(step: StageContext) -> Pull | None:
    """Looks before it creates: an earlier try, or the member, may have opened it."""
    task, project = step.task, step.resources.forges.project_of(step.task)
    if not project or not (task.spec.pull_request or task.pull or task.attempt.self_run):
        return None
    async with locked(step.resources.data.forge_lock(task.alias)):
        try:
            return await _publish(step, project)
        except ForgeRefusal as refusal:
            if refusal.status not in (409, 422):  # it may have been opened between the look and now
                raise
            return await _publish(step, project)


async def merge(project: Project, pull: Pull, commit: str) -> Pull:
    try:
        await project.merge(pull.number, commit)
    except ForgeRefusal as refusal:
        raise Refusal(f"{pull.url} was not merged. {refusal}") from None
    return (await project.pull(pull.number)).pull.but(state="merged")


async def _publish(step: StageContext, project: Project) -> Pull | None:
    task, receipt = step.task, step.task.receipt
    assert receipt is not None
    base = step.base.branch or (await step.branch.origin.list()).head_branch or "main"
    found = await _existing(step, project, base, receipt.commit)
    if found and found.pull.state == "merged":
        return found.pull
    if (
        found and found.pull.state == "closed" and task.open_pull
    ):  # only a retry after that reopens it
        await handle_pull_request(step.resources, task, found.pull)
        return found.pull
    usage = (await step.resources.store.ledger.totals([task.id]))[task.id]
    body = comment_text.pull_body(task, receipt, usage, found.body if found else "")
    if found and (found.body != body or found.pull.state == "closed"):
        found = await project.edit_pull(
            found.pull.number, body, reopen=found.pull.state == "closed"
        )
    if not found and task.spec.pull_request:
        found = await project.open_pull(task.branch, base, comment_text.pull_title(task), body)
    return found.pull.but(head=receipt.commit) if found else None


async def _existing(
    step: StageContext, project: Project, base: str, commit: str
) -> PullDetails | None:
    """One that was merged without this commit is of no use for it."""
    found = await project.pull(step.task.pull.number) if step.task.pull else None
    if not found or found.pull.state != "open":
        other = await project.find_pull(step.task.branch, base)
        if (
            other and other.base == base and await project.can_write(other.author or "")
        ):  # anyone can open one
            found = other if not found or other.pull.state == "open" else found
    return None if found and found.pull.state == "merged" and found.pull.head != commit else found
