"""Everything that can happen to a task."""

from typing import ClassVar

from domain.forge.model import Pull
from domain.receipts.receipt import Change, Check, Receipt
from domain.task.model import (
    Base,
    Claim,
    Claimant,
    Failure,
    HaltVerb,
    Notes,
    Obstacle,
    Operation,
    Stage,
)
from domain.task.recipe import Recipe
from domain.values import Value


class Command(Value):
    """Something that happens to a task. The state machine says what follows from it."""

    kind: ClassVar[str] = "Command"  # stored with each event, so it never changes


class Halt(Command):
    kind = "Halt"
    verb: HaltVerb
    reason: str | None = None


class CommandWithMessage(Command):
    """A verb that can carry a message for the agent."""

    kind = "Tell"
    message: str | None = None


class Retry(CommandWithMessage):
    kind = "Retry"
    recipe: Recipe = Recipe()  # these replace what they name
    budget_usd: float | None = None
    budget_tokens: int | None = None


class Reply(CommandWithMessage):
    kind = "Reply"


class Redeliver(Command):
    kind = "Redeliver"
    from_now_on: bool = False  # its later attempts are delivered too
    pull_request: bool = False


class StopDelivering(Command):
    """Its later attempts are not delivered."""

    kind = "Withhold"


class Annotate(Command):
    kind = "Annotate"
    title: str | None = None
    notes: Notes = Notes()


class Dismiss(Command):
    kind = "Dismiss"


class Delete(Command):
    kind = "Delete"


class StartOperation(Command):
    kind = "SendOn"
    errand: Operation


class OperationEnded(Command):
    kind = "ErrandEnded"
    errand: Operation
    error: str | None = None
    checks: tuple[Check, ...] = ()


class WaitOver(Command):
    kind = "WaitOver"


class DependencyFailed(Command):
    kind = "DependencyFailed"
    reason: str


class Assign(Command):
    kind = "Assign"
    host: str
    claimant: Claimant | None = None
    agent: str | None = None  # a member's own, in place of the task's


class MemberStarted(Command):
    """A member says that it is at work."""

    kind = "Began"
    attempt: int


class MemberFinished(Command):
    """A receipt from outside, once its artifacts have been found true."""

    kind = "Finished"
    attempt: int
    claim: Claim
    for_review: bool = False


class HostLost(Command):
    """The attempt's host or member is gone."""

    kind = "Forsaken"
    attempt: int
    reason: str
    blameless: bool = False


class Pushed(Command):
    kind = "Pushed"


class PullRequestChanged(Command):
    kind = "SawPull"
    pull: Pull
    receipt: Receipt | None = None  # for a merged commit that Shiftboss did not check


class Repair(CommandWithMessage):
    """Sends what is wrong with the pull request back to the agent."""

    kind = "Repair"
    handled: tuple[str, ...] = ()
    commit: str | None = None
    by_person: bool = False


class NeedsPerson(Command):
    kind = "Stuck"
    reason: str | None  # None: no longer


class Commented(Command):
    kind = "Commented"
    id: int
    digest: str


class Merge(Command):
    kind = "Merge"


class MergeEnded(Command):
    kind = "MergeEnded"
    of: str
    commit: str | None = None
    error: str | None = None
    pull: Pull | None = None


class Report(Command):
    """News from one stage of one attempt. It is refused once the task has moved on."""

    kind = "Report"
    attempt: int
    stage: Stage


class Prepared(Report):
    kind = "Prepared"
    stage: Stage = Stage.PREPARE
    base: Base
    start_commit: str
    token_hash: str
    notices: tuple[str, ...] = ()


class Claimed(Report):
    kind = "Claimed"
    stage: Stage = Stage.RUN
    claim: Claim


class ModelCallRefused(Report):
    kind = "Obstructed"
    stage: Stage = Stage.RUN
    obstacle: Obstacle | None  # None: a call went through again


class FellBack(Report):
    """A fallback model is answering one of the agent's calls."""

    kind = "FellBack"
    stage: Stage = Stage.RUN
    model: str


class Asked(Report):
    kind = "Asked"
    stage: Stage = Stage.RUN
    question: str | None  # None: the agent no longer waits


class MessagesDelivered(Report):
    """Messages reached the agent in the middle of its turn."""

    kind = "Heard"
    stage: Stage = Stage.RUN
    up_to: int
    as_answer: bool = False


class TurnEnded(Report):
    kind = "TurnEnded"
    stage: Stage = Stage.RUN
    turn: int
    last_words: str = ""
    failure: Failure | None = None
    our_downtime: bool = False  # the failure came of Shiftboss or its machine being down


class Collected(Report):
    kind = "Collected"
    stage: Stage = Stage.COLLECT
    change: Change


class Verified(Report):
    kind = "Verified"
    stage: Stage = Stage.VERIFY
    receipt: Receipt


class BranchMoved(Report):
    """Someone else pushed to the published branch. Their commits are merged in, and need checking."""

    kind = "Outrun"
    stage: Stage = Stage.DELIVER
    change: Change


class Delivered(Report):
    kind = "Delivered"
    stage: Stage = Stage.DELIVER
    commit: str
    pull: Pull | None = None


class Cleaned(Report):
    kind = "Cleaned"
    stage: Stage = Stage.CLEAN
    log_size: int = 0


class Abandoned(Report):
    """The stage was halted, or could not be done."""

    kind = "Abandoned"
    failure: Failure | None = None
    agent_began: bool = True
    log_size: int = 0


def from_verb(verb: str, message: str | None) -> Command:
    message = message if message and message.strip() else None
    match verb:
        case "stop" | "interrupt" | "abort":
            return Halt(verb=verb, reason=message)
        case "retry":
            return Retry(message=message)
        case "reply":
            return Reply(message=message)
        case "dismiss":
            return Dismiss()
        case "deliver":
            return Redeliver()
    raise ValueError(f"unknown verb {verb!r}")
