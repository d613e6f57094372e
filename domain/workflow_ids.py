"""Builds the ids of workflows and the names of task queues.

Running workflows and the outbox's rows hold these strings, so their forms may not change.
"""

import hashlib

from domain.task.model import Task

_LONGEST_QUEUE_NAME = 200  # the engine limits the length of an id


def task_queue(store_id: str, worker: str | None = None) -> str:
    """Returns the name of the queue that a store's workers share, or of one worker's own queue.

    A worker can serve only the tasks of its own store. Its own queue is for its own attempts.
    """
    shared = f"shiftboss-{store_id}"
    return f"{shared}/{worker}" if worker else shared


def task_id_in(workflow_id: str) -> str | None:
    """Returns the id of the task that a workflow belongs to, or None if it belongs to no task."""
    kind, _, rest = workflow_id.partition("/")
    if kind in ("invocation", "validation"):
        return rest.rpartition("/")[0] or None
    return rest if kind in ("task", "merge", "errand", "forge") else None


def task_workflow_id(task_id: str) -> str:
    return f"task/{task_id}"


def merge_workflow_id(task_id: str) -> str:
    return f"merge/{task_id}"


def operation_workflow_id(task_id: str) -> str:
    return f"errand/{task_id}"


def forge_workflow_id(task_id: str) -> str:
    return f"forge/{task_id}"


def pipeline_workflow_id(run_id: str) -> str:
    return f"pipeline/{run_id}"


def race_workflow_id(race_id: str) -> str:
    return f"race/{race_id}"


def plan_workflow_id(plan_id: str) -> str:
    return f"plan/{plan_id}"


def merge_queue_id(address: str, branch: str) -> str:
    """Returns the id of the workflow that lands tasks on one branch of one repo."""
    name = f"{address}@{branch}"
    if len(name) > _LONGEST_QUEUE_NAME:
        name = f"{hashlib.sha256(name.encode()).hexdigest()[:16]}{name[-_LONGEST_QUEUE_NAME:]}"
    return f"merges/{name}"


def merge_queue_of(task: Task) -> str | None:
    """Returns the id of the merge queue of the branch that a task was queued for or merged into."""
    queued_for = task.entry.base if task.entry else None
    branch = task.merged_into if task.merged_commit else queued_for
    return merge_queue_id(task.spec.address, branch) if branch else None


def schedule_workflow_id(name: str, store_id: str) -> str:
    """Returns the id of a schedule and of its workflow, which is unique to the store."""
    return f"schedule/{name}/{store_id}"


def schedule_tick_id(name: str, store_id: str) -> str:
    """Returns the start of the ids of a schedule's ticks. The engine adds each one's time."""
    return f"tick/{name}/{store_id}"


def invocation_workflow_id(invocation_id: str) -> str:
    return f"invocation/{invocation_id}"
