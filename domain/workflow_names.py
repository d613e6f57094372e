"""The names under which the engine knows the workflows, signals, queries and activities.

Workflow histories hold these strings, so none may be changed or removed.
"""

# Workflows
TASK_WORKFLOW = "Task"
MERGE_WORKFLOW = "Merge"
OPERATION_WORKFLOW = "Errand"
INVOCATION_WORKFLOW = "Invocation"
FORGE_WORKFLOW = "Forge"
VALIDATION_WORKFLOW = "Validation"
PIPELINE_WORKFLOW = "Pipeline"
TASK_STEP_WORKFLOW = "TaskStep"
RACE_WORKFLOW = "Race"
MERGE_QUEUE_WORKFLOW = "MergeQueue"
PLAN_WORKFLOW = "Plan"
SCHEDULE_WORKFLOW = "Schedule"
SCHEDULE_TICK_WORKFLOW = "ScheduleTick"

# Signals
WAKE_SIGNAL = "wake"

# Queries
STATUS_QUERY = "status"

# Activities of a task. Each stage also has an activity, which is named after the stage.
ADMIT = "admit"
APPLY_VERB = "obey"
MERGE = "merge"
RUN_OPERATION = "errand"
SYNC_FORGE = "tend"
VALIDATE = "validate"

# Activities of a built-in agent
CALL_MODEL = "call_model"
CALL_TOOL = "call_tool"

# Activities of a pipeline's run
ADVANCE = "advance"
STEER_RUN = "steer_run"
AWAIT_TASK = "await_task"
OPEN_REVIEW = "open_review"
POST_REVIEW = "post_review"

# Activities of a race
ADVANCE_RACE = "advance_race"
ABORT_RACE = "abort_race"

# Activities of a plan
ADVANCE_PLAN = "advance_plan"
STEER_PLAN = "steer_plan"
OPEN_PLAN_BRANCH = "open_plan_branch"
COMMENT_ON_PLAN = "comment_on_plan"

# The activity of a merge queue
ADVANCE_QUEUE = "advance_queue"

# Activities of a schedule
TAKE_TICK = "take_tick"
RUN_SCHEDULE = "run_schedule"
