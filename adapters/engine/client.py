"""Starts, signals and inspects workflows on the engine."""

import asyncio
import contextlib
import re
import secrets
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

from temporalio.api.enums.v1 import PendingActivityState
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.client import (
    Client,
    WorkflowExecutionStatus,
    WorkflowFailureError,
    WorkflowQueryFailedError,
)
from temporalio.common import WorkflowIDConflictPolicy
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.exceptions import ApplicationError, WorkflowAlreadyStartedError
from temporalio.service import TLSConfig

from adapters import tracing
from adapters.engine import search
from adapters.engine.errors import as_unavailable, ignoring_not_found
from domain import config, search_attributes, workflow_ids, workflow_names
from domain.errors import BadInput, Unavailable
from domain.pipelines.run import Run
from domain.signals import Signal, operation_workflow_of, workflow_for
from domain.task.model import Task
from domain.workflow_details import Describer
from domain.workflow_types import Artifacts, TaskStatus, TurnRef, Validation

_RPC_TIMEOUT = timedelta(seconds=5)
_IS_A_TASK = f"WorkflowType = '{workflow_names.TASK_WORKFLOW}'"


class Start(NamedTuple):
    """What a workflow is given if a signal has to start it."""

    summary: str | None = None
    details: str | None = None
    trace: str | None = None  # the `traceparent` of the request that made its task
    is_new: bool = False  # it has never been started


class StartedActivity(NamedTuple):
    """An activity that the engine has given to a worker, and its workflow run."""

    workflow_id: str
    run_id: str
    activity_id: str
    worker: str  # the worker's name as a host


class Engine:
    """The client of the Temporal server. Its calls raise Unavailable while the server is away."""

    def __init__(
        self, client: Client, task_queue: str, connect: Callable[[], Awaitable[Client]]
    ) -> None:
        self.client = client
        self.task_queue = task_queue
        self._connect = connect
        self.has_search_attributes = False  # as of the last `register_search_attributes`

    @classmethod
    async def connect(cls, settings: config.Engine, task_queue: str = "") -> "Engine":
        """Returns a client that connects on first use.

        The API can therefore accept tasks while the engine is away.
        """
        address = settings.address or ""
        if not re.fullmatch(r"(\[[0-9a-fA-F:]+\]|[\w.-]+):\d{1,5}", address):
            raise BadInput(
                f"`engine.address` must be host:port, such as localhost:7233, not `{address}`."
            )
        connect = partial(
            Client.connect,
            address,
            namespace=settings.namespace,
            api_key=settings.api_key,
            tls=_tls(settings) if settings.uses_tls else False,
            data_converter=pydantic_data_converter,
            interceptors=tracing.interceptors(),
        )
        return cls(await connect(lazy=True), task_queue, connect)

    async def connected(self) -> Client:
        """Connects now, and returns the client for a worker, which cannot use a lazy one.

        This object uses the same client from then on, so a workflow that it starts can go straight
        to that worker.
        """
        with self._as_unavailable():
            self.client = await self._connect()
        return self.client

    async def check(self) -> None:
        """Raises Unavailable unless the engine answers and has the namespace."""
        with self._as_unavailable():
            request = DescribeNamespaceRequest(namespace=self.client.namespace)
            await self.client.workflow_service.describe_namespace(
                request, timeout=timedelta(seconds=2)
            )

    async def healthy(self) -> bool:
        try:
            await self.check()
        except Unavailable:
            return False
        return True

    async def register_search_attributes(self) -> str | None:
        """Registers the search attributes. If the engine refuses, returns what to do about it."""
        with self._as_unavailable():
            advice = await search.register(self.client)
        self.has_search_attributes = advice is None
        return advice

    async def send(self, signal: Signal, start: Start) -> None:
        """Sends a signal. If its workflow is not open, this starts it, or else drops the signal."""
        arguments = [signal.argument] if signal.argument else []
        with self._as_unavailable():
            if not signal.starts:
                handle = self.client.get_workflow_handle(signal.workflow_id)
                with ignoring_not_found():
                    await handle.signal(signal.name, args=arguments, rpc_timeout=_RPC_TIMEOUT)
                return
            kind, ref = workflow_for(signal.workflow_id)
            start_workflow = partial(
                self.client.start_workflow,
                kind,
                ref,
                id=signal.workflow_id,
                task_queue=self.task_queue,
                static_summary=start.summary,
                static_details=start.details,
                rpc_timeout=_RPC_TIMEOUT,
            )
            with tracing.span(signal.name, start.trace):
                # A new workflow needs no `wake`, because it reads its row as it starts. Without a
                # signal it can start eagerly, so that its first workflow task skips the queue.
                if start.is_new and not arguments:
                    with contextlib.suppress(WorkflowAlreadyStartedError):
                        await start_workflow(request_eager_start=True)
                        return
                await start_workflow(start_signal=signal.name, start_signal_args=arguments)

    async def task_status(self, task_id: str, seconds: float) -> TaskStatus | None:
        """Asks the task's workflow for its status. Returns None unless it answers in time."""
        handle = self.client.get_workflow_handle(workflow_ids.task_workflow_id(task_id))
        unanswered = (Unavailable, TimeoutError, WorkflowQueryFailedError)
        with contextlib.suppress(*unanswered), self._as_unavailable():
            async with asyncio.timeout(seconds):
                status: TaskStatus = await handle.query(
                    workflow_names.STATUS_QUERY,
                    result_type=TaskStatus,
                    rpc_timeout=timedelta(seconds=seconds),
                )
                return status
        return None

    async def invoke(self, invocation: str) -> None:
        """Starts the invocation's workflow, unless it is running."""
        ref = TurnRef(invocation=invocation)
        with self._as_unavailable():
            await self.client.start_workflow(
                workflow_names.INVOCATION_WORKFLOW,
                ref,
                id=ref.workflow_id,
                task_queue=self.task_queue,
                id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
                rpc_timeout=_RPC_TIMEOUT,
            )

    async def validate(self, claimed: Artifacts, seconds: float) -> Validation:
        """Has a worker check the claimed artifacts, and waits up to `seconds` for the result."""
        with self._as_unavailable():
            try:
                validation: Validation = await self.client.execute_workflow(
                    workflow_names.VALIDATION_WORKFLOW,
                    claimed,
                    id=f"validation/{claimed.task_id}/{secrets.token_hex(4)}",
                    task_queue=self.task_queue,
                    result_type=Validation,
                    execution_timeout=timedelta(seconds=seconds),
                )
            except WorkflowFailureError:
                return Validation(unavailable=f"No worker checked them within {seconds:g} s.")
        return validation

    async def stages_begun(self, task_id: str) -> list[StartedActivity]:
        """Returns the activities of the task's workflow that the engine has given to a worker."""
        with self._as_unavailable(), ignoring_not_found():
            handle = self.client.get_workflow_handle(workflow_ids.task_workflow_id(task_id))
            run = await handle.describe(rpc_timeout=_RPC_TIMEOUT)
            return [
                StartedActivity(
                    run.id, run.run_id, pending.activity_id, pending.last_worker_identity
                )
                for pending in run.raw_description.pending_activities
                if pending.state == PendingActivityState.PENDING_ACTIVITY_STATE_STARTED
            ]
        return []

    async def hand_back(self, stage: StartedActivity) -> None:
        """Fails an activity on its worker's behalf, so the engine retries it as after a timeout."""
        handle = self.client.get_async_activity_handle(
            workflow_id=stage.workflow_id, run_id=stage.run_id, activity_id=stage.activity_id
        )
        with self._as_unavailable(), ignoring_not_found():
            await handle.fail(
                ApplicationError(f"`{stage.worker}` is no longer at work on it."),
                rpc_timeout=_RPC_TIMEOUT,
            )

    async def was_terminated(self, task_id: str, run_id: str) -> bool:
        """Says whether this run of the task's workflow was terminated from outside."""
        handle = self.client.get_workflow_handle(
            workflow_ids.task_workflow_id(task_id), run_id=run_id
        )
        with self._as_unavailable(), ignoring_not_found():
            run = await handle.describe(rpc_timeout=_RPC_TIMEOUT)
            return run.status is WorkflowExecutionStatus.TERMINATED
        return False

    async def open_workflows(self) -> set[str]:
        """Returns the ids of this store's open workflows. Every list lags a little."""
        return await self._list("ExecutionStatus = 'Running'")

    async def count_open_workflows(self) -> int:
        """Returns how many ids `open_workflows` would list, at far less cost."""
        query = f"TaskQueue = '{self.task_queue}' AND ExecutionStatus = 'Running'"
        with self._as_unavailable():
            return (await self.client.count_workflows(query, rpc_timeout=_RPC_TIMEOUT)).count

    async def cut_off_since(self, moment: datetime) -> set[str]:
        """Returns the ids of the workflows that have closed since then, before their work's end."""
        statuses = "'Terminated', 'Canceled', 'Failed', 'TimedOut'"
        return await self._list(
            f"ExecutionStatus IN ({statuses}) AND CloseTime > '{moment.isoformat()}'"
        )

    async def tasks_without_search_attributes(self) -> set[str]:
        """Returns the ids of the open Task workflows that no search can find yet."""
        return await self._list(
            f"{_IS_A_TASK} AND ExecutionStatus = 'Running' AND {search_attributes.STATE} IS NULL"
        )

    async def _list(self, condition: str) -> set[str]:
        query = f"TaskQueue = '{self.task_queue}' AND {condition}"
        with self._as_unavailable():
            runs = self.client.list_workflows(query, rpc_timeout=_RPC_TIMEOUT)
            return {run.id async for run in runs}

    # The methods below serve Python callers. Shiftboss itself signals through the outbox.

    async def wake(self, task: Task) -> None:
        """Tells the task's current workflow to reread its row, starting it if necessary."""
        workflow_id = operation_workflow_of(task) or workflow_ids.task_workflow_id(task.id)
        await self._wake(workflow_id, task.spec.title)

    async def wake_forge(self, task: Task) -> None:
        """Wakes or starts the workflow that keeps the forge up to date with the task."""
        await self._wake(workflow_ids.forge_workflow_id(task.id), task.spec.title)

    async def wake_run(self, run: Run) -> None:
        """Wakes or starts the workflow of a pipeline's run."""
        await self._wake(workflow_ids.pipeline_workflow_id(run.id), run.pipeline)

    async def wake_race(self, race_id: str) -> None:
        """Wakes or starts the race's workflow."""
        await self._wake(workflow_ids.race_workflow_id(race_id), "A race")

    async def running(self) -> set[str]:
        """Returns the ids of the running Task workflows."""
        return await self._list(f"{_IS_A_TASK} AND ExecutionStatus = 'Running'")

    async def terminated_since(self, moment: datetime) -> set[str]:
        """Returns the ids of the Task workflows that were terminated since then."""
        since = f"CloseTime > '{moment.isoformat()}'"
        return await self._list(f"{_IS_A_TASK} AND ExecutionStatus = 'Terminated' AND {since}")

    async def _wake(self, workflow_id: str, title: str) -> None:
        await self.send(Signal(workflow_id=workflow_id), Start(Describer().summary(title)))

    def _as_unavailable(self) -> contextlib.AbstractContextManager[None]:
        return as_unavailable(self.client)


def _tls(settings: config.Engine) -> TLSConfig:
    try:
        ca, cert, key = (
            Path(path).read_bytes() if path else None
            for path in (settings.ca_file, settings.cert_file, settings.key_file)
        )
    except OSError as error:
        raise BadInput(
            f"Cannot read {error.filename}, which [engine] names: {error.strerror}."
        ) from None
    return TLSConfig(
        server_root_ca_cert=ca,
        client_cert=cert,
        client_private_key=key,
        domain=settings.server_name,
    )
