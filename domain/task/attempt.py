"""An attempt at a task: where it runs, what its agent claims, and how it can fail."""

from datetime import UTC, datetime, timedelta
from typing import Any

from domain.receipts.receipt import Verdict
from domain.sandbox.allow_list import MOST_BLOCKED_HOSTS
from domain.task.question_wait import QuestionWait
from domain.task.states import State
from domain.values import Value

LOCAL = "local"  # the host name of the worker inside `shiftboss up`
WORKER = "worker/"  # the start of any other worker's host name
_MAX_HOLDS = 12  # a little over half an hour in all


def is_worker(host: str) -> bool:
    """Tells whether a host is a worker's own machine, and not an SSH host or a fleet member."""
    return host == LOCAL or host.startswith(WORKER)


class Claim(Value):
    """The agent's own report on its turn."""

    success: bool
    description: str
    reason: str | None = None


class Hold(Value):
    """A wait for something that passes with time, such as a rate limit.

    The task waits with no slot, and spends no retry.
    """

    waiting_for: str
    until: datetime
    reason: str
    then_deliver: bool = False  # the agent's part is done
    key_usd: float | None = None  # the size of the owner's daily budget, if it waits for that

    @classmethod
    def for_outage(cls, of: str, reason: str, times_held: int) -> "Hold | None":
        """Returns a hold that waits out an outage, or None after too many holds in a row.

        Each hold is twice as long as the last, up to five minutes.
        """
        if times_held >= _MAX_HOLDS:
            return None
        delay = timedelta(seconds=min(5 * 2**times_held, 300))
        return cls(waiting_for=of, until=datetime.now(UTC) + delay, reason=reason)

    @property
    def depends_on_config(self) -> bool:
        """Whether a new config, with a larger budget or another token, could end the wait."""
        return self.waiting_for.endswith(("budget", "forge", "spend cap"))


class Failure(Value):
    """The reason why an attempt failed, and what should follow from it."""

    reason: str
    retry: bool = False  # another attempt may do better
    lost: bool = False  # with no retry left, the task ends as lost and not as failed
    outage: bool = False  # the provider or the origin was down, which says nothing of the agent
    hold: Hold | None = None
    out_of_time: bool = False  # a timeout or a stall, which a short rate limit does not explain


class Obstacle(Value):
    """The reason why the gateway refused the agent's last model call."""

    failure: Failure
    decisive: bool  # the agent cannot get past it, so its turn is ended for it
    is_background: bool = False  # the agent's own failure stands, and is marked as an outage


class Claimant(Value):
    """The fleet member that took an attempt."""

    member: str
    hostname: str | None = None
    token_hash: str
    agent: dict[str, Any] | None = None  # the settings of an agent that it lets Shiftboss drive


class Footprint(Value):
    """What an attempt's processes were seen to use and to try."""

    peak_memory_mb: int | None = None  # of its largest process tree; None if none was measured
    blocked_hosts: tuple[str, ...] = ()

    def joined(self, other: "Footprint") -> "Footprint":
        """Returns the footprint of both sets of processes."""
        peak = max(filter(None, (self.peak_memory_mb, other.peak_memory_mb)), default=None)
        hosts = tuple(dict.fromkeys((*self.blocked_hosts, *other.blocked_hosts)))
        return self.but(peak_memory_mb=peak, blocked_hosts=hosts[:MOST_BLOCKED_HOSTS])


class Attempt(Value):
    """One numbered try at a task."""

    number: int
    started_at: datetime
    host: str = LOCAL
    claimant: Claimant | None = None
    running_since: datetime | None = None
    for_review: bool = False  # its member said that the work awaits review
    forsaken: bool = False  # its host or member is lost, and nothing more is taken from there
    turn: int = 0
    token_hash: str | None = None  # set while the agent may use its token
    token_used: bool = False  # a script has called the API or the mirror
    start_commit: str | None = None
    notices: tuple[str, ...] = ()  # what the agent must know about its clone
    hints: tuple[str, ...] = ()  # like `notices`, but left off the receipt
    claim: Claim | None = None
    obstacle: Obstacle | None = None
    told_when_asked: int | None = None  # the value of `Task.told` when its open question came
    question_wait: QuestionWait = QuestionWait()  # of the current turn
    failure: Failure | None = None  # held back until the work has been collected
    times_outrun: int = 0  # how often someone else pushed to the branch before delivery
    redelivered_from: State | None = None  # the state in which someone asked for `deliver`
    # Set once it has been reopened to move to a new base: the concerns about its earlier receipt.
    carried_concerns: tuple[str, ...] | None = None
    footprint: Footprint = Footprint()
    has_no_agent: bool = False  # it takes no slot, and only checks what is on the published branch

    @property
    def all_notices(self) -> tuple[str, ...]:
        """Everything that the agent is told about its clone and its base."""
        return (*self.notices, *self.hints)

    @property
    def self_run(self) -> bool:
        """Whether a fleet member runs the attempt in its own way, and only reports on it."""
        return self.claimant is not None and self.claimant.agent is None

    @property
    def at_outpost(self) -> bool:
        """Whether Shiftboss runs the attempt on another machine."""
        return not is_worker(self.host) and not self.self_run


class PastAttempt(Value):
    """The short record that is kept of an attempt once it is over."""

    number: int
    started_at: datetime
    ended_at: datetime
    verdict: Verdict | None
    error: str | None
    peak_memory_mb: int | None = None
    failed_like_base: bool = False
    commit: str | None = None  # where it left the branch
    base_commit: str | None = None  # from which that commit's change was measured
