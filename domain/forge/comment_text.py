"""The texts that Shiftboss writes on a forge.

Whatever an agent or a user wrote goes in code marks, where it can mention or close nothing.
"""

from collections.abc import Iterator
from datetime import datetime

from domain.forge.markdown import block, code
from domain.llm.usage import Usage
from domain.receipts.receipt import Receipt
from domain.receipts.renames import with_renames
from domain.receipts.verdicts import CHECK_SOURCES, MEANINGS, PROOFS, counted_tests, listed_tests
from domain.task.model import Task
from domain.task.states import State
from domain.text import clip, dollars, first_line, list_some, shorten

_RECEIPT_BEGIN = "<!-- shiftboss receipt -->"
_RECEIPT_END = "<!-- /shiftboss receipt -->"

_MAX_BODY = 65_000
_MAX_AFTER_RECEIPT = 10_000
_BODY_MARGIN = 200
_MAX_SUMMARY = 8000
_MAX_LINES = 30  # of checks, and of warnings


def pull_title(task: Task) -> str:
    """Returns the title of the task's pull request."""
    title = shorten(task.spec.title, 200)
    return f"feat: {title} (#{task.spec.issue.number})" if task.spec.issue else title


def pull_body(task: Task, receipt: Receipt, usage: Usage, existing: str = "") -> str:
    """Returns a pull request's description with the receipt in it.

    What a fleet member or a person wrote before or after the last receipt is kept.
    """
    ours = "\n".join([_RECEIPT_BEGIN, *_receipt_lines(task, receipt, usage), _RECEIPT_END])
    before, _, rest = existing.partition(_RECEIPT_BEGIN)
    after = rest.rpartition(_RECEIPT_END)[2]
    room_before = _MAX_BODY - len(ours) - _MAX_AFTER_RECEIPT - _BODY_MARGIN
    parts = [clip(before.strip(), room_before), ours, clip(after.strip(), _MAX_AFTER_RECEIPT)]
    return "\n\n".join(filter(None, parts))


def status_marker(task: Task) -> str:
    """Returns the hidden first line by which the task's status comment is found again."""
    return f"<!-- shiftboss {task.alias} -->"


def status_comment(task: Task) -> str:
    """Returns the one comment on the task's issue, which says how the task stands."""
    lines = [status_marker(task), f"**Shiftboss** task `{task.alias}` {_status_phrase(task)}."]
    if problem := _problem(task):
        # An error's later lines are output, which can hold secrets, so they stay off the forge.
        lines.append(code(first_line(problem)))
    if task.pull:
        lines.append(f"Pull request: {task.pull.url}")
    if task.repairs.stuck and task.state is State.IN_REVIEW:
        lines.append(f"**A person is needed.** {task.repairs.stuck}")
    if task.state.ended and task.state is not State.COMPLETED:
        lines.append(f"To try again: `shiftboss retry {task.alias}`")
    return "\n\n".join(lines)


def help_request_marker(task: Task) -> str:
    """Returns the hidden first line that keeps help from being asked for twice in one round."""
    return f"<!-- shiftboss {task.alias} round {task.repairs.rounds} -->"


def help_request(task: Task, reason: str) -> str:
    """Returns the comment that asks a person to step in on a pull request."""
    return (
        f"{help_request_marker(task)}\n"
        f"**A person is needed.** {reason}\n\n"
        "Push a fix yourself, or start a comment with "
        "`/shiftboss` to send the agent your advice and give it more rounds."
    )


def changed_since_labelled(labelled_at: datetime | None) -> str:
    """Returns the comment that says why an issue that changed after its approval has no task."""
    return (
        f"<!-- shiftboss labelled {labelled_at} -->\n"
        "**Shiftboss** has not started: this issue changed after it was labelled, and its author "
        "has no write access. Read it again, then remove the label and give it anew."
    )


def _problem(task: Task) -> str | None:
    """Returns why the task is held up, or the error that it came to rest with."""
    if task.hold:
        return task.hold.reason
    return task.error if task.state.at_rest else None


def _status_phrase(task: Task) -> str:
    """Returns the task's state in words. The phrases are few, so the comment is seldom edited."""
    match task.state:
        case State.WAITING:
            return f"is waiting for {task.waiting_for}"
        case State.QUEUED if not task.current:
            return "is queued"
        case State.IN_REVIEW:
            return "is in review"
        case State.COMPLETED if task.merged_commit:
            return "is completed, and merged"
        case State.COMPLETED if task.receipt and not task.receipt.files:
            return "is completed, with no change"
        case State.COMPLETED:
            return "is completed"
        case state if state.ended:
            return f"ended as {state}"
    if task.repairs.rounds:
        return f"is being worked on (repair round {task.repairs.rounds})"
    return "is being worked on"


def _receipt_lines(task: Task, receipt: Receipt, usage: Usage) -> Iterator[str]:
    if task.spec.issue:
        yield f"Closes #{task.spec.issue.number}\n"
    if receipt.summary.strip():
        yield f"The agent's own account:\n\n{block(receipt.summary, _MAX_SUMMARY)}\n"
    yield "### Receipt\n"
    yield f"- **Verdict:** {receipt.verdict}: {MEANINGS[receipt.verdict]} ({receipt.commit})"
    paths = with_renames(receipt.files, receipt.renamed)
    yield f"- **Change:** {_change_size(receipt)} {code(list_some(paths))}"
    for check in receipt.checks[:_MAX_LINES]:
        outcome = "passed" if check.passed else "failed"
        source = f" ({CHECK_SOURCES[check.source]})" if check.source else ""
        yield f"- **Check:** {code(check.command)} {outcome} in {check.seconds:.1f} s{source}"
    if receipt.tests:
        tests = receipt.tests.model_dump()
        yield f"- **Tests:** {counted_tests(tests)}"
        yield from (f"  - {label.capitalize()}: {code(ids)}" for label, ids in listed_tests(tests))
    if receipt.untested:
        places = [f"{hunk.file}:{hunk.line}" for hunk in receipt.untested]
        yield f"- **Untested:** {code(list_some(places))}"
    if receipt.proof:
        yield f"- **Proof:** {code(receipt.proof)}: {PROOFS[receipt.proof]}"
    if receipt.blocked_hosts:
        yield f"- **Blocked hosts:** {code(list_some(receipt.blocked_hosts))}"
    warnings = [f"- **Doubt:** {code(doubt)}" for doubt in receipt.doubts]
    warnings += [f"- **Note:** {code(note)}" for note in receipt.notes]
    yield from warnings[:_MAX_LINES]
    if omitted := len(receipt.checks[_MAX_LINES:]) + len(warnings[_MAX_LINES:]):
        yield f"- {omitted} more checks and warnings: `shiftboss show {task.alias}`"
    yield f"- **Cost:** {_cost(task, usage)}"
    yield f"- **Owner:** {code(task.spec.owner)}"
    agent = code(_agent_name(task))
    yield f"- **Agent:** {agent}, attempt {task.attempt_number} of task `{task.alias}`"


def _change_size(receipt: Receipt) -> str:
    files = "1 file" if receipt.file_count == 1 else f"{receipt.file_count} files"
    return f"{files}, +{receipt.insertions} -{receipt.deletions}"


def _cost(task: Task, usage: Usage) -> str:
    """Returns the cost in words. It is unknown if the agent's calls bypassed the gateway."""
    tokens = usage.input_tokens + usage.output_tokens
    is_unmetered = task.spec.login or (task.attempt.self_run and not tokens)
    cost = dollars(None if is_unmetered else usage.cost_usd)
    return f"{cost}, {tokens:,} tokens" if tokens else cost


def _agent_name(task: Task) -> str:
    """Returns the configured agent, or the fleet member if that ran an agent of its own."""
    if task.attempt.self_run and task.attempt.claimant:
        return task.attempt.claimant.member
    return task.spec.agent
