"""Run: one turn of the agent, under a supervisor."""

import asyncio
import re
import signal
from dataclasses import replace

from activities import gateway
from activities.prepare import TOKEN
from activities.step import UNCOLLECTED, Step
from adapters import logs
from adapters.files import remove
from adapters.harnesses import HARNESSES
from adapters.harnesses.harness import Start, Turn
from adapters.supervisor.job import Exit, Job, SupervisorLost
from adapters.waiting import alongside, in_thread
from domain.commands import TurnEnded
from domain.task import Failure
from domain.text import shorten

_EXIT_AFTER_CLAIM_SECONDS = 5
_CALLS_US = re.compile(r"_BASE_URL|(Failed|Couldn.t) (to )?connect|Connection (refused|reset)|ECONNREFUSED")
_LONGEST_VARIABLE = 30_000  # characters; Linux allows 128 KiB


async def run(step: Step) -> TurnEnded:
    attempt = step.task.attempt
    report, job = TurnEnded(attempt=attempt.number, turn=attempt.turn), step.turn
    try:
        async with alongside(_end_after_claim(step, job)):
            end = await (job.wait() if job.begun else _start(step, job.folder.name))
        if end.signalled and not end.timed_out:
            raise SupervisorLost("it was ended from outside")
    except SupervisorLost as error:  # unless we ended it after its claim, which then has the last word
        lost = Failure(reason=f"The agent's supervisor was lost: {error}.", retry=True, lost=True)
        return report.but(failure=lost, our_downtime=await gateway.restarted_since(step.resources, job.started_at))
    failure = _failure(step, end)
    away = (
        bool(failure)
        and not end.timed_out
        and await _needed_us(step, end)
        and await gateway.was_away(step.resources, end)
    )
    if away:
        logs.note(step.log, "The agent failed while Shiftboss was down, so it gets another turn.")
    last_words = logs.last_lines(step.log, end.log_start, end.log_end, lines=1, length=500)
    return report.but(failure=failure, last_words=last_words, our_downtime=away)


async def _needed_us(step: Step, end: Exit) -> bool:
    """Any agent needs a model, but a script is not run twice unless it shows a sign of calling Shiftboss."""
    if step.resources.config.agent(step.task.spec.agent).harness != "shell":
        return True
    output = logs.last_lines(step.log, end.log_start, end.log_end)
    return bool(_CALLS_US.search(output) or _CALLS_US.search(await step.resources.store.tasks.prompt(step.task)))


async def _start(step: Step, name: str) -> Exit:
    agent = step.resources.config.agent(step.task.spec.agent)
    briefing = await step.resources.store.tasks.briefing(step.task)
    environment = step.environment(step.workspace) | agent.env | await _credentials(step)
    turn = Turn(agent, briefing, step.workspace.folder / name, environment)
    start = await in_thread(_write_turn, turn)
    step.site.remember(UNCOLLECTED)
    environment |= start.environment
    timeout = step.task.spec.timeout_seconds
    return await step.site.run(name, list(start.argv), step.workspace, environment, step.log, timeout, start.stdin)


def _write_turn(turn: Turn) -> Start:
    remove(turn.folder)
    turn.folder.mkdir()
    start = HARNESSES[turn.agent.harness](turn)
    if not (news := turn.briefing.news):
        return start
    (turn.folder / "message").write_bytes(news.encode())
    message = {
        "SHIFTBOSS_MESSAGE": shorten(news, _LONGEST_VARIABLE),
        "SHIFTBOSS_MESSAGE_FILE": str(turn.folder / "message"),
    }
    return replace(start, environment={**message, **start.environment})


async def _credentials(step: Step) -> dict[str, str]:
    url, token = await gateway.gateway_url(step.resources), step.site.recall(TOKEN)
    if token is None:
        raise SupervisorLost("its workspace is gone")
    urls = {"MINION_API_BASE_URL": f"{url}/", "OPENAI_BASE_URL": f"{url}/v1", "ANTHROPIC_BASE_URL": url}
    return urls | dict.fromkeys(("MINION_API_TOKEN", "OPENAI_API_KEY", "ANTHROPIC_AUTH_TOKEN"), token)


async def _end_after_claim(step: Step, job: Job) -> None:
    """An agent that has called complete or fail has had its turn, whether or not it exits."""
    await step.until(lambda task: task.attempt.claim is not None)
    await asyncio.sleep(_EXIT_AFTER_CLAIM_SECONDS)
    job.signal(signal.SIGTERM)


def _failure(step: Step, end: Exit) -> Failure | None:
    if end.timed_out:
        limit = step.task.spec.timeout_seconds
        return Failure(reason=f"The agent timed out after {limit:g} s. Give it a longer timeout.")
    if end.code == 0:
        return None
    output = logs.last_lines(step.log, end.log_start, end.log_end, lines=10, length=1500)
    return Failure(reason=f"The agent exited with status {end.code}.\n{output}".strip())
