"""Turns the steps that a planner or a person wrote into a plan's steps, or says what is wrong."""

import json
import re
from collections.abc import Sequence

from domain.config import Config, PipelineStep
from domain.config.pipelines import check_order
from domain.errors import BadInput
from domain.parsing import parse, suggest
from domain.plans.plan import Plan, PlanStep
from domain.plans.request import NewStep
from domain.values import Value

LONGEST_ANSWER = 1_000_000

_START_OF_OBJECT = re.compile(r'\{\s*"')
_MOST_TRIES = 5000  # at reading an object out of one answer


class _Answer(Value):
    steps: tuple[NewStep, ...]


def steps_in_answer(answer: str) -> tuple[NewStep, ...]:
    """Returns the steps in a planner's answer, which may have prose or a code fence around it."""
    decoder = json.JSONDecoder()
    found = None
    problem = "it has no JSON object with the key `steps`"
    end = 0
    for opening in list(_START_OF_OBJECT.finditer(answer))[-_MOST_TRIES:]:
        if opening.start() < end:  # inside the object that was just read
            continue
        try:
            value, end = decoder.raw_decode(answer, opening.start())
        except (ValueError, RecursionError) as error:
            if answer.startswith('"steps"', opening.end() - 1):
                problem = f"it is not valid JSON ({error})"
            continue
        if "steps" in value:
            found = value  # the last such object counts
    if found is None:
        raise BadInput(f"The answer cannot be read: {problem}.")
    return parse(_Answer, found, "The answer").steps


def steps_for(plan: Plan, written: Sequence[NewStep], config: Config) -> dict[str, PlanStep]:
    """Returns the plan's steps as they are after a proposal. Raises `BadInput` if it cannot run.

    A step that has landed is kept, whether or not it is written again, and only its checks can
    change. Any other step keeps its task, and so its work, if only its `after` has changed.
    """
    steps = dict(plan.steps_in("completed"))
    seen: set[str] = set()
    for new in written:
        if new.name in seen:
            raise BadInput(f"The plan has two steps that are named `{new.name}`.")
        seen.add(new.name)
        settings = _settings_of(new, plan, config)
        old = plan.steps.get(new.name)
        is_same = old is not None and old.settings.but(depends_on=settings.depends_on) == settings
        if new.name not in steps:
            task_id = old.task_id if old and is_same else None
            steps[new.name] = PlanStep(settings=settings, task_id=task_id)
        elif old and old.settings.prompt != settings.prompt:
            raise BadInput(
                f"The step `{new.name}` has landed, so it cannot be changed. "
                "Leave it out, and add a step with another name."
            )
        elif old and new.checks is not None:
            steps[new.name] = old.but(settings=old.settings.but(checks=settings.checks))
    if not steps:
        raise BadInput("A plan needs at least 1 step.")
    limit = config.limits.pipeline_steps
    if len(steps) > limit:
        raise BadInput(f"A plan can have {limit} steps at most (`limits.pipeline_steps`).")
    try:
        check_order({name: step.settings.depends_on for name, step in steps.items()})
    except ValueError as problem:
        raise BadInput(f"The plan {problem}") from None
    return steps


def _settings_of(step: NewStep, plan: Plan, config: Config) -> PipelineStep:
    agent = step.agent or plan.request.agent or config.orchestrator.usual_agent
    if agent not in config.agents:
        raise BadInput(
            f"The step `{step.name}` names the agent `{agent}`, which is not configured. "
            f"{suggest(agent, config.agents)}"
        )
    return PipelineStep(
        agent=agent,
        prompt=step.prompt,
        depends_on=tuple(dict.fromkeys(step.after or ())),
        checks=step.checks or None,
    )
