"""A run of a pipeline, with its steps' outputs and tokens."""

from datetime import datetime
from typing import Any

from adapters.store import runs
from api.invocations import TokenCounts
from api.service import Service
from domain.llm.usage import Tokens
from domain.pipelines.run import Run, RunState, StepState
from domain.values import Value


class StepView(Value):
    agent: str
    status: StepState
    depends_on: tuple[str, ...]
    output: dict[str, Any]
    error: str | None
    duration_ms: int
    task_id: str | None


class RunView(Value):
    id: str
    pipeline: str
    state: RunState
    error: str | None
    trigger: dict[str, Any]
    steps: dict[str, StepView]
    tokens: TokenCounts
    created_at: datetime
    ended_at: datetime | None
    duration_ms: int
    review_url: str | None


async def show_run(service: Service, run: Run, with_data: bool = True) -> RunView:
    store, tokens = (
        service.resources.store,
        sum((step.tokens for step in run.steps.values()), Tokens()),
    )
    data = (
        await store.runs.data(run, [runs.TRIGGER, *map(runs.output_of, run.steps)])
        if with_data
        else {}
    )
    for used in (
        await store.ledger.totals([step.task_id for step in run.steps.values() if step.task_id])
    ).values():
        tokens += Tokens(
            input=used.input_tokens, cached=used.cached_tokens, output=used.output_tokens
        )
    steps = {
        name: StepView(
            agent=step.settings.agent,
            status=step.state,
            depends_on=step.settings.depends_on,
            output=data.get(runs.output_of(name), {}),
            error=step.error,
            duration_ms=step.milliseconds,
            task_id=step.task_id,
        )
        for name, step in run.steps.items()
    }
    shown = {
        "trigger": data.get(runs.TRIGGER, {}),
        "steps": steps,
        "tokens": TokenCounts.of(tokens),
    }
    return RunView(
        **dict(run) | shown,
        duration_ms=run.milliseconds,
        review_url=run.review and run.review.review_url,
    )
