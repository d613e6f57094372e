"""The config's tables for pipelines, which are graphs of steps."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Self

from pydantic import Field, model_validator

from domain.config.agents import Agent
from domain.parsing import suggest
from domain.task.recipe import Checks
from domain.values import Input, Name, NonBlank, OneOrMany, Seconds

CODE_REVIEW = "code-review"


class PipelineStep(Input):
    """One step of a pipeline: an agent, its prompt and the steps that must complete first."""

    agent: Name
    depends_on: Annotated[tuple[Name, ...], OneOrMany] = ()
    prompt: NonBlank | None = None
    timeout_seconds: Seconds | None = None
    max_retries: Annotated[int, Field(ge=0, le=100)] | None = None
    # These two are for a coding agent's task.
    repo: NonBlank | None = None
    checks: Checks = None

    def problem_with(self, agents: Mapping[str, Agent]) -> str | None:
        """Returns why the configured agents cannot run this step, or None if they can."""
        agent = agents.get(self.agent)
        if not agent:
            hint = suggest(self.agent, agents)
            return f"names the agent `{self.agent}`, which is not configured. {hint}"
        if agent.harness == "shell" and not self.prompt:
            return "needs a `prompt`, which is its script"
        if not agent.needs_a_clone and (self.repo or self.checks):
            return f"has `repo` or `checks`, but `{self.agent}` is no coding agent"
        return None


class Pipeline(Input):
    """A `[pipelines.NAME]` table: named steps whose dependencies have no cycle."""

    steps: Annotated[dict[Name, PipelineStep], Field(min_length=1)]
    wait_seconds: Seconds = 600  # for the runtime contract's answer

    @model_validator(mode="after")
    def _steps_can_be_ordered(self) -> Self:
        check_order({name: step.depends_on for name, step in self.steps.items()})
        return self


def check_order(dependencies: Mapping[str, Sequence[str]]) -> None:
    """Raises `ValueError` if a step depends on an unknown one, or the steps have a cycle."""
    for name, needs in dependencies.items():
        if unknown := [needed for needed in needs if needed not in dependencies]:
            raise ValueError(
                f"has a step `{name}` that depends on the unknown `{unknown[0]}`. "
                f"{suggest(unknown[0], dependencies)}"
            )
    try:
        TopologicalSorter(dependencies).prepare()
    except CycleError as cycle:
        raise ValueError(f"has a cycle: {' -> '.join(cycle.args[1])}") from None


BUILT_IN_PIPELINES = {
    CODE_REVIEW: Pipeline(
        steps={
            "analyze": PipelineStep(agent="code-analyzer"),
            "security": PipelineStep(agent="security-scanner"),
            "summarize": PipelineStep(
                agent="review-summarizer", depends_on=("analyze", "security")
            ),
        }
    )
}
