"""Starts a turn of an agent that runs as a process, with its briefing and its model."""

from dataclasses import asdict

from activities.task import services
from activities.task.context import StageContext
from adapters import logs
from adapters.files import read_json_object
from adapters.harnesses.harness import TurnModel
from adapters.site import UNCOLLECTED
from adapters.supervisor.job import Exit
from domain.agents.briefing import Briefing
from domain.config import NO_MODEL, Model
from domain.errors import BadInput
from domain.task.attachments import images_for_model
from domain.task.thread import recap


async def start_turn(step: StageContext) -> Exit:
    """Starts the agent's process for this turn, and waits for its exit."""
    agent = step.agent
    model = _choose_model(step)
    session = read_json_object(step.session_file)
    if session.get("harness", agent.harness) != agent.harness:
        session = {}  # a retry has named another agent
    briefing = await _briefing(step, session.get("heard"))
    turn_model = asdict(await _describe_model(step, model)) if model else None
    images = images_for_model(step.task.spec.attachments)
    spec = step.agents_order(
        "turn",
        harness=agent.harness,
        command=agent.command,
        keep=agent.keep,
        model=turn_model,
        session=session.get("id"),
        prompt=briefing.prompt,
        whole=briefing.whole,
        sequel=briefing.sequel,
        news=briefing.news,
        images={image.name: image.image_type for image in images},
    )
    await services.restart_if_lost(step)
    step.site.remember(UNCOLLECTED)
    return await step.run(step.turn_name, spec, step.workspace, step.log)


def _choose_model(context: StageContext) -> Model | None:
    """Returns the agent's model, or None if it has none or chooses its own.

    A CLI with its own login chooses the model, unless the agent's config entry names one.
    """
    name = context.agent.model
    models = context.config.models
    if context.task.spec.login:
        return None if name == "default" else models.get(name, Model(provider="", name=name))
    if name not in models and not context.agent.is_opaque:
        raise BadInput(NO_MODEL)
    return models.get(name)


async def _describe_model(context: StageContext, model: Model) -> TurnModel:
    """Describes the model for the agent, with the real size of its context window."""
    if context.task.spec.login or context.agent.is_opaque:
        context_tokens = model.context_tokens
    else:
        if warning := await context.gateway.measure_context(context.agent):
            logs.note(context.log, warning)
        context_tokens = context.gateway.context_sizes.of(model)
    return TurnModel(model.name, context_tokens, model.max_output_tokens, model.default_output)


async def _briefing(context: StageContext, last_message_in_session: int | None) -> Briefing:
    """Returns what the agent is given to read. A later turn also gets a recap of earlier turns."""
    store = context.store
    task = context.task
    is_first_turn = (task.attempt_number, task.attempt.turn) == (1, 1)
    if context.agent.is_opaque or is_first_turn:
        return await store.tasks.briefing(task)
    answered = max(last_message_in_session or 0, task.last_answer)
    briefing = await store.tasks.briefing(task.but(answered=answered))
    entries = [entry for entry in await store.threads.latest(task) if entry.role != "user"]
    return briefing.but(recap=recap(entries))
