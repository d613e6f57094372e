"""Applies commands to tasks, with all that follows for slots, dependants and the outbox."""

import json
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from typing import Any

from sqlalchemy import Connection, bindparam, delete, func, select, update

from adapters.store import (
    audit,
    counters,
    key_budgets,
    outbox,
    plan_rows,
    run_rows,
    slot_rows,
    task_rows,
)
from adapters.store.branches import BranchHolders
from adapters.store.schema import dependencies, hosts, slots, tasks
from adapters.store.task_queue import next_in_line
from adapters.store.thread import add_entries
from domain.access.audit import action_of, audited_name
from domain.fleet import Lane, has_capabilities
from domain.merging import stacks
from domain.merging.commands import Enqueue, QueueReport
from domain.pipelines.run import run_named_in
from domain.receipts.receipt import Verdict
from domain.signals import SHIFTBOSS, AppliedVerb, Signal, signals_for, start_of_operation
from domain.task import state_machine
from domain.task.commands import (
    Assign,
    Command,
    CommandWithMessage,
    DependencyFailed,
    Merge,
    Verified,
    WaitOver,
)
from domain.task.masking import SecretsOf, masked, no_secrets
from domain.task.model import Task
from domain.task.states import State
from domain.task.thread import entries_for, entry
from domain.text import hide
from domain.workflow_ids import (
    forge_workflow_id,
    merge_queue_of,
    pipeline_workflow_id,
    plan_workflow_id,
    race_workflow_id,
    task_workflow_id,
)
from domain.workflow_types import TurnRef

# One free slot of each host. The host with the most free slots comes first.
_FREE_SLOTS = (
    select(slots.c.host, func.min(slots.c.number).label("number"), hosts.c.capabilities)
    .outerjoin(hosts, hosts.c.name == slots.c.host)
    .where(slots.c.task_id.is_(None))
    .group_by(slots.c.host, hosts.c.capabilities)
    .order_by(func.count().desc(), slots.c.host)
)
_TAKE_SLOT = update(slots).where(
    slots.c.host == bindparam("on"), slots.c.number == bindparam("slot")
)
_COUNT_HOST_SLOTS = (
    select(func.count())
    .select_from(slots)
    .where(slots.c.host == bindparam("on"), slot_rows.IS_COUNTED)
    .correlate(None)
)
_DROP_SURPLUS_SLOT = delete(slots).where(
    slots.c.task_id == bindparam("holder"), slots.c.capacity < _COUNT_HOST_SLOTS.scalar_subquery()
)
_RELEASE_SLOT = update(slots).where(slots.c.task_id == bindparam("holder")).values(task_id=None)
_WAITING_DEPENDANTS = (
    select(tasks.c.id)
    .join(dependencies, dependencies.c.task_id == tasks.c.id)
    .where(dependencies.c.needs == bindparam("needed"), tasks.c.state == State.WAITING)
)
_CHILDREN = select(tasks.c.id).where(tasks.c.stack_on == bindparam("parent")).order_by(tasks.c.seq)
_UNMET_DEPENDENCIES = (
    select(tasks.c.id, tasks.c.state)
    .join(dependencies, dependencies.c.needs == tasks.c.id)
    .where(dependencies.c.task_id == bindparam("dependant"), tasks.c.state != State.COMPLETED)
)


class Transaction:
    """One write to the store, which tracks the tasks that it changed and the signals to send."""

    def __init__(self, connection: Connection, secrets_of: SecretsOf = no_secrets) -> None:
        self.connection = connection
        self.secrets_of = secrets_of
        self.changed: dict[str, Task] = {}
        # The ids of the tasks whose workflow needs a signal.
        self.to_wake: set[str] = set()
        # The ids of the tasks whose issue or pull request needs a check.
        self.for_forge: set[str] = set()
        # Verbs, and the signals for every other kind of workflow.
        self.signals: list[Signal] = []
        # The id of the plan that this transaction changes, which needs no news of its own doing.
        self.changing_plan: str | None = None
        self._stacks_to_update: list[str] = []

    def apply(
        self, task: Task, command: Command, key: str | None = None, by: str = SHIFTBOSS
    ) -> Task:
        """Runs a command through the state machine, saves the effects, and returns the task.

        This sends the task's own workflow no signal. The command may free a slot that the same task
        takes again, so the returned task can be further along than the command would leave it.
        """
        command = masked(command, self.secrets_of(task.spec))
        after = state_machine.apply(task, command, datetime.now(UTC))
        if after.branch != task.branch:
            after = BranchHolders(self.connection, [after]).take(after)
        task_rows.save(self.connection, task, after, command.kind, key)
        self.changed[after.id] = after
        _record_metrics(self.connection, task, after, command)
        if isinstance(command, CommandWithMessage) and command.message:
            author = audited_name(by)
            task_rows.add_message(self.connection, after, command.message, self.secrets_of, author)
        add_entries(self.connection, after, entries_for(task, after))
        if isinstance(command, Merge | Enqueue) and command.reason:
            said = entry("system", f"Asked to merge: {command.reason}").but(by=audited_name(by))
            add_entries(self.connection, after, {f"merge/{after.version}": said})
        if after.state.ended and not task.state.ended:
            self.to_wake.update(self.connection.scalars(_WAITING_DEPENDANTS, {"needed": task.id}))
            self.offer_room()
        if signal := start_of_operation(after, command, by):
            self.signals.append(signal)
        self._tell_race(task, after)
        self._tell_run(task, after)
        self._tell_plan(task, after)
        self._tell_merge_queue(task, after, command, by)
        has_moved = (after.state, after.settled) != (task.state, task.settled)
        if has_moved and (after.spec.issue or after.pull or _rejects_delivered_commit(after)):
            self.for_forge.add(task.id)
        self._follow_question(task, after)
        if task.host and not after.host:
            self.connection.execute(_DROP_SURPLUS_SLOT, {"holder": task.id, "on": task.host})
            self.connection.execute(_RELEASE_SLOT, {"holder": task.id})
        if task.stage and not after.stage:
            self.end_wait(after)
            self.fill_slots()
        if _affects_landing(task, after) and (task.state.at_rest or after.state.at_rest):
            self._update_stack(after.id)
        return self.changed[after.id]

    def apply_and_wake(self, task: Task, command: Command) -> Task:
        """Applies a command that is no verb, and marks the task's workflow for a signal."""
        after = self.apply(task, command)
        self.to_wake.add(after.id)
        return after

    def apply_and_signal(self, task: Task, command: Command, by: str) -> Task:
        """Applies a command from outside the task's workflow, and signals it if need be."""
        after = self.apply(task, command, by=by)
        self.signals += signals_for(task, after, command, by)
        self.audit(task, command, by)
        return after

    def audit(self, task: Task, command: Command, by: str) -> None:
        """Adds a person's command to the audit trail, with any reason for a merge."""
        reason = command.reason if isinstance(command, Merge | Enqueue) else None
        detail = reason and hide(reason, self.secrets_of(task.spec))
        audit.add(self.connection, by, action_of(task, command), task.id, detail)

    def signal(self, workflow_id: str, verb: str | None = None, by: str = SHIFTBOSS) -> None:
        """Wakes or starts a workflow, with the name of a verb that has been applied, if any."""
        signal = Signal(workflow_id=workflow_id)
        self.signals.append(signal.but(name=verb, argument=AppliedVerb(by=by)) if verb else signal)

    def admit(self, task: Task) -> Task:
        """Moves a task that is between attempts as far as its dependencies and the slots allow."""
        task = self.end_wait(self._follow_parent(task))
        if task.state is State.QUEUED:
            self.fill_slots()
        return self.changed.get(task.id, task)

    def fill_slots(self) -> None:
        """Gives free slots to queued tasks, by priority and then age."""
        while free := self.connection.execute(_FREE_SLOTS).all():
            found = next_in_line(self.connection, partial(_slot_for, free))
            if not found:
                return
            lane, task_id = found
            slot = _slot_for(free, lane)
            task = task_rows.load(self.connection, task_id)
            self.apply_and_wake(task, Assign(host=slot.host))
            self.connection.execute(
                _TAKE_SLOT, {"on": slot.host, "slot": slot.number, "task_id": task.id}
            )

    def set_slots(self, host: str, count: int) -> None:
        """Sets a host's number of slots. A busy slot beyond that number stays until it is freed."""
        slot_rows.resize(self.connection, host, count)
        self.fill_slots()

    def wake_if_open(self, workflow_id: str) -> None:
        """Wakes a workflow, but does not start one that has closed meanwhile."""
        self.signals.append(Signal(workflow_id=workflow_id, starts=False))

    def offer_room(self) -> None:
        """Wakes the run and the plan that have waited longest for room under the task limit."""
        if run_id := run_rows.first_waiting_for_room(self.connection):
            self.wake_if_open(pipeline_workflow_id(run_id))
        if plan_id := plan_rows.first_waiting_for_room(self.connection):
            self.wake_if_open(plan_workflow_id(plan_id))

    @property
    def has_signals(self) -> bool:
        return bool(self.signals or self.to_wake or self.for_forge)

    def post(self) -> None:
        """Writes the pending signals to the outbox. Call this once, before the commit."""
        to_wake = [*map(task_workflow_id, self.to_wake), *map(forge_workflow_id, self.for_forge)]
        started = {signal.workflow_id for signal in self.signals if signal.starts}
        wakes = [Signal(workflow_id=name) for name in to_wake if name not in started]
        outbox.add(self.connection, [*self.signals, *wakes])

    def end_wait(self, task: Task) -> Task:
        """Ends a task's wait if its hold is over or its dependencies have completed.

        Applies `DependencyFailed` if a dependency can no longer complete.
        """
        if task.state is not State.WAITING or task.stage:
            return task
        if task.hold:
            is_over = key_budgets.is_over(self.connection, task.hold, task.spec.owner)
            return self.apply(task, WaitOver()) if is_over else task
        unmet = self.connection.execute(_UNMET_DEPENDENCIES, {"dependant": task.id}).all()
        for needed, state in unmet:
            if state in (task_rows.DELETED, task_rows.ERASED):
                if task_rows.load(self.connection, needed).state is not State.COMPLETED:
                    reason = f"Its dependency {needed} was deleted."
                    return self.apply(task, DependencyFailed(reason=reason))
            elif State(state).ended:
                reason = (
                    f"Its dependency {needed} ended as {state}. Retry that task, and then this one."
                )
                return self.apply(task, DependencyFailed(reason=reason))
        if task.awaits_its_parent or any(state in task_rows.OPEN_STATES for _, state in unmet):
            return task
        return self.apply(task, WaitOver())

    def _update_stack(self, task_id: str) -> None:
        """Has a task follow its parent, and then each of its descendants follow theirs.

        This works through a list, and not by recursion, since a stack can be very deep.
        """
        self._stacks_to_update.append(task_id)
        if len(self._stacks_to_update) > 1:
            return  # a call further out is working through the list
        while self._stacks_to_update:
            task_id = self._stacks_to_update[0]
            self._follow_parent(self.changed[task_id])
            for child in self.connection.scalars(_CHILDREN, {"parent": task_id}).all():
                self._follow_parent(task_rows.load(self.connection, child))
            self._stacks_to_update.pop(0)

    def _follow_parent(self, task: Task) -> Task:
        """Gives a stacked task its parent's latest commit, and carries it over if it is at rest."""
        while task.follows_its_parent and task.spec.stack_on:
            parent = task_rows.load(self.connection, task.spec.stack_on)
            command = stacks.next_command(task, parent)
            if command is None:
                break
            after = self.apply(task, command)
            if not after.settled:
                self.to_wake.add(after.id)
            task = after
        return task

    def _follow_question(self, before: Task, after: Task) -> None:
        """Frees or retakes the slot of a task that asks, and wakes a workflow whose wait ended."""
        earlier, wait = before.question_wait, after.question_wait
        if before.host and earlier.gave_up_slot != wait.gave_up_slot:
            slot_rows.set_counted(self.connection, after.id, not wait.gave_up_slot)
            if wait.gave_up_slot:
                self.fill_slots()
        if earlier.in_workflow and not wait.in_workflow:
            attempt = before.attempt
            turn = TurnRef(task_id=before.id, attempt=attempt.number, turn=attempt.turn)
            self.wake_if_open(turn.workflow_id)

    def _tell_merge_queue(self, before: Task, after: Task, command: Command, by: str) -> None:
        """Wakes the queue of an entry that has changed, unless the queue itself changed it."""
        queue = merge_queue_of(after if after.open_entry else before)
        if not (queue and (before.open_entry or after.open_entry)):
            return
        if isinstance(command, Enqueue):
            if not any(signal.workflow_id == queue for signal in self.signals):
                self.signal(queue, "merge", by)
        elif _affects_landing(before, after) and not isinstance(command, QueueReport):
            self.signal(queue)

    def _tell_race(self, before: Task, after: Task) -> None:
        """Wakes the race of an entry that has settled, or that is at work again."""
        has_news = (before.settled, before.is_busy) != (after.settled, after.is_busy)
        if after.spec.race and has_news:
            self.wake_if_open(race_workflow_id(after.spec.race))

    def _tell_run(self, before: Task, after: Task) -> None:
        """Wakes the run of a step's task, and reopens the run if that task is tried again."""
        run_id = run_named_in(after.spec.labels)
        has_news = (before.settled, before.waiting_for) != (after.settled, after.waiting_for)
        if not (run_id and has_news and (run := run_rows.find(self.connection, run_id))):
            return
        if before.settled and (followed := run.following(after.id)) is not run:
            run_rows.save(self.connection, followed)
            self.signal(pipeline_workflow_id(run.id))
        elif run.state == "running":
            self.wake_if_open(pipeline_workflow_id(run.id))

    def _tell_plan(self, before: Task, after: Task) -> None:
        """Wakes the plan of a task that has news, and reopens it if the task is at work again."""
        plan_id = after.spec.plan
        if not plan_id or plan_id == self.changing_plan:
            return
        if before.is_idle and not after.is_idle:
            plan = plan_rows.load(self.connection, plan_id)
            if (followed := plan.following(after.id)) is not plan:
                plan_rows.save(self.connection, plan, followed)
        if _news_for_plan(before) != _news_for_plan(after):
            signal = Signal(workflow_id=plan_workflow_id(plan_id))
            if signal not in self.signals:
                self.signals.append(signal)


def _news_for_plan(task: Task) -> tuple[object, ...]:
    if task.spec.plan_role == "result":
        return task.settled, task.stage is None, task.merged_commit, task.deleted
    is_stuck = task.open_entry is not None and task.open_entry.needs_person
    return task.is_idle, task.question, is_stuck, task.deleted


def _affects_landing(before: Task, after: Task) -> bool:
    """Tells whether a change could matter to the task's parent, its children or its merge queue."""

    def standing(task: Task) -> tuple[object, ...]:
        progress = (task.state.at_rest and task.state, task.settled, task.is_busy, task.deleted)
        return *progress, task.merged_commit, task.landing, task.next_base, not task.open_entry

    return standing(before) != standing(after)


def _rejects_delivered_commit(task: Task) -> bool:
    """Tells whether a later attempt rejected the delivered commit, whose status is then wrong."""
    if task.receipt is None or task.receipt.verdict is not Verdict.REJECTED:
        return False
    return task.receipt.commit == task.delivered_commit


def _record_metrics(connection: Connection, before: Task, after: Task, command: Command) -> None:
    if isinstance(command, Assign):
        waited = after.updated_at - before.updated_at
        counters.observe(connection, "queue_seconds", waited.total_seconds(), after.spec.mode)
    if isinstance(command, Verified):
        counters.add(connection, "verdicts", after.spec.agent, command.receipt.verdict)


def _slot_for(free: Sequence[Any], lane: Lane) -> Any:
    """Returns the first free slot whose host may take the lane's tasks, or None."""
    if lane.mode != "ssh_cli":
        return None
    for slot in free:
        capabilities = json.loads(slot.capabilities or "null")
        if capabilities is None or has_capabilities(capabilities, lane.needs):
            return slot
    return None
