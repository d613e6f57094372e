"""Starts a turn of an agent that runs as a process: its briefing and its model."""

from dataclasses import asdict

from activities.task.context import StageContext
from adapters import logs
from adapters.files import read_record
from adapters.harnesses.harness import TurnModel
from adapters.supervisor.job import Exit
from adapters.workspace import UNCOLLECTED
from domain.agents.briefing import Briefing
from domain.config import NO_MODEL, Model
from domain.errors import BadInput
from domain.task.thread import recap


async def start_turn(step: StageContext) -> Exit:
    agent, model, saved = step.agent, _model(step), read_record(step.session_file)
    briefing = await _briefing(step, saved.get("heard"))
    order = step.agents_order(
        "turn",
        harness=agent.harness,
        command=agent.command,
        keep=agent.keep,
        model=model and asdict(await _describe(step, model)),
        session=saved.get("id"),
        prompt=briefing.prompt,
        whole=briefing.whole,
        sequel=briefing.sequel,
        news=briefing.news,
    )
    step.site.remember(UNCOLLECTED)
    return await step.run(step.turn_name, order, step.workspace, step.log)


async def _describe(step: StageContext, model: Model) -> TurnModel:
    """Describe the model to the agent, with the real size of its context."""
    if not (step.task.spec.login or step.agent.is_opaque):
        gateway = step.resources.gateway
        if warning := await gateway.measure_context(step.agent):
            logs.note(step.log, warning)
        context_tokens = gateway.context_sizes.of(model)
    else:
        context_tokens = model.context_tokens
    return TurnModel(model.name, context_tokens, model.max_output_tokens, model.default_output)


async def _briefing(step: StageContext, in_its_conversation: int | None) -> Briefing:
    store, task = step.resources.store, step.task
    if step.agent.is_opaque or (task.attempt_number, task.attempt.turn) == (1, 1):
        return await store.tasks.briefing(task)
    briefing = await store.tasks.briefing(
        task.but(answered=max(in_its_conversation or 0, task.last_answer))
    )
    entries = [entry for entry in await store.threads.latest(task) if entry.role != "user"]
    return briefing.but(recap=recap(entries))


def _model(step: StageContext) -> Model | None:
    """With its own login, a CLI chooses the model unless the agent's entry names one."""
    name, models = step.agent.model, step.resources.config.models
    if step.task.spec.login:
        return None if name == "default" else models.get(name, Model(provider="", name=name))
    if name not in models and not step.agent.is_opaque:
        raise BadInput(NO_MODEL)
    return models.get(name)
