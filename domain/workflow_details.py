"""Writes what the Temporal UI shows of a workflow, which it renders as Markdown.

Whatever is written here enters a history, so text is masked and cut short first.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import quote

from domain.pipelines.run import Run
from domain.plans.plan import Plan
from domain.task.model import Task
from domain.text import hide, plain, redact, shorten
from domain.workflow_types import TaskProfile, TaskStatus

LONGEST_ERROR = 2000
LONGEST_MESSAGE = 200
_LONGEST_NAME = 200
_LONGEST_SUMMARY = 100
_MOST_STEPS = 30


@dataclass(frozen=True)
class Describer:
    """Describes tasks, runs and plans, with the config's secrets hidden."""

    secrets: Sequence[str] = ()
    dashboard_url: str | None = None

    def mask(self, text: str, limit: int) -> str:
        """Returns the start of a text. Secrets go first, so that no half of one is left."""
        return shorten(plain(redact(hide(text, self.secrets))), limit)

    def summary(self, title: str) -> str:
        """Returns the one line by which a workflow is known."""
        return as_markdown(self.mask(title, _LONGEST_SUMMARY))

    def heading(self, task: Task) -> str:
        """Returns a task's title, repo, agent and branch, and its link."""
        facts = [
            f"Repo {self._name(task.spec.repo)}",
            f"agent {self._name(task.spec.agent)}",
            f"branch {as_code(self.mask(task.branch, _LONGEST_NAME))}",
        ]
        title = f"### {self._name(task.spec.title)}"
        return _paragraphs(title, " · ".join(facts), self.link("tasks", task.alias))

    def profile(self, task: Task) -> TaskProfile:
        """Returns what a task's workflow needs in order to describe it."""
        return TaskProfile(
            heading=self.heading(task),
            operations=self._operations(task),
            repo=self.mask(task.spec.repo, _LONGEST_NAME),
            agent=self.mask(task.spec.agent, _LONGEST_NAME),
            labels=tuple(self.mask(label, _LONGEST_NAME) for label in task.labels),
            owner=self.mask(task.spec.owner, _LONGEST_NAME),
        )

    def run_details(self, run: Run) -> str:
        """Returns a run's state, its steps that are under way, its error and its link."""
        return _paragraphs(self._progress(run), self.link("runs", run.id))

    def plan_details(self, plan: Plan) -> str:
        """Returns a plan's title and state, its steps that are under way, and its error."""
        return _paragraphs(f"### {self._name(plan.title)}", self._progress(plan))

    def _progress(self, graph: Run | Plan) -> str:
        steps = graph.steps.items()
        active = [(name, one) for name, one in steps if one.state == "running" or one.waiting_for]
        lines = []
        for name, step in active[:_MOST_STEPS]:
            doing = f"waiting for {step.waiting_for}" if step.waiting_for else step.state
            task = f", as {as_code(f'task/{step.task_id}')}" if step.task_id else ""
            lines.append(f"- {self._name(name)}: {doing}{task}")
        error = graph.error and _code_block(self.mask(graph.error, LONGEST_ERROR))
        return _paragraphs(f"**{graph.state}**", "\n".join(lines), error)

    def link(self, kind: str, name: str) -> str | None:
        """Returns a link to the dashboard's page of one of its `tasks`, `runs` or `races`."""
        if not self.dashboard_url:
            return None
        url = quote(redact(self.dashboard_url).rstrip("/"), safe=":/[]%")
        return f"[Open in the dashboard]({url}/#/{kind}/{quote(name)})"

    def _operations(self, task: Task) -> str:
        if task.is_busy:
            return f"Under way: {task.errand or 'merge'}."
        if entry := task.open_entry:
            return f"In the merge queue of {as_code(entry.base)}."
        if task.merged_commit:
            return f"Merged as {as_code(task.merged_commit)}."
        if error := task.merge_error or task.errand_error:
            failed = "The last merge failed:" if task.merge_error else "The last operation failed:"
            return _paragraphs(failed, _code_block(self.mask(error, LONGEST_ERROR)))
        if task.recheck:
            passed = sum(check.passed for check in task.recheck)
            return f"Checked again: {passed} of {len(task.recheck)} checks passed."
        return ""

    def _name(self, text: str) -> str:
        return as_markdown(self.mask(text, _LONGEST_NAME))


def task_details(status: TaskStatus, profile: TaskProfile | None) -> str:
    """Returns where a task stands, under its heading, with its error and its operations."""
    doing = status.stage or status.waiting_for or "none"
    facts = [f"**{status.state}**", f"stage: {doing}", f"attempt {status.attempt}"]
    if status.verdict:
        facts.append(f"verdict: {status.verdict}")
    error = status.error and _code_block(status.error)
    if not profile:  # the first release sends none
        return _paragraphs(" · ".join([*facts, f"branch {as_code(status.branch)}"]), error)
    return _paragraphs(profile.heading, " · ".join(facts), error, profile.operations)


def as_markdown(text: str) -> str:
    """Escapes text, so that it is shown as it is, on one line."""
    return re.sub(r"([\\`*_\[\]<>&~#|!])", r"\\\1", " ".join(text.splitlines()))


def as_code(text: str) -> str:
    """Returns a name as inline code."""
    return f"`{text}`" if "`" not in text else as_markdown(text)


def _code_block(text: str) -> str:
    """Returns text as an indented code block, which nothing in the text can end."""
    return "\n".join(f"    {line}" for line in text.splitlines())


def _paragraphs(*paragraphs: str | None) -> str:
    return "\n\n".join(filter(None, paragraphs))
