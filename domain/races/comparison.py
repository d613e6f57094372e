"""Compares how agents did on a set of tasks."""

import statistics
from collections.abc import Mapping, Sequence

from domain.llm.usage import Usage
from domain.receipts.receipt import Verdict
from domain.task.model import Task
from domain.values import Value


class Score(Value):
    """The totals of one agent's tasks."""

    tasks: int
    settled: int
    succeeded: int  # completed, or in review
    verified: int
    no_worse: int = 0
    lost: int = 0  # those of the settled that a fault of the machinery ended
    with_warnings: int  # those that succeeded with a doubt
    median_seconds: float | None  # of its attempts, without the wait for a slot or lost tasks
    cost_usd: float | None


def compare(tasks: Sequence[Task], usage: Mapping[str, Usage]) -> dict[str, Score]:
    """Returns each agent's score, by name. `usage` holds what each task spent, by task id."""
    agents = sorted({task.spec.agent for task in tasks})
    return {
        agent: _score([task for task in tasks if task.spec.agent == agent], usage)
        for agent in agents
    }


def _score(tasks: Sequence[Task], usage: Mapping[str, Usage]) -> Score:
    settled = [task for task in tasks if task.settled]
    judged = [task for task in settled if not task.met_a_fault]
    succeeded = [task for task in settled if task.state.is_success]
    receipts = [task.receipt for task in succeeded if task.receipt]
    costs = [task.spec.known_cost(usage[task.id].cost_usd) for task in tasks]
    seconds = [_seconds_at_work(task) for task in judged if task.current]
    return Score(
        tasks=len(tasks),
        settled=len(settled),
        succeeded=len(succeeded),
        verified=sum(receipt.verdict is Verdict.VERIFIED for receipt in receipts),
        no_worse=sum(receipt.verdict is Verdict.NO_WORSE for receipt in receipts),
        lost=len(settled) - len(judged),
        with_warnings=sum(bool(receipt.doubts) for receipt in receipts),
        median_seconds=statistics.median(seconds) if seconds else None,
        cost_usd=None if None in costs else sum(filter(None, costs)),
    )


def _seconds_at_work(task: Task) -> float:
    """Adds up the durations of a task's attempts, including one that is not yet cleaned up."""
    spans = {task.attempt_number: task.updated_at - task.attempt.started_at}
    spans |= {past.number: past.ended_at - past.started_at for past in task.past}
    return sum(span.total_seconds() for span in spans.values())
