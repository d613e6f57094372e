"""Starts, signals and inspects workflows on the engine."""

import contextlib
import re
import secrets
from collections.abc import Awaitable, Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import NamedTuple

from temporalio.api.enums.v1 import PendingActivityState
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.client import Client, WorkflowExecutionStatus, WorkflowFailureError
from temporalio.common import WorkflowIDConflictPolicy
from temporalio.contrib.pydantic import pydantic_data_converter
from temporalio.exceptions import ApplicationError, WorkflowAlreadyStartedError
from temporalio.service import RPCError, RPCStatusCode, TLSConfig

from adapters import tracing
from domain import config, workflow_types
from domain.errors import BadInput, Unavailable
from domain.pipelines.run import Run
from domain.task.model import Task
from domain.text import shorten
from domain.values import Value
from domain.workflow_types import Artifacts, RaceRef, RunRef, TaskRef, TurnRef, Validation

_RPC_TIMEOUT = timedelta(seconds=5)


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

    async def wake(self, task: Task) -> None:
        """Tells the task's current workflow to reread its row, starting it if necessary."""
        if task.merging:
            kind = workflow_types.MERGE_WORKFLOW
            workflow_id = workflow_types.merge_workflow_id(task.id)
        elif task.errand:
            kind = workflow_types.OPERATION_WORKFLOW
            workflow_id = workflow_types.operation_workflow_id(task.id)
        else:
            kind = workflow_types.TASK_WORKFLOW
            workflow_id = workflow_types.task_workflow_id(task.id)
        await self._wake(kind, workflow_id, task)

    async def wake_forge(self, task: Task) -> None:
        """Wakes or starts the workflow that keeps the forge up to date with the task."""
        await self._wake(
            workflow_types.FORGE_WORKFLOW, workflow_types.forge_workflow_id(task.id), task
        )

    async def invoke(self, invocation: str) -> None:
        """Starts the invocation's workflow, unless it is running."""
        ref = TurnRef(invocation=invocation)
        with self._as_unavailable():
            await self.client.start_workflow(
                workflow_types.INVOCATION_WORKFLOW,
                ref,
                id=ref.workflow_id,
                task_queue=self.task_queue,
                id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
                rpc_timeout=_RPC_TIMEOUT,
            )

    async def wake_run(self, run: Run) -> None:
        """Wakes or starts the workflow of a pipeline's run."""
        ref = RunRef(run_id=run.id)
        await self._signal_with_start(
            workflow_types.PIPELINE_WORKFLOW, ref.workflow_id, ref, run.pipeline
        )

    async def wake_race(self, race_id: str) -> None:
        """Wakes or starts the race's workflow."""
        await self._signal_with_start(
            workflow_types.RACE_WORKFLOW, f"race/{race_id}", RaceRef(race_id=race_id), "A race"
        )

    async def validate(self, claimed: Artifacts, seconds: float) -> Validation:
        """Has a worker check the claimed artifacts, and waits up to `seconds` for the result."""
        with self._as_unavailable():
            try:
                validation: Validation = await self.client.execute_workflow(
                    workflow_types.VALIDATION_WORKFLOW,
                    claimed,
                    id=f"validation/{claimed.task_id}/{secrets.token_hex(4)}",
                    task_queue=self.task_queue,
                    result_type=Validation,
                    execution_timeout=timedelta(seconds=seconds),
                )
            except WorkflowFailureError:
                return Validation(unavailable=f"No worker checked them within {seconds:g} s.")
        return validation

    async def _wake(self, kind: str, workflow_id: str, task: Task) -> None:
        details = f"Agent {_as_markdown(task.spec.agent)} · branch `{task.branch}`"
        with tracing.span("wake", task.trace):
            is_new = kind == workflow_types.TASK_WORKFLOW and not task.version
            await self._signal_with_start(
                kind, workflow_id, TaskRef(task_id=task.id), task.spec.title, details, is_new
            )

    async def _signal_with_start(
        self,
        kind: str,
        workflow_id: str,
        ref: Value,
        title: str,
        details: str | None = None,
        is_new: bool = False,
    ) -> None:
        """Sends the wake signal to a workflow, and starts the workflow if it is not running.

        A new workflow needs no signal, because it reads its row as it starts. Without a signal it
        can start eagerly, so that its first workflow task does not pass through a queue.
        """
        start = partial(
            self.client.start_workflow,
            kind,
            ref,
            id=workflow_id,
            task_queue=self.task_queue,
            static_summary=_as_markdown(shorten(title, 100)),
            static_details=details,
            rpc_timeout=_RPC_TIMEOUT,
        )
        with self._as_unavailable():
            with contextlib.suppress(WorkflowAlreadyStartedError):
                if is_new:
                    await start(request_eager_start=True)
                    return
            await start(start_signal=workflow_types.WAKE_SIGNAL)

    async def stages_begun(self, task_id: str) -> list[StartedActivity]:
        """Returns the activities of the task's workflow that the engine has given to a worker."""
        with self._as_unavailable(), _ignoring_not_found():
            handle = self.client.get_workflow_handle(workflow_types.task_workflow_id(task_id))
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
        with self._as_unavailable(), _ignoring_not_found():
            await handle.fail(
                ApplicationError(f"`{stage.worker}` is no longer at work on it."),
                rpc_timeout=_RPC_TIMEOUT,
            )

    async def was_terminated(self, task_id: str, run_id: str) -> bool:
        """Says whether this run of the task's workflow was terminated from outside."""
        handle = self.client.get_workflow_handle(
            workflow_types.task_workflow_id(task_id), run_id=run_id
        )
        with _ignoring_not_found():
            run = await handle.describe(rpc_timeout=_RPC_TIMEOUT)
            return run.status is WorkflowExecutionStatus.TERMINATED
        return False

    async def running(self) -> set[str]:
        """Returns the ids of the running Task workflows. The list lags a little."""
        return await self._list_task_workflows("ExecutionStatus = 'Running'")

    async def terminated_since(self, moment: datetime) -> set[str]:
        """Returns the ids of the Task workflows terminated since then. The list lags a little."""
        return await self._list_task_workflows(
            f"ExecutionStatus = 'Terminated' AND CloseTime > '{moment.isoformat()}'"
        )

    async def _list_task_workflows(self, condition: str) -> set[str]:
        with self._as_unavailable():
            query = f"WorkflowType = '{workflow_types.TASK_WORKFLOW}' AND {condition}"
            return {
                run.id async for run in self.client.list_workflows(query, rpc_timeout=_RPC_TIMEOUT)
            }

    @contextlib.contextmanager
    def _as_unavailable(self) -> Iterator[None]:
        """Turns a failed call to the engine into Unavailable, with the remedy in its message."""
        try:
            yield
        except (RPCError, RuntimeError) as error:  # a failed lazy connection is a RuntimeError
            cause = error.message if isinstance(error, RPCError) else _why_no_connection(error)
            address = self.client.service_client.config.target_host
            raise Unavailable(
                f"The engine at {address} is not available ({cause}). "
                "Start it, or check [engine] in the config."
            ) from error


@contextlib.contextmanager
def _ignoring_not_found() -> Iterator[None]:
    try:
        yield
    except RPCError as error:
        if error.status is not RPCStatusCode.NOT_FOUND:
            raise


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


def _as_markdown(text: str) -> str:
    """Escapes text for the Temporal UI, which renders summaries as Markdown."""
    return re.sub(r"([\\`*_\[\]<>&~#|!])", r"\\\1", text)


def _why_no_connection(error: RuntimeError) -> str:
    """Returns a short cause for a failed connection, naming the TLS error if there was one."""
    about_tls = re.search(
        r"InvalidCertificate\(\w+|AlertReceived\(\w+|InvalidMessage|CertificateParseError",
        str(error),
    )
    return f"TLS failed: {about_tls[0].replace('(', ', ')}" if about_tls else "cannot connect"
