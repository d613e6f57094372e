"""A task: what was asked for, and how far it has come."""

from datetime import datetime, timedelta
from typing import Literal

from domain.forge.model import Issue, Pull, Repairs
from domain.receipts.receipt import Change, Check, Receipt
from domain.task.attempt import Attempt, Hold, PastAttempt, is_worker
from domain.task.recipe import Recipe
from domain.task.states import Stage, State
from domain.values import Value

HaltVerb = Literal["interrupt", "stop", "abort"]
PriorityName = Literal["low", "normal", "high", "urgent"]
# With `ssh_cli` Shiftboss starts the agent. With `http_pull` a fleet member asks for the task.
Mode = Literal["ssh_cli", "http_pull"]
# Work on a task that is at rest, which needs no attempt.
Operation = Literal["delete-branch", "verify"]

SPEND_CAP = "the provider's spend cap"  # a value of `Task.waiting_for`
_RANKS = {"low": -10, "normal": 0, "high": 10, "urgent": 20}


class Spec(Value):
    """What was asked for. The prompt is stored apart, because it can run to megabytes."""

    title: str
    agent: str
    repo: str  # a configured name, a URL or a path
    # Where the repo was when the task was made, without credentials. It names the mirror.
    address: str
    base: str | None = None
    base_commit: str | None = None
    recipe: Recipe = Recipe()
    repo_file: Recipe | None = None  # stands in for the base commit's .shiftboss.toml
    copy_files: tuple[str, ...] = ()
    search_path: str | None = None  # the PATH of the set-up, the agent and the checks
    deliver: bool = True
    priority: PriorityName | int = "normal"
    labels: tuple[str, ...] = ()
    depends_on: tuple[str, ...] = ()
    timeout_seconds: float = 1800
    max_retries: int = 2
    require_change: bool = False
    budget_usd: float | None = None
    budget_tokens: int | None = None
    login: bool = False  # the agent uses the user's own login, past the gateway
    mode: Mode = "ssh_cli"
    issue: Issue | None = None
    pull_request: bool = False  # delivery opens a pull request
    race: str | None = None  # the id of a race, whose entries share one budget
    # The original `agent` and `login`, while a fleet member's own agent stands in.
    replaced: tuple[str, bool] | None = None
    folder: str = ""  # of the clone, where the agent starts

    @property
    def rank(self) -> int:
        """The priority as a number. A higher rank gets a slot sooner."""
        return _RANKS[self.priority] if isinstance(self.priority, str) else self.priority


class Base(Value):
    """The commit where the branch starts. It is looked up once, and every attempt keeps it."""

    commit: str
    branch: str | None  # None for a tag or a bare commit
    recipe: Recipe = Recipe()


class Notes(Value):
    """What people wrote on a task afterwards. None of it changes how the task runs."""

    description: str | None = None
    tags: tuple[str, ...] | None = None
    priority: str | None = None


class Task(Value):
    """One piece of work on one branch. Only the state machine changes a task."""

    # Identity and history
    id: str
    alias: str  # eight hex digits, which also name the task
    branch: str
    spec: Spec
    created_at: datetime
    updated_at: datetime
    ended_at: datetime | None = None
    rested_at: datetime | None = None  # when it ended, or went into review
    version: int = 0  # the number of commands applied so far
    trace: str | None = None  # the `traceparent` of the request that made it

    # Where it stands
    state: State
    waiting_for: str | None = None  # in words for people
    hold: Hold | None = None
    times_held: int = 0  # in a row
    stage: Stage | None = None  # None between attempts
    # Once this is set, the current attempt must wind up, and no longer decides the state.
    halt: HaltVerb | None = None
    host: str | None = None  # set while the task holds a slot

    # Attempts and retries
    base: Base | None = None
    current: Attempt | None = None  # the latest attempt, open or not
    past: tuple[PastAttempt, ...] = ()
    retries: int = 0  # the automatic retries that count against `spec.max_retries`
    earlier_retries: int = 0  # the retries before a person's last `retry`, and that one
    retried_at: datetime | None = None  # by a person
    lost_members: tuple[str, ...] = ()  # members that fell silent on it, and may still report
    reserved_for: str | None = None  # the member whose work is to be repaired
    active_at: datetime | None = None  # the time of its last push or report
    feedback: str | None = None  # why the last attempt fell short
    fallbacks: tuple[str, ...] = ()  # the models that answered in place of its agent's own

    # Messages to the agent, which are numbered from 1.
    # The current turn was handed those from `answered + 1` to `heard`.
    told: int = 0  # the last message that was sent
    heard: int = 0  # the last message that was handed to the agent
    answered: int = 0  # the last message that a finished turn dealt with
    question: str | None = None  # the agent is waiting for a reply to this
    last_answer: int = 0  # the last message that the agent got as the answer to a question

    # The result
    change: Change | None = None
    receipt: Receipt | None = None
    error: str | None = None

    # Delivery and merging
    delivered_commit: str | None = None
    merging: str | None = None  # the commit, while a merge is under way
    merged_commit: str | None = None
    merge_error: str | None = None

    # The forge
    pull: Pull | None = None
    merged_pull: int = 0  # the number of a pull request that was merged before a retry
    # The receipt of the pull request's head, which can be merged while a repair is under way.
    last_delivered: Receipt | None = None
    repairs: Repairs = Repairs()
    # The id of Shiftboss's comment on the task's issue, and a hash of the comment's text.
    comment: tuple[int, str] | None = None

    # Operations
    errand: Operation | None = None  # the operation under way, in a workflow of its own
    errand_error: str | None = None  # why the last operation failed
    recheck: tuple[Check, ...] = ()  # what `verify` last found, on the receipt's commit

    # What people see
    notes: Notes = Notes()
    log_size: int = 0  # in bytes, when its last attempt was over
    dismissed: bool = False  # a person has seen how it ended, and wants nothing more of it
    # A deleted task shows in no view. Its row stays, for its workflow and to keep its id taken.
    deleted: bool = False

    @property
    def attempt(self) -> Attempt:
        """The latest attempt, for code that knows there is one."""
        assert self.current is not None, "the task has had no attempt"
        return self.current

    @property
    def attempt_number(self) -> int:
        return self.current.number if self.current else 0

    @property
    def settled(self) -> bool:
        """Whether the task is at rest, with its processes gone and its work on the branch."""
        return self.state.at_rest and self.stage in (None, Stage.CLEAN)

    @property
    def is_busy(self) -> bool:
        """Whether a merge or an operation is under way, though the task is at rest."""
        return bool(self.merging or self.errand)

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels that the task was given, and the tags that were added since."""
        return tuple(dict.fromkeys((*self.spec.labels, *(self.notes.tags or ()))))

    @property
    def milliseconds(self) -> int | None:
        """The time from the task's creation until it came to rest, or None while it is active."""
        if self.rested_at is None:
            return None
        return (self.rested_at - self.created_at) // timedelta(milliseconds=1)

    @property
    def open_pull(self) -> Pull | None:
        return self.pull if self.pull and self.pull.state == "open" else None

    @property
    def worker(self) -> str | None:
        """The worker on whose own machine the attempt runs. No other can go on with it."""
        if self.host and is_worker(self.host) and not self.attempt.forsaken:
            return self.host
        return None

    @property
    def needs_its_clone(self) -> bool:
        """Whether the current stage uses the clone. Afterwards, all work is in the mirror."""
        return self.stage in (Stage.PREPARE, Stage.RUN, Stage.COLLECT)

    @property
    def is_away(self) -> bool:
        """Whether another machine still has a part to play in the current attempt."""
        if self.stage is None or self.attempt.forsaken:
            return False
        if self.attempt.self_run:
            return self.stage in (Stage.PREPARE, Stage.RUN) and not self.attempt.claim
        return self.attempt.at_outpost and self.needs_its_clone

    @property
    def recipe(self) -> Recipe:
        """The recipe in force: the task's own settings, and then the repo's .shiftboss.toml."""
        if self.base:
            return self.spec.recipe.over(self.base.recipe)
        return self.spec.recipe.over(self.spec.repo_file or Recipe())
