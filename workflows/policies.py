"""Every timeout and retry policy."""

from datetime import timedelta

from temporalio.common import RetryPolicy
from temporalio.workflow import ActivityConfig, LocalActivityConfig

# No limit on tries: the activities turn a lasting error into a failed task, and a crash is nobody's fault.
_UNTIL_DONE = RetryPolicy(
    initial_interval=timedelta(seconds=0.5), maximum_interval=timedelta(seconds=4)
)

# Local activities have slots of their own, so no number of running agents can starve a verb.
RECORD = LocalActivityConfig(start_to_close_timeout=timedelta(seconds=30), retry_policy=_UNTIL_DONE)

# The supervisor keeps a process's time limit. A missed heartbeat gives a dead worker's activity to another.
HEARTBEATING = ActivityConfig(
    start_to_close_timeout=timedelta(days=30),
    heartbeat_timeout=timedelta(seconds=9),
    retry_policy=_UNTIL_DONE,
)

# A forge that is down must not be hammered.
FORGE = HEARTBEATING | ActivityConfig(
    retry_policy=RetryPolicy(
        initial_interval=timedelta(seconds=2), maximum_interval=timedelta(minutes=1)
    )
)

# Workers look for the stages that a dead one left. A short timeout would add tries to an engine that is overloaded.
STAGE = HEARTBEATING | ActivityConfig(heartbeat_timeout=timedelta(seconds=90))


def on_queue(queue: str | None, policy: ActivityConfig) -> ActivityConfig:
    """On one worker's own queue a stage fails if nobody takes it, so that the workflow can ask where it now belongs."""
    if not queue:
        return policy
    return policy | ActivityConfig(
        task_queue=queue, schedule_to_start_timeout=timedelta(seconds=10)
    )
