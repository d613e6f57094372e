"""The Task workflow. The row says where the task stands, so a new run can take over at any stage."""

import asyncio
import contextlib
from typing import Any

from temporalio import workflow
from temporalio.exceptions import ActivityError, ChildWorkflowError, WorkflowAlreadyStartedError

from domain.task.model import Stage, State
from domain.workflow_types import (
    ADMIT,
    APPLY_VERB,
    INVOCATION_WORKFLOW,
    TASK_WORKFLOW,
    WAKE_SIGNAL,
    Progress,
    TaskRef,
    TurnRef,
    VerbSignal,
)
from workflows import policies


@workflow.defn(name=TASK_WORKFLOW)
class TaskWorkflow:
    @workflow.init
    def __init__(self, task: TaskRef) -> None:
        self.task = task
        self.progress = Progress()
        self.orders: list[VerbSignal] = []
        self.orders_taken = 0
        self.woken = True
        self.reading = False
        self.cancelled = False

    async def work(self) -> None:
        while await self.wait_for_work():
            await self.perform(Stage.PREPARE)
            await self.perform(Stage.RUN)
            await self.perform(Stage.COLLECT)
            await self.perform(Stage.VERIFY)
            await self.perform(Stage.DELIVER)
            await self.perform(Stage.CLEAN)

    @workflow.run
    async def run(self, task: TaskRef) -> Progress:
        listener = asyncio.create_task(self.listen())
        while not self.caught_up():  # a signal can arrive in the very step that ends the work
            await self.outlast_cancel(asyncio.create_task(self.work()))
        listener.cancel()
        if self.cancelled and self.progress.state.ended:
            raise asyncio.CancelledError
        if self.progress.state.ended and not workflow.info().is_continue_as_new_suggested():
            return self.progress
        workflow.continue_as_new(task)

    async def outlast_cancel(self, work: asyncio.Task[None]) -> None:
        """The UI's Cancel means `stop`: the attempt is wound up before the workflow closes."""
        while not work.done():
            try:
                await workflow.wait([work])
            except asyncio.CancelledError:
                self.cancelled = True
                self.take("stop", "Its workflow was cancelled in Temporal.")
        work.result()

    async def perform(self, stage: Stage) -> None:
        """Does the stage for as long as the task is at it: not at all, once, or once for each turn."""
        while self.progress.stage is stage:
            with contextlib.suppress(
                ActivityError
            ):  # its worker is away, and the task may have moved meanwhile
                if self.progress.builtin_turn:
                    await self.invoke(self.progress.builtin_turn)
                policy = policies.on_queue(self.progress.queue, policies.STAGE)
                options = policy | {"summary": f"attempt {self.progress.attempt}"}
                self.note(
                    await workflow.execute_activity(
                        stage.value, self.task, result_type=Progress, **options
                    )
                )

    async def invoke(self, turn: int) -> None:
        """However the child ends, the run stage finds out from the store and the site."""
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
            except (
                WorkflowAlreadyStartedError
            ):  # an earlier run's child, which is about to be terminated
                await workflow.sleep(1)

    async def wait_for_work(self) -> bool:
        """Waits for dependencies and a slot, or after a bad end for a retry. False ends this run."""
        expired = False
        while True:
            await workflow.wait_condition(self.caught_up)
            now = self.progress
            if now.stage:
                return True
            if workflow.info().is_continue_as_new_suggested():
                return False
            closing = expired or self.cancelled or not now.retry_window_seconds
            if now.state is State.COMPLETED or (now.state.ended and closing):
                return False
            seconds = now.retry_window_seconds if now.state.ended else now.hold_seconds
            try:
                await workflow.wait_condition(
                    self.has_news,
                    timeout=seconds,
                    timeout_summary=now.waiting_for or "retry window",
                )
                expired = False
            except TimeoutError:
                expired, self.woken = now.state.ended, True

    async def listen(self) -> None:
        """Applies verbs and rereads the row, beside whatever stage is under way."""
        while True:
            await workflow.wait_condition(self.has_news)
            self.reading, self.woken = True, False
            while self.orders:
                order = self.orders.pop(0)
                await workflow.execute_local_activity(
                    APPLY_VERB, order, **policies.RECORD | {"summary": order.verb}
                )
            self.note(
                await workflow.execute_local_activity(
                    ADMIT, self.task, result_type=Progress, **policies.RECORD
                )
            )
            self.reading = False

    def has_news(self) -> bool:
        return self.woken or bool(self.orders)

    def caught_up(self) -> bool:
        return not self.reading and not self.has_news()

    def note(self, progress: Progress) -> None:
        if progress.version < self.progress.version:
            return
        self.progress = progress
        doing = progress.stage or progress.waiting_for or "none"
        workflow.set_current_details(
            f"**{progress.state}** · stage: {doing} · attempt {progress.attempt} · branch `{progress.branch}`"
        )

    def take(self, verb: str, argument: Any = None, *_surplus: Any) -> None:
        """Takes any arguments: an exception in a signal handler would halt the workflow for good."""
        message = argument.get("message") if isinstance(argument, dict) else argument
        self.orders_taken += 1
        key = f"{workflow.info().run_id}/{self.orders_taken}"
        text = None if message is None else str(message)
        self.orders.append(VerbSignal(task_id=self.task.task_id, verb=verb, message=text, key=key))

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

    @workflow.query(name="status")
    def status(self) -> Progress:
        return self.progress
