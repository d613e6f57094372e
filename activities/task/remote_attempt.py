"""An attempt on another machine: sends its clone there, keeps its outpost going, and takes its work back."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import AsyncIterator
from dataclasses import replace

from activities.task.context import StageContext
from adapters import logs
from adapters.concurrency import alongside, forever, in_thread
from adapters.files import remove
from adapters.hosts.ssh_link import SshLink
from adapters.outpost import workspace_archive
from adapters.outpost.spool import RemoteJob, Spool
from adapters.outpost.tickets import Ticket
from adapters.process_launcher import ProcessSpec
from adapters.resources import Resources
from adapters.supervisor.job import SupervisorLost
from domain.errors import Refusal
from domain.fleet import ssh_host
from domain.task.commands import HostLost

_LOOK_SECONDS = 0.5
_LOOKS_TO_A_TICKET = 4
_CHORE_SECONDS = 3600
_FREE_FALSE_STARTS = 2  # a member's ticket can be lost in a restart


@contextlib.asynccontextmanager
async def tethered(step: StageContext) -> AsyncIterator[None]:
    """Within the block, no wait for the outpost can last for ever."""
    async with contextlib.AsyncExitStack() as stack:
        if step.task.attempt.at_outpost:
            step.site.post.open()
            await stack.enter_async_context(alongside(_give_up_when_forsaken(step)))
        if step.task.attempt.at_outpost and step.task.is_away:
            await stack.enter_async_context(alongside(forever(_keep_in_touch, step)))
        yield


async def send_clone(step: StageContext, token: str) -> None:
    folder = step.workspace.folder
    if not step.site.job("agent-arrive").begun:
        paths = itertools.chain(
            workspace_archive.walk(folder, step.workspace.clone.name),
            workspace_archive.walk(folder, "home"),
        )
        await in_thread(workspace_archive.pack, step.site.post.parcel, folder, paths)
    await _do(step, "agent-arrive", step.order("arrive", token=token))
    step.site.post.parcel.unlink(missing_ok=True)


async def mark_set_up(step: StageContext, start: str) -> None:
    await _do(step, "agent-mark", step.order("chore", name="mark", start=start))


async def take_work_back(step: StageContext) -> bool:
    """Makes the twin what the agent's clone has become. False if its machine is gone."""
    try:
        await _do(
            step, "leave", step.order("chore", name="leave", start=step.task.attempt.start_commit)
        )
    except SupervisorLost:
        if not step.site.post.is_gone:
            raise
        return False
    sent = RemoteJob(step.site.job("leave").folder).path_of("parcel")
    await in_thread(
        workspace_archive.unpack,
        sent,
        step.workspace.folder,
        step.resources.config.limits.push_bytes,
    )
    return True


async def _do(step: StageContext, name: str, order: ProcessSpec) -> None:
    log = step.site.folder / "outputs" / name
    try:
        end = (
            await step.run(name, replace(order, timeout=_CHORE_SECONDS), step.workspace, log)
        ).unless_cut_off()
    except SupervisorLost:
        remove(step.site.job(name).folder)
        raise
    if end.code:
        said = logs.last_lines(log, end.log_start, end.log_end, lines=5)
        raise Refusal(
            f"It failed on `{step.task.attempt.host}`, which keeps the clone in `rescued`: {said}"
        )


async def _give_up_when_forsaken(step: StageContext) -> None:
    await step.until(lambda task: task.attempt.forsaken)
    step.site.post.give_up()


async def _keep_in_touch(step: StageContext) -> None:
    """Silence counts only while an API process is there to be called, and never while this machine sleeps."""
    store, attempt, post = step.resources.store, step.task.attempt, step.site.post
    limit = step.resources.config.orchestrator.heartbeat_timeout_seconds
    seen, heard_at = post.seen, time.monotonic()
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        if seen != (seen := post.seen) or not await store.presence.any_alive("api"):
            heard_at = time.monotonic()
        if time.monotonic() - heard_at > limit:
            reason = f"Nothing was heard from `{attempt.host}` for {limit:g} s (`heartbeat_timeout_seconds`)."
            never_began = not seen and attempt.number <= step.task.retries + _FREE_FALSE_STARTS
            with contextlib.suppress(Refusal):
                forsaken = HostLost(attempt=attempt.number, reason=reason, blameless=never_began)
                await store.tasks.command(step.task.id, forsaken)


async def issue_tickets(resources: Resources, link: SshLink) -> None:
    """Again and again, since each starts an attempt's outpost only if that is not running. A member issues its own."""
    sandbox = link.settings.sandbox or resources.config.orchestrator.sandbox
    for look in itertools.count():
        if look % _LOOKS_TO_A_TICKET == 0:
            issued = set[str]()
        for task in await resources.store.fleet.tasks_on(ssh_host(link.name)):
            name, key = (
                f"{task.alias}-{task.attempt_number}",
                Spool(resources.data.work / task.alias).key,
            )
            if task.is_away and key and name not in issued:
                caches = resources.data.caches(task.spec.address).name
                link.issue(
                    name,
                    Ticket(
                        task.alias, key, caches, sandbox=sandbox, search_path=link.settings.path
                    ),
                )
                issued.add(name)
        await asyncio.sleep(_LOOK_SECONDS)
