"""A task: what was asked for, and how far it has come."""

from datetime import datetime, timedelta
from enum import StrEnum
from typing import Any, Literal

from domain.forge.model import Issue, Pull, Repairs
from domain.receipts.receipt import Change, Check, Receipt, Verdict
from domain.task.recipe import Recipe
from domain.values import Value


class State(StrEnum):
    WAITING = "waiting"
    QUEUED = "queued"
    ASSIGNED = "assigned"
    RUNNING = "running"
    VERIFYING = "verifying"
    IN_REVIEW = "in_review"
    COMPLETED = "completed"
    FAILED = "failed"
    LOST = "lost"
    STOPPED = "stopped"
    INTERRUPTED = "interrupted"
    ABORTED = "aborted"

    @property
    def ended(self) -> bool:
        return self.at_rest and self is not State.IN_REVIEW

    @property
    def at_rest(self) -> bool:
        """Nothing more happens until a person acts."""
        return self not in (
            State.WAITING,
            State.QUEUED,
            State.ASSIGNED,
            State.RUNNING,
            State.VERIFYING,
        )


ACTIVE_STATES = tuple(state for state in State if not state.at_rest)


class Stage(StrEnum):
    """What the worker is doing. A stopped task passes through its last stages after its state has ended."""

    PREPARE = "prepare"
    RUN = "run"
    COLLECT = "collect"
    VERIFY = "verify"
    DELIVER = "deliver"
    CLEAN = "clean"


HaltVerb = Literal["interrupt", "stop", "abort"]
PriorityName = Literal["low", "normal", "high", "urgent"]
Mode = Literal[
    "ssh_cli", "http_pull"
]  # Shiftboss starts the agent, or a fleet member asks for the task
Operation = Literal["delete-branch", "verify"]

LOCAL, WORKER = (
    "local",
    "worker/",
)  # as a host: the worker inside `up`, and the start of any other's name
SPEND_CAP = "the provider's spend cap"  # as what a task is waiting for
_RANKS = {"low": -10, "normal": 0, "high": 10, "urgent": 20}


def is_worker(host: str) -> bool:
    return host == LOCAL or host.startswith(WORKER)


class Spec(Value):
    """What was asked for. The prompt is stored apart, because it can run to megabytes."""

    title: str
    agent: str
    repo: str  # a configured name, a URL or a path
    address: (
        str  # where the repo was when the task was made, without credentials. It names the mirror.
    )
    base: str | None = None
    base_commit: str | None = None
    recipe: Recipe = Recipe()
    repo_file: Recipe | None = None  # stands in for the base commit's
    copy_files: tuple[str, ...] = ()
    search_path: str | None = None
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
    pull_request: bool = False  # delivery opens one
    race: str | None = None  # its budget is that race's, shared with the other entries
    replaced: tuple[str, bool] | None = (
        None  # `agent` and `login`, while a member's own agent stands in
    )
    folder: str = ""  # of the clone, where the agent starts

    @property
    def rank(self) -> int:
        return _RANKS[self.priority] if isinstance(self.priority, str) else self.priority


class Base(Value):
    """Where the branch starts. It is looked up once, and every attempt keeps it."""

    commit: str
    branch: str | None  # None for a tag or a bare commit
    recipe: Recipe = Recipe()


class Claim(Value):
    """The agent's own word on its turn."""

    success: bool
    description: str
    reason: str | None = None


class Hold(Value):
    """Something that passes with time. The task waits it out with no slot, and spends no retry."""

    waiting_for: str
    until: datetime
    reason: str
    then_deliver: bool = False  # the agent's part is done


class Failure(Value):
    reason: str
    retry: bool = False
    lost: bool = False
    hold: Hold | None = None
    out_of_time: bool = False  # a timeout or a stall, which a short rate limit does not explain


class Obstacle(Value):
    """Why the gateway refused the agent's last model call."""

    failure: Failure
    decisive: bool  # the agent cannot get past it, so its turn is ended for it


class Claimant(Value):
    """The fleet member that took an attempt."""

    member: str
    hostname: str | None = None
    token_hash: str
    agent: dict[str, Any] | None = None  # the settings of an agent that it lets Shiftboss drive


class Attempt(Value):
    number: int
    started_at: datetime
    host: str = LOCAL
    claimant: Claimant | None = None
    running_since: datetime | None = None
    for_review: bool = False  # its member said that the work awaits review
    forsaken: bool = False  # its host or member is gone, and nothing more is taken from there
    turn: int = 0
    token_hash: str | None = None  # set while the agent may use its token
    start_commit: str | None = None
    notices: tuple[str, ...] = ()  # what the agent must know about its clone
    claim: Claim | None = None
    obstacle: Obstacle | None = None
    told_when_asked: int | None = None
    failure: Failure | None = None  # held back until the work has been collected
    times_outrun: int = 0
    redelivered_from: State | None = None  # the state in which someone asked for `deliver`

    @property
    def self_run(self) -> bool:
        """A member runs it in a way of its own, and only reports."""
        return self.claimant is not None and self.claimant.agent is None

    @property
    def at_outpost(self) -> bool:
        """Shiftboss runs it on another machine."""
        return not is_worker(self.host) and not self.self_run


class PastAttempt(Value):
    number: int
    started_at: datetime
    ended_at: datetime
    verdict: Verdict | None
    error: str | None


class Notes(Value):
    """What people wrote on a task afterwards. None of it changes how the task runs."""

    description: str | None = None
    tags: tuple[str, ...] | None = None
    priority: str | None = None


class Task(Value):
    id: str
    alias: str
    branch: str
    spec: Spec
    created_at: datetime
    updated_at: datetime
    ended_at: datetime | None = None
    rested_at: datetime | None = None  # when it ended, or went into review
    version: int = 0
    trace: str | None = None  # the `traceparent` of the request that made it

    state: State
    waiting_for: str | None = None
    hold: Hold | None = None
    times_held: int = 0  # in a row
    stage: Stage | None = None
    halt: HaltVerb | None = (
        None  # the current attempt must wind up, and no longer decides the state
    )
    host: str | None = None  # set while the task holds a slot

    base: Base | None = None
    current: Attempt | None = None  # the latest attempt, open or not
    past: tuple[PastAttempt, ...] = ()
    retries: int = 0
    earlier_retries: int = 0  # those before a person's last `retry`, and that one
    retried_at: datetime | None = None  # by a person
    lost_members: tuple[str, ...] = ()  # that fell silent while they had it, and may still report
    reserved_for: str | None = None  # the member whose work is to be repaired
    active_at: datetime | None = None  # its last push or report
    feedback: str | None = None  # why the last attempt fell short
    fallbacks: tuple[str, ...] = ()  # the models that answered in place of its agent's own

    # Messages are numbered from 1. The current turn was handed those from `answered + 1` to `heard`.
    told: int = 0
    heard: int = 0
    answered: int = 0
    question: str | None = None  # the agent is waiting for a reply to this
    last_answer: int = 0  # the number of the last message that it got as an answer

    change: Change | None = None
    receipt: Receipt | None = None
    error: str | None = None
    delivered_commit: str | None = None
    merging: str | None = None  # the commit, while a merge is under way
    merged_commit: str | None = None
    merge_error: str | None = None
    pull: Pull | None = None
    merged_pull: int = 0  # the number of one that was merged before the task was retried
    last_delivered: Receipt | None = (
        None  # its pull request can be merged while a repair is under way
    )
    repairs: Repairs = Repairs()
    comment: tuple[int, str] | None = (
        None  # the id of the comment on its issue, and a hash of its text
    )
    errand: Operation | None = None  # under way, beside the task's own workflow
    errand_error: str | None = None
    recheck: tuple[Check, ...] = ()  # what `verify` last found, on the receipt's commit

    notes: Notes = Notes()
    log_size: int = 0  # when its last attempt was over
    dismissed: bool = False  # a person has seen how it ended, and wants nothing more of it
    deleted: bool = False  # it shows in no view. The row stays, for its workflow and so that its id is not used again.

    @property
    def attempt(self) -> Attempt:
        assert self.current is not None, "the task has had no attempt"
        return self.current

    @property
    def attempt_number(self) -> int:
        return self.current.number if self.current else 0

    @property
    def settled(self) -> bool:
        """It has ended or is in review, its processes are gone and its work is on the branch."""
        return self.state.at_rest and self.stage in (None, Stage.CLEAN)

    @property
    def is_busy(self) -> bool:
        """At rest, but not to be disturbed."""
        return bool(self.merging or self.errand)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.spec.labels, *(self.notes.tags or ()))))

    @property
    def milliseconds(self) -> int | None:
        """From its creation until it came to rest."""
        return (
            None
            if self.rested_at is None
            else (self.rested_at - self.created_at) // timedelta(milliseconds=1)
        )

    @property
    def open_pull(self) -> Pull | None:
        return self.pull if self.pull and self.pull.state == "open" else None

    @property
    def worker(self) -> str | None:
        """The only one that can go on with the current attempt, if that runs on a worker's own machine."""
        return (
            self.host if self.host and is_worker(self.host) and not self.attempt.forsaken else None
        )

    @property
    def needs_its_clone(self) -> bool:
        """After that, all the work is in the mirror."""
        return self.stage in (Stage.PREPARE, Stage.RUN, Stage.COLLECT)

    @property
    def is_away(self) -> bool:
        """Another machine still has a part to play in the current attempt."""
        if self.stage is None or self.attempt.forsaken:
            return False
        if self.attempt.self_run:
            return self.stage in (Stage.PREPARE, Stage.RUN) and not self.attempt.claim
        return self.attempt.at_outpost and self.needs_its_clone

    @property
    def recipe(self) -> Recipe:
        return self.spec.recipe.over(
            self.base.recipe if self.base else self.spec.repo_file or Recipe()
        )
