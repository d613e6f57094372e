"""The model and tool calls of an invocation that is no task's. Each reads the conversation to see what is due."""

import asyncio
import json
import logging
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from activities.task.context import heartbeating
from adapters import transcript
from adapters.concurrency import alongside, first_of
from adapters.git.commit_reader import CommitReader
from adapters.llm.provider_errors import ModelError
from adapters.resources import Resources
from adapters.tools.tool_source import Outcome
from domain.agents import coder
from domain.agents.invocation import (
    SUMMARY_PROMPT,
    USUAL_TURNS,
    Invocation,
    Session,
    ToolUse,
    as_object,
    as_text,
    fill,
    next_call,
    window,
)
from domain.code_review import reviewers
from domain.code_review.findings import check_shape
from domain.config import Agent
from domain.errors import BadInput, ShiftbossError, Unavailable
from domain.llm import trimming
from domain.llm.messages import (
    Message,
    Request,
    Stop,
    TextPart,
    Tool,
    ToolCall,
    ToolResult,
    text_message,
)
from domain.text import clip, plain, redact, storable
from domain.workflow_types import NextCall

_MOST_HALVINGS = 4
_LONGEST_RESULT = 24_000
_LOOK_SECONDS = 0.5


@dataclass
class InvocationTurn:
    resources: Resources
    invocation: Invocation
    conversation: list[Message]
    session: Session | None
    new: list[Message] = field(default_factory=list)

    @property
    def agent(self) -> Agent:
        return self.resources.config.agent(self.invocation.agent)

    @property
    def room(self) -> int:
        return self.resources.gateway.room(self.agent) >> self.invocation.halvings

    def note(self, **changes: object) -> None:
        self.invocation = self.invocation.but(**changes)

    def tell(self, kind: transcript.Kind, **data: object) -> None:
        if not self.invocation.run_id:
            transcript.add(self.resources.data.transcript(self.invocation.id), kind, **data)


async def advance(
    resources: Resources, name: str, work: Callable[[InvocationTurn], Awaitable[None]]
) -> NextCall:
    store = resources.store.invocations
    async with heartbeating():
        answering = InvocationTurn(resources, *await store.with_context(name))
        if answering.invocation.state != "running":
            return NextCall(done=True)
        await _within_limits(answering, work)
        agent = resources.config.agents.get(answering.invocation.agent)
        keep = agent.window if agent and agent.memory == "window" else None
        await store.save(answering.invocation, len(answering.conversation), answering.new, keep)
    if answering.invocation.state != "running":
        answering.tell("end")
        return NextCall(done=True)
    due = next_call([*answering.conversation, *answering.new])
    return NextCall(tool=due and (due.name if agent and due.name in agent.tools else "tool"))


async def _within_limits(
    answering: InvocationTurn, work: Callable[[InvocationTurn], Awaitable[None]]
) -> None:
    began, left = time.monotonic(), answering.invocation.seconds_left
    try:
        async with alongside(work(answering)) as done, alongside(_until_ended(answering)) as ended:
            await first_of(done, ended, timeout=max(left, 0))
            if not done.done():  # if it was aborted, that stands and this is not stored
                raise TimeoutError
            done.result()
    except TimeoutError:
        answering.invocation = answering.invocation.failed(
            "The agent ran out of time (`timeout_seconds`).", "timeout"
        )
    except Unavailable:
        raise
    except Exception as error:
        if not isinstance(error, ShiftbossError):
            logging.getLogger("shiftboss").exception(
                "Invocation %s failed.", answering.invocation.id
            )
        answering.invocation = answering.invocation.failed(
            plain(redact(str(error))) or type(error).__name__
        )
    answering.note(seconds_left=left - (time.monotonic() - began))


async def _until_ended(answering: InvocationTurn) -> None:
    while True:
        await asyncio.sleep(_LOOK_SECONDS)
        try:
            if (
                await answering.resources.store.invocations.get(answering.invocation.id)
            ).state != "running":
                return
        except Unavailable:
            continue


async def call_model(answering: InvocationTurn) -> None:
    invocation, most = answering.invocation, answering.agent.max_turns or USUAL_TURNS
    if next_call(answering.conversation):
        return
    if invocation.turns >= most:
        return _stop_at_max_turns(answering, most)
    await answering.resources.gateway.measure_context(answering.agent)
    try:
        if (
            answering.session
            and answering.agent.memory == "summary"
            and len(answering.session.messages) > answering.agent.window
        ):
            return await _summarize(answering, answering.session)
        on_text = (lambda text: answering.tell("text", text=text)) if invocation.streamed else None
        answer, stop, tokens = await answering.resources.gateway.ask(
            invocation, await _request(answering), on_text
        )
    except ModelError as error:
        return await _cope(answering, error)
    answering.note(turns=invocation.turns + 1, tokens=invocation.tokens + tokens, errors=0)
    _take(answering, _storable(answer), stop)


async def call_tool(answering: InvocationTurn) -> None:
    if not (call := next_call(answering.conversation)):
        return
    use, began = (
        ToolUse(id=call.id, tool_name=call.name, input=as_object(call.arguments) or {}),
        time.monotonic(),
    )
    if call.name in reviewers.TOOLS and call.name in answering.agent.tools:
        outcome = await _read_the_code(answering, call)
    elif answering.invocation.calling == len(
        answering.conversation
    ):  # it may have had an effect, so it is not repeated
        outcome = Outcome(coder.CUT_OFF, failed=True)
    else:
        answering.note(calling=len(answering.conversation))
        await answering.resources.store.invocations.save(answering.invocation)
        answering.tell("tool_call_start", **use.model_dump(include={"id", "tool_name", "input"}))
        outcome = await answering.resources.toolbox.call(answering.agent, call)
    result = {"error": outcome.text, "output": {}} if outcome.failed else {"output": outcome.value}
    use = use.but(**result, duration_ms=round((time.monotonic() - began) * 1000))
    answering.tell("tool_call_end", **use.model_dump(include={"id", "duration_ms", *result}))
    answering.note(
        tool_calls=(
            *answering.invocation.tool_calls,
            use.but(output=None) if answering.invocation.run_id else use,
        )
    )
    content = TextPart(
        text=clip(outcome.text, min(_LONGEST_RESULT, answering.room // 5)) or "(no output)"
    )
    answering.new.append(
        Message(
            role="user",
            parts=(ToolResult(call_id=call.id, content=(content,), failed=outcome.failed),),
        )
    )


async def _request(answering: InvocationTurn) -> Request:
    agent, session, invocation = answering.agent, answering.session, answering.invocation
    summary = (
        f"The conversation so far, in short:\n{session.summary}"
        if session and session.summary
        else ""
    )
    system = "\n\n".join(filter(None, [fill(agent.prompt or "", invocation.variables), summary]))
    earlier, room = list(session.messages if session else ()), answering.room - len(system)
    while (
        earlier and len(as_text([*earlier, *answering.conversation])) > room
    ):  # the new message comes first
        earlier = list(window(earlier, len(earlier) - 1)) if len(earlier) > 2 else []
    messages = trimming.fit([*earlier, *answering.conversation], room)
    tools = await _tools(answering)
    is_last = (
        invocation.shape and tools and invocation.turns + 2 >= (agent.max_turns or USUAL_TURNS)
    )
    return Request(
        messages=(*[text_message("system", system)] * bool(system), *messages),
        tools=tools,
        tool_choice="none" if is_last else None,
    )


async def _tools(answering: InvocationTurn) -> tuple[Tool, ...]:
    """Return the tools that the first model call offered. A change would make the model's thinking invalid."""
    agent, invocation = answering.agent, answering.invocation
    if invocation.tools is not None:
        return invocation.tools
    readers = reviewers.TOOLS.items() if invocation.tree else ()
    own = [coder.describe(name, kind) for name, kind in readers if name in agent.tools]
    tools = (*own, *await answering.resources.toolbox.offer(agent))
    answering.note(tools=tools)
    return tools


def _take(answering: InvocationTurn, answer: Message, stop: Stop) -> None:
    invocation = answering.invocation
    answering.new.append(answer)
    if answer.calls:
        return
    if stop == "refusal":
        raise ShiftbossError(f"The model refused. {answer.text}")
    try:
        if invocation.shape:
            check_shape(answer.text, invocation.shape)
    except BadInput as error:
        if invocation.asked_again:
            raise ShiftbossError(
                f"The model twice gave an answer of the wrong form. {error}"
            ) from None
        answering.new.append(
            text_message(
                "user", f"{error} Answer again, with only the JSON object that you were told to."
            )
        )
        return answering.note(asked_again=True)
    if stop == "length" and not invocation.shape:  # an answer that has its shape is whole
        cause = "The answer was cut off at the model's output limit"
        answering.invocation = invocation.unfinished(answer.text, "max_tokens", cause)
    else:
        answering.invocation = invocation.completed(answer.text)


def _stop_at_max_turns(answering: InvocationTurn, most: int) -> None:
    """End the invocation with all that the model has said in it."""
    cause = f"The agent was not done after {most} model calls"
    texts = [message.text for message in answering.conversation if message.role == "assistant"]
    # A session needs each exchange to end with the assistant: `window` may keep only its last message.
    answering.new.append(text_message("assistant", f"[{cause}, and was stopped.]"))
    answering.invocation = answering.invocation.unfinished(
        "\n\n".join(filter(None, texts)), "max_turns", cause
    )


async def _summarize(answering: InvocationTurn, session: Session) -> None:
    rest = window(session.messages, answering.agent.window // 2)
    older = as_text(
        session.messages
        if session.messages[-len(rest) :] != rest
        else session.messages[: -len(rest)]
    )
    asked = (
        text_message("system", SUMMARY_PROMPT),
        text_message("user", clip(f"{session.summary}\n{older}".strip(), answering.room)),
    )
    answer, _, tokens = await answering.resources.gateway.ask(
        answering.invocation, Request(messages=asked)
    )
    answering.note(tokens=answering.invocation.tokens + tokens)
    await answering.resources.store.invocations.condense(
        answering.invocation, storable(answer.text), rest
    )


async def _cope(answering: InvocationTurn, error: ModelError) -> None:
    invocation = answering.invocation
    if error.is_too_long and invocation.halvings < _MOST_HALVINGS:
        return answering.note(halvings=invocation.halvings + 1)
    pause = error.pause_before(invocation.errors + 1)
    if (
        invocation.run_id and error.code == "rate_limit_exceeded"
    ):  # nobody is kept waiting by a step's patience
        wanted = max(error.retry_after or 0, min(2 ** min(invocation.errors, 6), 60))
        pause = wanted if wanted < invocation.seconds_left else None
    if pause:
        answering.note(errors=invocation.errors + 1)
        return await asyncio.sleep(pause)
    reason = storable(plain(redact(f"The model call failed ({error.status}): {error}")))
    is_limit = error.status in (402, 429) or error.is_spend_cap
    answering.invocation = invocation.failed(
        reason, "rate_limited" if is_limit else "internal_error"
    )


async def _read_the_code(answering: InvocationTurn, call: ToolCall) -> Outcome:
    if not (tree := answering.invocation.tree):
        return Outcome("There is no repo to read.", failed=True)
    try:
        reader = CommitReader(answering.resources.mirror(tree.address).git, tree.commit)
        return Outcome(
            await asyncio.wait_for(reader.answer(coder.arguments_of(call, reviewers.TOOLS)), 30)
        )
    except (BadInput, TimeoutError) as error:
        return Outcome(str(error) or "It took too long.", failed=True)


def _storable(answer: Message) -> Message:
    """JSON can carry half a character, which no store takes."""
    return Message.model_validate_json(
        storable(json.dumps(answer.model_dump(), ensure_ascii=False))
    )
