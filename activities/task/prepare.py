"""The prepare stage: opens the task's branch, clones it, makes a token, and runs the set-up."""

import shlex
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from activities.receipts.base_results import known_trouble
from activities.task import environment, services
from activities.task.api_availability import gateway_url
from activities.task.attachments import attachment_hints, write_attachments
from activities.task.branch_name import follow_branch_template
from activities.task.clean import remove_site
from activities.task.clones import make_clone, missing_content_notices, moved_base_notices
from activities.task.context import StageContext
from activities.task.opening import (
    OPENED_NOTE,
    missing_dependency_notices,
    open_branch,
    unreached_base,
)
from activities.task.tool_versions import pin_notices
from activities.task.tools_and_skills import copy_skills, start_tools
from adapters import logs
from adapters.git.clone import Settings, configure
from adapters.site import ATTEMPT, TOKEN
from domain.errors import Refusal
from domain.receipts.receipt import explain_failures
from domain.task import attempt_tokens
from domain.task.attempt import Failure, Hold
from domain.task.commands import Abandoned, Prepared
from domain.task.states import Stage


async def prepare(step: StageContext) -> Prepared | Abandoned:
    """Makes everything ready for the agent, or puts the task on hold for disk space or budget."""
    number = step.task.attempt_number
    await _clear_earlier_attempt(step)
    if failure := _short_of_disk(step) or await _budget_spent(step):
        return Abandoned(attempt=number, stage=Stage.PREPARE, failure=failure)

    step.site.remember(ATTEMPT, str(number))
    # Once the branch is open, a clone may have its name, so it is too late to rename it.
    if not step.site.recall(OPENED_NOTE):
        step = await follow_branch_template(step)
    step, start = await open_branch(step)
    report = await _prepare_for_agent(step, start)
    if unreached := unreached_base(step):
        asked_for = unreached.base if step.task.asked_base else None
        return report.but(next_base=asked_for)
    return report


async def _prepare_for_agent(context: StageContext, start: str) -> Prepared:
    attempt = context.task.attempt
    if attempt.self_run and attempt.claimant:  # the fleet member makes its own clone
        _refuse_if_confined(context)
        token_hash = attempt.claimant.token_hash
        hints = attachment_hints(context) + await _hints(context, start)
        return Prepared(
            attempt=attempt.number,
            base=context.base,
            start_commit=start,
            token_hash=token_hash,
            hints=hints,
        )
    return await _prepare_workspace(context, start)


def _refuse_if_confined(context: StageContext) -> None:
    """Refuses a task whose sandbox settings a member that runs its own agent would not keep."""
    if keys := context.confinement.demands:
        raise Refusal(
            f"The config sets `{keys[0]}` for this repo, which Shiftboss cannot enforce on "
            f"`{context.task.attempt.host}`, as that runs its own client. "
            "Give the task to a member that runs `shiftboss join`."
        )


async def _prepare_workspace(context: StageContext, start: str) -> Prepared:
    """Clones the start commit for the agent, and sets the clone up."""
    missing_submodules = await make_clone(context, context.workspace, start)
    notices = await missing_content_notices(context, missing_submodules)
    notices += await missing_dependency_notices(context)
    notices += await write_attachments(context)
    notices += await copy_skills(context)
    notices += await start_tools(context)
    # The set-up sees the notices in its environment.
    attempt = context.task.attempt.but(notices=notices)
    context = replace(context, task=context.task.but(current=attempt))

    token = context.site.recall(TOKEN)
    if not token:
        token = attempt_tokens.mint(context.task.alias)
        await _connect_to_mirror(context, token)
        for notice in notices:
            logs.note(context.log, notice)
        context.site.remember(TOKEN, token)

    await context.host.receive_clone(token)
    notices += await _bring_up_environment(context, start)
    notices += await pin_notices(context, context.workspace)
    hints = attachment_hints(context) + await _hints(context, start)
    await context.host.hide_set_up_files(start)

    return Prepared(
        attempt=context.task.attempt_number,
        base=context.base,
        start_commit=start,
        token_hash=attempt_tokens.digest(token),
        notices=notices,
        hints=hints,
    )


async def _hints(context: StageContext, start: str) -> tuple[str, ...]:
    """Returns what the agent should know of its base: that it has moved, and what fails on it."""
    trouble = await known_trouble(context)
    if context.task.attempt_number == 1:
        for hint in trouble:
            logs.note(context.log, hint)
    if unreached := unreached_base(context):
        logs.note(context.log, unreached.instruction)
        return unreached.instruction, *trouble
    return await moved_base_notices(context, start) + trouble


async def _connect_to_mirror(context: StageContext, token: str) -> None:
    """Makes the mirror the clone's `origin`, so that a plain `git commit` and `git push` work."""
    task = context.task
    server_url = await gateway_url(context.resources)
    url = context.resources.networks.url_inside(context.confinement, server_url)
    credentials = context.workspace.home / ".git-credentials"
    credentials.write_text(url.replace("://", f"://agent:{token}@", 1) + "\n")
    settings: Settings = {
        ("remote", "origin"): {
            "url": f"{url}/git/{task.alias}.git",
            "fetch": "+refs/heads/*:refs/remotes/origin/*",
        },
        ("branch", task.branch): {"remote": "origin", "merge": f"refs/heads/{task.branch}"},
        ("credential",): {"helper": f"store --file={shlex.quote(str(credentials))}"},
        ("user",): {"name": context.identity.name, "email": context.identity.email},
    }
    configure(context.workspace.clone, settings)


async def _clear_earlier_attempt(context: StageContext) -> None:
    """Removes what an earlier attempt left on the site because its clean stage failed."""
    if context.site.recall(ATTEMPT) in (None, str(context.task.attempt_number)):
        return
    await remove_site(context, context.site)
    context.host.reopen_site()


def _short_of_disk(context: StageContext) -> Failure | None:
    """Returns a failure with a hold if there is too little disk space to begin an attempt."""
    floor = context.config.limits.free_disk_bytes
    has_begun = bool(context.site.recall(ATTEMPT))
    if has_begun or context.resources.free_bytes >= floor:
        return None
    reason = f"Less than {floor:,} bytes of disk are free (`limits.free_disk_bytes`)."
    doublings = min(context.task.times_held, 6)
    until = datetime.now(UTC) + timedelta(seconds=min(5 * 2**doublings, 300))
    return Failure(reason=reason, hold=Hold(waiting_for="disk", until=until, reason=reason))


async def _budget_spent(context: StageContext) -> Failure | None:
    """Returns the failure of a shared or a key's budget that is spent, so that nothing is cloned.

    A script may need no model, so it starts anyway and is refused only if it calls a model.
    """
    task = context.task
    caps = context.config.budget.shared_caps
    if task.attempt.self_run or context.agent.harness == "shell" or task.spec.login:
        return None
    for cap in await context.store.ledger.standing(None, caps, task.spec.owner):
        if cap.spent >= cap.size:
            return cap.failure(datetime.now(UTC))
    return None


async def _bring_up_environment(context: StageContext, start: str) -> tuple[str, ...]:
    """Brings up the repo's environment, and returns any notices. A failure on the base is fatal."""
    recipe = context.task.recipe
    failed = await environment.bring_up(context, context.workspace, context.log)
    if not failed:
        return services.notices(context)
    part = "install" if failed.command == recipe.install else "set-up"
    if start == context.base.commit:
        explanation = explain_failures([failed])[0]
        raise Refusal(explanation if failed.service else f"The {part} {explanation}")
    # Earlier work on the branch may have broken it, and only the agent can mend that.
    missing = "services" if failed.service else part
    return (f"The agent started without its {missing}: {failed.describe_failure()}",)
