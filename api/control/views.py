"""Shows tasks as the control API returns them."""

from collections.abc import Sequence
from datetime import datetime

from api.app_state import Service
from domain.access.names import ADMIN
from domain.config import Config
from domain.llm.usage import Usage
from domain.merging.concerns import doubts_about
from domain.merging.entry import EntryState, PastMerge
from domain.receipts.receipt import Change, Check, Receipt
from domain.task.attachments import Attachment
from domain.task.attempt import Hold, PastAttempt
from domain.task.attention import merge_note, verbs_for
from domain.task.model import Task
from domain.task.spec import Mode
from domain.task.states import Stage, State
from domain.text import hide, redact
from domain.values import Value
from services.rights import may_steer
from services.task_lookup import all_as_seen


class TaskView(Value):
    """A task, with everything that the CLI and the dashboard show of it."""

    id: str
    alias: str
    title: str
    description: str | None
    state: State
    stage: Stage | None
    settled: bool
    waiting_for: str | None
    hold: Hold | None
    question: str | None
    unread_messages: int
    agent: str
    owner: str = ADMIN
    repo: str
    base: str | None
    base_branch: str | None
    base_commit: str | None
    branch: str
    folder: str  # where in the clone the agent starts; empty for its top
    image: str | None
    install: str | None
    setup: str | None
    services: tuple[str, ...]  # their names
    checks: tuple[str, ...] | None
    priority: str | int
    labels: tuple[str, ...]
    depends_on: tuple[str, ...]
    timeout_seconds: float
    max_retries: int
    require_change: bool
    budget_usd: float | None
    budget_tokens: int | None
    login: bool
    verbs: list[str]  # those that its state allows, and that would do something
    attempt: int
    attempt_started_at: datetime | None
    retries: int
    attempts: tuple[PastAttempt, ...]
    error: str | None
    peak_memory_mb: int | None  # of the latest attempt
    file_count: int  # of the receipt, or else of the change
    change: Change | None
    receipt: Receipt | None
    recheck: tuple[Check, ...]
    race: str | None
    plan: str | None = None
    delivered_commit: str | None
    merging: str | None
    merged_commit: str | None
    merged_into: str | None = None  # the branch; for a stacked task it can be its parent's
    earlier_merges: tuple[PastMerge, ...] = ()  # from before a retry
    merge_error: str | None
    stack_on: str | None = None
    auto_merge: bool = False
    lands_on: str | None = None  # the branch that the first task of its stack started from
    queue_state: EntryState | None = None  # of its latest entry in a merge queue
    merge_note: str | None = None  # what its merge waits for
    merge_doubts: tuple[str, ...] = ()  # that a person accepts by merging it now
    attachments: tuple[Attachment, ...] = ()
    mode: Mode
    host: str | None
    hosts_away: list[str]  # why a queued task may be getting no slot
    issue_url: str | None
    pr_url: str | None
    review_count: int
    needs_person: str | None
    usage: Usage
    created_at: datetime
    updated_at: datetime
    ended_at: datetime | None

    def without_file_names(self) -> "TaskView":
        """Returns the view with its lists of files emptied, since those can run to megabytes."""
        empty: dict[str, tuple[()]] = dict.fromkeys(("files", "deleted", "renamed", "left_out"), ())
        change = self.change and self.change.but(**empty)
        return self.but(change=change, receipt=self.receipt and self.receipt.but(**empty))


class TaskPage(Value):
    """One page of the list of tasks."""

    tasks: list[TaskView]
    next_cursor: str | None


async def show(service: Service, task: Task) -> TaskView:
    """Returns the view of one task."""
    (view,) = await show_all(service, [task])
    return view


async def show_all(service: Service, tasks: Sequence[Task]) -> list[TaskView]:
    """Returns the views of several tasks, with one query for the usage of them all."""
    usage = await service.store.ledger.totals([task.id for task in tasks])
    host_problems: list[str] = []
    if service.config.hosts and any(task.state is State.QUEUED for task in tasks):
        problem_by_host = await service.store.fleet.host_problems()
        host_problems = [problem for problem in problem_by_host.values() if problem]
    views = []
    for task in await all_as_seen(service.store, service.caller, tasks):
        view = _view(service.config, task, usage[task.id], host_problems)
        views.append(view if may_steer(service.caller, task) else view.but(verbs=[]))
    return views


def _view(config: Config, task: Task, usage: Usage, host_problems: list[str]) -> TaskView:
    """Builds a view. A field that is not computed here is copied from the task or its spec."""
    has_forge = bool(config.forge_of(config.repo_of(task.spec)))
    waits_for_a_host = task.state is State.QUEUED and task.spec.mode == "ssh_cli"
    base_branch = task.base.branch if task.base else None
    checks = task.recipe.checks
    if task.base and not checks:
        # None means "not known yet". Once there is a base, it is known that there are no checks.
        checks = ()
    change = task.receipt or task.change
    secrets = config.secrets_of(task.spec)
    verbs = verbs_for(task, has_forge, task.updated_at)
    computed = {
        "peak_memory_mb": task.attempt.footprint.peak_memory_mb if task.current else None,
        "file_count": change.file_count if change else 0,
        "settled": task.settled,
        "attempt": task.attempt_number,
        "attempts": task.past,
        "usage": usage.but(cost_usd=task.spec.known_cost(usage.cost_usd)),
        "verbs": verbs,
        "attempt_started_at": task.attempt.started_at if task.current else None,
        "host": task.attempt.host if task.current else None,
        "hosts_away": host_problems if waits_for_a_host else [],
        "issue_url": task.spec.issue.url if task.spec.issue else None,
        "pr_url": task.pull.url if task.pull else None,
        "review_count": task.repairs.rounds,
        "needs_person": task.repairs.stuck if task.state is State.IN_REVIEW else None,
        "lands_on": task.base.target if task.base else None,
        "queue_state": task.entry.state if task.entry else None,
        "merge_note": merge_note(task),
        "merge_doubts": doubts_about(task.receipt) if task.receipt and "merge" in verbs else (),
        "labels": task.labels,
        "description": task.notes.description,
        "repo": redact(task.spec.repo),
        "base": base_branch or task.spec.base,
        "unread_messages": task.unread_messages,
        "base_branch": base_branch,
        "base_commit": task.base.commit if task.base else task.spec.base_commit,
        "folder": task.spec.folder,
        "image": task.recipe.image or None,
        "install": hide(task.recipe.install or "", secrets) or None,
        "services": tuple(task.recipe.services or ()),
        "setup": hide(task.recipe.setup or "", secrets) or None,
        "checks": checks and tuple(hide(check, secrets) for check in checks),
    }
    return TaskView(**(dict(task.spec) | dict(task) | computed))
