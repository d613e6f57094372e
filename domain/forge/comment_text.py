"""What Shiftboss writes on a forge. Whatever an agent or a user said goes in code marks, where it can do nothing."""

from collections.abc import Iterator
from datetime import datetime

from domain.forge.markdown import block, code
from domain.llm.usage import Usage
from domain.receipts.receipt import Receipt
from domain.receipts.verdicts import MEANINGS, PROOFS
from domain.task.model import State, Task
from domain.text import clip, dollars, name_some, shorten

_BEGIN, _END = "<!-- shiftboss receipt -->", "<!-- /shiftboss receipt -->"
_LONGEST_BODY, _LONGEST_SUMMARY, _MOST_LINES = 65_000, 8000, 30


def pull_title(task: Task) -> str:
    title = shorten(task.spec.title, 200)
    return f"feat: {title} (#{task.spec.issue.number})" if task.spec.issue else title


def pull_body(task: Task, receipt: Receipt, usage: Usage, existing: str = "") -> str:
    """What a member or a person wrote there stays."""
    ours = "\n".join([_BEGIN, *_receipt(task, receipt, usage), _END])
    before, _, rest = existing.partition(_BEGIN)
    theirs = clip(before.strip(), _LONGEST_BODY - len(ours) - 10_200)
    return "\n\n".join(filter(None, [theirs, ours, clip(rest.rpartition(_END)[2].strip(), 10_000)]))


def status_marker(task: Task) -> str:
    return f"<!-- shiftboss {task.alias} -->"


def status_comment(task: Task) -> str:
    """An error's later lines are output, which can hold secrets, so they stay off the forge."""
    lines = [status_marker(task), f"**Shiftboss** task `{task.alias}` {_standing(task)}."]
    if why := (task.hold.reason if task.hold else task.error if task.state.at_rest else None):
        lines.append(code(why.strip().partition("\n")[0]))
    if task.pull:
        lines.append(f"Pull request: {task.pull.url}")
    if task.repairs.stuck and task.state is State.IN_REVIEW:
        lines.append(f"**A person is needed.** {task.repairs.stuck}")
    if task.state.ended and task.state is not State.COMPLETED:
        lines.append(f"To try again: `shiftboss retry {task.alias}`")
    return "\n\n".join(lines)


def help_request_marker(task: Task) -> str:
    return f"<!-- shiftboss {task.alias} round {task.repairs.rounds} -->"


def help_request(task: Task, reason: str) -> str:
    return (
        f"{help_request_marker(task)}\n**A person is needed.** {reason}\n\nPush a fix yourself, or start a comment with "
        "`/shiftboss` to send the agent your advice and give it more rounds."
    )


def changed_since_labelled(labelled_at: datetime | None) -> str:
    return (
        f"<!-- shiftboss labelled {labelled_at} -->\n**Shiftboss** has not started: this issue changed after it was "
        "labelled, and its author has no write access. Read it again, then remove the label and give it anew."
    )


def _standing(task: Task) -> str:
    """Few enough that a task edits its comment only a few times."""
    match task.state:
        case State.WAITING:
            return f"is waiting for {task.waiting_for}"
        case State.QUEUED if not task.current:
            return "is queued"
        case State.IN_REVIEW:
            return "is in review"
        case State.COMPLETED:
            unchanged = task.receipt and not task.receipt.files and not task.merged_commit
            return "is completed" + (
                ", with no change" if unchanged else ", and merged" if task.merged_commit else ""
            )
        case state if state.ended:
            return f"ended as {state}"
    return "is being worked on" + (
        f" (repair round {task.repairs.rounds})" if task.repairs.rounds else ""
    )


def _receipt(task: Task, receipt: Receipt, usage: Usage) -> Iterator[str]:
    if task.spec.issue:
        yield f"Closes #{task.spec.issue.number}\n"
    if receipt.summary.strip():
        yield f"The agent's own account:\n\n{block(receipt.summary, _LONGEST_SUMMARY)}\n"
    yield f"### Receipt\n\n- **Verdict:** {receipt.verdict}: {MEANINGS[receipt.verdict]} ({receipt.commit})"
    size = f"{len(receipt.files)} file{'s' * (len(receipt.files) != 1)}, +{receipt.insertions} -{receipt.deletions}"
    yield f"- **Change:** {size} {code(name_some(receipt.files))}"
    for check in receipt.checks[:_MOST_LINES]:
        yield f"- **Check:** {code(check.command)} {'passed' if check.passed else 'failed'} in {check.seconds:.1f} s"
    if receipt.proof:
        yield f"- **Proof:** {code(receipt.proof)}: {PROOFS[receipt.proof]}"
    for warning in receipt.warnings[:_MOST_LINES]:
        yield f"- **Warning:** {code(warning)}"
    if unshown := sum(len(some[_MOST_LINES:]) for some in (receipt.checks, receipt.warnings)):
        yield f"- {unshown} more checks and warnings: `shiftboss show {task.alias}`"
    tokens = usage.input_tokens + usage.output_tokens
    unmetered = task.spec.login or (task.attempt.self_run and not tokens)
    yield f"- **Cost:** {dollars(None if unmetered else usage.cost_usd)}" + (
        f", {tokens:,} tokens" if tokens else ""
    )
    agent = (
        task.attempt.claimant.member
        if task.attempt.self_run and task.attempt.claimant
        else task.spec.agent
    )
    yield f"- **Agent:** {code(agent)}, attempt {task.attempt_number} of task `{task.alias}`"
