"""Run: one turn of the agent, under a supervisor."""

import re
from datetime import UTC, datetime, timedelta

from activities.builtin_agent.task_turn import BuiltinTurn
from activities.task import api_availability, monitor_agent
from activities.task.context import StageContext
from activities.task.error_policy import outage_hold
from activities.task.start_agent import start_turn
from adapters import logs
from adapters.concurrency import alongside, first_of
from adapters.harnesses.journal import Outcome
from adapters.supervisor.job import Exit, SupervisorLost
from domain.task.commands import TurnEnded
from domain.task.model import Failure, Hold
from domain.task.thread import entry

_CALLS_US = re.compile(
    r"_BASE_URL|\bgit (push|pull|fetch|ls-remote)\b|/git/\w+\.git"  # it names the API or the mirror
    r"|(Failed|Couldn.t) (to )?connect|Connection (refused|reset)|ECONN(REFUSED|RESET)"  # it found nobody there
    r"|Empty reply from server|RPC failed|remote end hung up|\b503\b"  # it was cut off, or turned away
)
_LONGEST_HOLD = timedelta(days=31)


async def run(step: StageContext) -> TurnEnded:
    report, job = (
        TurnEnded(attempt=step.task.attempt_number, turn=step.task.attempt.turn),
        step.turn,
    )
    if step.task.attempt.self_run:
        return report.but(failure=await _await_member(step))
    if step.agent.harness == "builtin":  # its Invocation has ended by now
        cut_off = Failure(
            reason="The agent's Invocation workflow was ended in Temporal.", retry=True, lost=True
        )
        return BuiltinTurn(step, {}).outcome or report.but(failure=cut_off)
    try:
        async with monitor_agent.monitoring(step):
            end = await (job.wait() if job.begun else start_turn(step))
        if stalled := monitor_agent.stall(step):
            return report.but(failure=stalled)
        end.unless_cut_off()
    except (
        SupervisorLost
    ) as error:  # unless we ended it, over a claim or an obstacle, which then has the last word
        if not step.turn.begun and step.turn.folder.exists():  # it never got as far as the agent
            raise
        lost = Failure(reason=f"The agent's supervisor was lost: {error}.", retry=True, lost=True)
        return report.but(
            failure=lost,
            our_downtime=api_availability.restarted_since(step.resources, step.turn.started_at),
        )

    outcome = await monitor_agent.read_journal(step)
    if failure := _failure(step, end, outcome):
        return report.but(
            failure=failure, our_downtime=not failure.hold and await _for_want_of_us(step, end)
        )
    if outcome:
        return report.but(last_words=outcome.text)
    last_words = logs.last_lines(step.log, end.log_start, end.log_end, lines=1, length=500)
    if last_words:
        await step.resources.store.threads.add(
            step.task, {f"{report.attempt}.{report.turn}": entry("assistant", last_words)}
        )
    return report.but(last_words=last_words)


async def _await_member(step: StageContext) -> Failure | None:
    """Its time runs on while Shiftboss is down, so it gets a while to report after a restart."""
    began, left = step.task.attempt.started_at, step.task.spec.timeout_seconds
    left -= (datetime.now(UTC) - began).total_seconds()
    if api_availability.restarted_since(step.resources, began.timestamp()):
        left = max(left, step.resources.config.orchestrator.heartbeat_timeout_seconds)
    async with alongside(step.until(monitor_agent.turn_is_over)) as reported:
        await first_of(reported, timeout=max(left, 0))
        return None if reported.done() else step.timeout_failure


def _failure(step: StageContext, end: Exit, outcome: Outcome | None) -> Failure | None:
    """What a CLI reports outranks its exit status: they exit 0 after many an error."""
    if end.timed_out:
        return step.timeout_failure
    if (
        end.disk_full
        and end.code
        and (hold := outage_hold(step, "disk", "The agent failed while the disk was full."))
    ):
        return Failure(reason=hold.reason, hold=hold)
    if outcome and outcome.outcome == "limit" and step.task.spec.login:
        now = datetime.now(UTC)
        unstated = now + timedelta(minutes=min(5 * 2 ** min(step.task.times_held, 4), 60))
        stated = outcome.until and min(
            datetime.fromtimestamp(outcome.until, UTC), now + _LONGEST_HOLD
        )
        hold = Hold(
            waiting_for="a usage limit",
            until=stated if stated and stated > now else unstated,
            reason=outcome.text,
        )
        return Failure(reason=outcome.text, hold=hold)
    if outcome and outcome.outcome != "success":
        return Failure(reason=f"The agent reported an error: {outcome.text}")
    if end.code == 0:
        return None
    output = logs.last_lines(step.log, end.log_start, end.log_end, lines=10, length=1500)
    return Failure(reason=f"The agent exited with status {end.code}.\n{output}".strip())


async def _for_want_of_us(step: StageContext, end: Exit) -> bool:
    """An agent needs a model, but a script is not run twice unless it shows a sign of calling Shiftboss."""
    if end.timed_out or step.task.spec.login:
        return False
    if step.agent.harness == "shell":
        output = logs.last_lines(step.log, end.log_start, end.log_end)
        if not _CALLS_US.search(output + await step.resources.store.tasks.prompt(step.task)):
            return False
    if away := await api_availability.was_away(step.resources, end):
        logs.note(step.log, "The agent failed while Shiftboss was down, so it gets another turn.")
    return away
