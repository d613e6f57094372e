"""Everything that can happen to a task."""

from domain.forge import Pull
from domain.receipt import Change, Check, Receipt
from domain.recipe import Recipe
from domain.task import Base, Claim, Claimant, Errand, Failure, HaltVerb, Notes, Obstacle, Stage
from domain.values import Value


class Command(Value):
    pass


class Halt(Command):
    verb: HaltVerb
    reason: str | None = None


class Tell(Command):
    """A verb that can carry a message for the agent."""

    message: str | None = None


class Retry(Tell):
    recipe: Recipe = Recipe()  # these replace what they name
    budget_usd: float | None = None
    budget_tokens: int | None = None


class Reply(Tell):
    pass


class Redeliver(Command):
    from_now_on: bool = False  # its later attempts are delivered too
    pull_request: bool = False


class Withhold(Command):
    """Its later attempts are not delivered."""


class Annotate(Command):
    title: str | None = None
    notes: Notes = Notes()


class Dismiss(Command):
    pass


class Delete(Command):
    pass


class SendOn(Command):
    errand: Errand


class ErrandEnded(Command):
    errand: Errand
    error: str | None = None
    checks: tuple[Check, ...] = ()


class WaitOver(Command):
    pass


class DependencyFailed(Command):
    reason: str


class Assign(Command):
    host: str
    claimant: Claimant | None = None
    agent: str | None = None  # a member's own, in place of the task's


class Began(Command):
    """A member says that it is at work."""

    attempt: int


class Finished(Command):
    """A receipt from outside, once its artifacts have been found true."""

    attempt: int
    claim: Claim
    for_review: bool = False


class Forsaken(Command):
    """The attempt's host or member is gone."""

    attempt: int
    reason: str
    blameless: bool = False


class Pushed(Command):
    pass


class SawPull(Command):
    pull: Pull
    receipt: Receipt | None = None  # for a merged commit that Shiftboss did not check


class Repair(Tell):
    """Sends what is wrong with the pull request back to the agent."""

    handled: tuple[str, ...] = ()
    commit: str | None = None
    by_person: bool = False


class Stuck(Command):
    reason: str | None  # None: no longer


class Commented(Command):
    id: int
    digest: str


class Merge(Command):
    pass


class MergeEnded(Command):
    of: str
    commit: str | None = None
    error: str | None = None
    pull: Pull | None = None


class Report(Command):
    """News from one stage of one attempt. It is refused once the task has moved on."""

    attempt: int
    stage: Stage


class Prepared(Report):
    stage: Stage = Stage.PREPARE
    base: Base
    start_commit: str
    token_hash: str
    notices: tuple[str, ...] = ()


class Claimed(Report):
    stage: Stage = Stage.RUN
    claim: Claim


class Obstructed(Report):
    stage: Stage = Stage.RUN
    obstacle: Obstacle | None  # None: a call went through again


class FellBack(Report):
    """A fallback model is answering one of the agent's calls."""

    stage: Stage = Stage.RUN
    model: str


class Asked(Report):
    stage: Stage = Stage.RUN
    question: str | None  # None: the agent no longer waits


class Heard(Report):
    """Messages reached the agent in the middle of its turn."""

    stage: Stage = Stage.RUN
    up_to: int
    as_answer: bool = False


class TurnEnded(Report):
    stage: Stage = Stage.RUN
    turn: int
    last_words: str = ""
    failure: Failure | None = None
    our_downtime: bool = False  # the failure came of Shiftboss or its machine being down


class Collected(Report):
    stage: Stage = Stage.COLLECT
    change: Change


class Verified(Report):
    stage: Stage = Stage.VERIFY
    receipt: Receipt


class Outrun(Report):
    """Someone else pushed to the published branch. Their commits are merged in, and need checking."""

    stage: Stage = Stage.DELIVER
    change: Change


class Delivered(Report):
    stage: Stage = Stage.DELIVER
    commit: str
    pull: Pull | None = None


class Cleaned(Report):
    stage: Stage = Stage.CLEAN
    log_size: int = 0


class Abandoned(Report):
    """The stage was halted, or could not be done."""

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
