"""The timeouts and retry policies of every activity."""

from dataclasses import replace
from datetime import timedelta

from temporalio.common import RetryPolicy
from temporalio.workflow import ActivityConfig, LocalActivityConfig

from domain.task.states import Stage

# Retries have no limit. The activities turn a lasting error into a failed task themselves, and a
# worker's crash is nobody's fault.
_UNTIL_DONE = RetryPolicy(
    initial_interval=timedelta(seconds=0.5), maximum_interval=timedelta(seconds=4)
)

# For short reads and writes of the store. Local activities have slots of their own, so no number
# of running agents can starve a verb.
STORE_ACCESS = LocalActivityConfig(
    start_to_close_timeout=timedelta(seconds=30),
    # A longer pause between retries becomes a timer, which frees the worker for other workflows.
    local_retry_threshold=timedelta(seconds=3),
    # Each timer adds to the workflow's history, so the retries slow down to one in 10 s.
    retry_policy=replace(_UNTIL_DONE, maximum_interval=timedelta(seconds=10)),
)

# For long work. The supervisor enforces a process's time limit, so the activity needs none. A
# missed heartbeat gives a dead worker's activity to another worker.
HEARTBEATING = ActivityConfig(
    start_to_close_timeout=timedelta(days=30),
    heartbeat_timeout=timedelta(seconds=9),
    retry_policy=_UNTIL_DONE,
)

# For work on a forge, which must not be hammered while it is down.
FORGE = HEARTBEATING | ActivityConfig(
    retry_policy=RetryPolicy(
        initial_interval=timedelta(seconds=2), maximum_interval=timedelta(minutes=1)
    )
)

# For a task's stages. A short heartbeat timeout would add retries to an overloaded engine, and
# `upkeep/lost_activities.py` finds a dead worker's stages sooner anyway.
STAGE = HEARTBEATING | ActivityConfig(heartbeat_timeout=timedelta(seconds=90))

# For the run stage, which lasts as long as the agent does. Each heartbeat is a write in the engine,
# and those writes are most of what an idle agent costs.
RUN_STAGE = HEARTBEATING | ActivityConfig(heartbeat_timeout=timedelta(minutes=5))


def for_stage(stage: Stage) -> ActivityConfig:
    """Returns the policy of a stage's activity."""
    return RUN_STAGE if stage is Stage.RUN else STAGE


def on_queue(queue: str | None, policy: ActivityConfig) -> ActivityConfig:
    """Returns the policy, sent to one worker's own queue if `queue` is given.

    There the activity fails if nobody takes it soon, so that the workflow can ask where the task
    now belongs.
    """
    if not queue:
        return policy
    return policy | ActivityConfig(
        task_queue=queue, schedule_to_start_timeout=timedelta(seconds=10)
    )
