"""The Task workflow, which takes a task through its stages. Start reading at `work`.

The task's row says where the task stands, so a new run of the workflow can take over at any stage.
The workflow knows only a summary of that row, `TaskReport`, which the stages and `listen` refresh.
"""

import asyncio
from collections.abc import Sequence
from typing import Any

from temporalio import workflow
from temporalio.common import RawValue
from temporalio.exceptions import ActivityError, ChildWorkflowError, WorkflowAlreadyStartedError

from domain.signals import is_applied, message_in
from domain.task.states import Stage, State
from domain.workflow_names import (
    ADMIT,
    APPLY_VERB,
    INVOCATION_WORKFLOW,
    STATUS_QUERY,
    TASK_WORKFLOW,
    WAKE_SIGNAL,
)
from domain.workflow_types import (
    Progress,
    TaskRef,
    TaskReport,
    TaskStatus,
    TurnRef,
    VerbSignal,
    narrowed,
)
from workflows import policies
from workflows.applied_verbs import was_applied
from workflows.task_display import TaskDisplay


@workflow.defn(name=TASK_WORKFLOW)
class TaskWorkflow:
    """The workflow of one task, from the queue to the end of its last attempt."""

    @workflow.init
    def __init__(self, task: TaskRef) -> None:
        self.task = task
        self.progress = TaskReport()
        self.display = TaskDisplay()
        self.verbs: list[VerbSignal] = []  # signalled, but not yet applied
        self.verbs_received = 0
        self.woken = True  # the row must be read again
        self.reading = False  # `listen` is applying verbs or reading the row
        self.cancelled = False

    async def work(self) -> None:
        """Takes the task through its stages, once for each attempt.

        A stage that the task is not at is skipped. So a stopped attempt goes straight on to
        collect, and a task that is sent back to an earlier stage gets there in the next round.
        """
        while await self.wait_for_work():  # for dependencies, a slot, or a retry
            await self.perform(Stage.PREPARE)  # clone the repo, and set the clone up
            await self.perform(Stage.RUN)  # let the agent work, turn by turn
            await self.perform(Stage.COLLECT)  # commit what the agent left
            await self.perform(Stage.VERIFY)  # check that commit, and write the receipt
            await self.perform(Stage.DELIVER)  # push it, and open the pull request
            await self.perform(Stage.CLEAN)  # remove the workspace

    @workflow.run
    async def run(self, task: TaskRef) -> Progress:
        """Does the task's work while listening for signals, and then closes the workflow."""
        listener = asyncio.create_task(self.listen())
        while not self.caught_up():  # a signal can arrive at the very moment that the work ends
            await self.outlast_cancel(asyncio.create_task(self.work()))
        listener.cancel()

        has_ended = self.progress.state.ended
        if has_ended and self.cancelled:
            raise asyncio.CancelledError
        if has_ended and not workflow.info().is_continue_as_new_suggested():
            return narrowed(self.progress, Progress)
        self.display.hide_from_searches(self.progress)
        workflow.continue_as_new(task)

    # Doing the work.

    async def wait_for_work(self) -> bool:
        """Waits until the task is at a stage. Returns False if this run should close instead.

        An open task waits for its dependencies, a slot or the end of a hold. A task that ended
        badly waits for as long as it may be retried.
        """
        retry_window_passed = False
        while True:
            await workflow.wait_condition(self.caught_up)
            progress = self.progress
            if progress.stage:
                return True
            if workflow.info().is_continue_as_new_suggested() or progress.state is State.COMPLETED:
                return False

            has_ended = progress.state.ended
            retry_seconds = progress.retry_seconds_left or progress.retry_window_seconds
            timeout = retry_seconds if has_ended else progress.hold_seconds
            if has_ended and (retry_window_passed or self.cancelled or not timeout):
                return False
            summary = progress.waiting_for or "retry window"
            try:
                await workflow.wait_condition(
                    self.has_news, timeout=timeout, timeout_summary=summary
                )
                retry_window_passed = False
            except TimeoutError:
                retry_window_passed = has_ended
                self.woken = True

    async def perform(self, stage: Stage) -> None:
        """Runs the stage's activity while the task is at that stage.

        That may be not at all, once, or once for each of the agent's turns.
        """
        while self.progress.stage is stage:
            try:
                if self.progress.builtin_turn:
                    await self.invoke(self.progress.builtin_turn)
                policy = policies.on_queue(self.progress.queue, policies.for_stage(stage))
                options = policy | {"summary": f"attempt {self.progress.attempt}"}
                progress = await workflow.execute_activity(
                    stage.value, self.task, result_type=TaskReport, **options
                )
                self.note(progress)
            except ActivityError:
                # Nobody took the activity from its worker's queue. The task may have moved since.
                if self.progress.workers_are_current:
                    self.woken = True
                    await workflow.wait_condition(self.caught_up)

    async def invoke(self, turn: int) -> None:
        """Runs a built-in agent's turn as a child workflow.

        However the child ends, the run stage finds the outcome in the store and on the site.
        """
        ref = TurnRef(
            task_id=self.task.task_id,
            attempt=self.progress.attempt,
            turn=turn,
            queue=self.progress.queue,
        )
        while True:
            try:
                await workflow.execute_child_workflow(INVOCATION_WORKFLOW, ref, id=ref.workflow_id)
                return
            except ChildWorkflowError as error:
                if isinstance(error.cause, ActivityError):
                    raise error.cause from None
                return
            except WorkflowAlreadyStartedError:
                # An earlier run's child has the id, and is about to be terminated.
                await workflow.sleep(1)

    async def outlast_cancel(self, work: asyncio.Task[None]) -> None:
        """Waits for the work, even if the workflow is cancelled.

        Cancel in the Temporal UI means `stop`: the attempt is wound up before the workflow closes.
        """
        while not work.done():
            try:
                await workflow.wait([work])
            except asyncio.CancelledError:
                self.cancelled = True
                self.take("stop", "Its workflow was cancelled in Temporal.")
        work.result()

    # Keeping up with the row.

    async def listen(self) -> None:
        """Applies signalled verbs and rereads the row, beside whatever stage is running."""
        while True:
            await workflow.wait_condition(self.has_news)
            self.reading = True
            self.woken = False
            while self.verbs:
                signal = self.verbs.pop(0)
                options = policies.STORE_ACCESS | {"summary": signal.verb}
                await workflow.execute_local_activity(APPLY_VERB, signal, **options)
            progress = await workflow.execute_local_activity(
                ADMIT, self.task, result_type=TaskReport, **policies.STORE_ACCESS
            )
            self.note(progress)
            self.reading = False

    def has_news(self) -> bool:
        """Tells whether a signal has arrived that `listen` has not yet taken up."""
        return self.woken or bool(self.verbs)

    def caught_up(self) -> bool:
        """Tells whether `progress` reflects every signal so far."""
        return not self.reading and not self.has_news()

    def note(self, progress: TaskReport) -> None:
        """Keeps the progress and shows it in the Temporal UI, unless it is out of date."""
        if progress.version < self.progress.version:
            return
        self.progress = progress
        self.display.show(progress)

    # Signals and queries. A handler only records its signal, and `listen` acts on it.

    def take(self, verb: str, argument: Any = None, *_surplus: Any) -> None:
        """Queues a verb with its message, unless the store has applied that verb already.

        Any arguments are accepted, because an exception in a signal handler would halt the workflow
        for good.
        """
        if is_applied(argument):
            self.woken = True
            return
        text = message_in(argument)
        self.verbs_received += 1
        key = f"{workflow.info().run_id}/{self.verbs_received}"
        self.verbs.append(VerbSignal(task_id=self.task.task_id, verb=verb, message=text, key=key))

    def take_newer(self, verb: str, *arguments: Any) -> None:
        """Queues a verb that the first release ignored, as a replay of its histories must."""
        if is_applied(*arguments) or workflow.patched("operations-by-signal"):
            self.take(verb, *arguments)

    @workflow.signal(name=WAKE_SIGNAL, description="Reread the task from the store.")
    def wake(self, *_arguments: Any) -> None:
        self.woken = True

    @workflow.signal(
        name="stop", description="SIGTERM, then SIGKILL after 10 s. The work so far is kept."
    )
    def stop(self, *arguments: Any) -> None:
        self.take("stop", *arguments)

    @workflow.signal(name="interrupt", description="SIGINT, then SIGKILL after 10 s.")
    def interrupt(self, *arguments: Any) -> None:
        self.take("interrupt", *arguments)

    @workflow.signal(name="abort", description="SIGKILL at once.")
    def abort(self, *arguments: Any) -> None:
        self.take("abort", *arguments)

    @workflow.signal(
        name="retry", description="A new attempt on the same branch, with an optional message."
    )
    def retry(self, *arguments: Any) -> None:
        self.take("retry", *arguments)

    @workflow.signal(name="reply", description="A message for the agent's next turn.")
    def reply(self, *arguments: Any) -> None:
        self.take("reply", *arguments)

    @workflow.signal(name="merge", description="Checks the merged result, and moves the base.")
    def merge(self, *arguments: Any) -> None:
        self.take_newer("merge", *arguments)

    @workflow.signal(name="deliver", description="Pushes the accepted commit again.")
    def deliver(self, *arguments: Any) -> None:
        self.take_newer("deliver", *arguments)

    @workflow.signal(name="verify", description="Runs the checks again on the receipt's commit.")
    def verify(self, *arguments: Any) -> None:
        self.take_newer("verify", *arguments)

    @workflow.signal(dynamic=True, description="A verb that only Shiftboss itself can send.")
    def other_verb(self, name: str, arguments: Sequence[RawValue]) -> None:
        self.woken |= was_applied(arguments)

    @workflow.query(name=STATUS_QUERY)
    def status(self) -> TaskStatus:
        return narrowed(self.progress, TaskStatus)
