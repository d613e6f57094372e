"""Defines what the agent loop needs from a task's turn and from an invocation alike."""

from dataclasses import dataclass
from typing import Literal, Protocol

from adapters.llm.gateway import Answer, Gateway
from adapters.llm.provider_errors import ModelError
from adapters.tools.tool_source import ToolOutcome
from adapters.tools.toolbox import Toolbox
from domain.config import Agent
from domain.llm.messages import Message, Request, TextPart, Tool, ToolCall, ToolResult

# How often the room for messages was halved, and how many model calls have failed in a row.
CounterName = Literal["halvings", "errors"]


@dataclass(frozen=True)
class Instructions:
    """The part of a request that is not the conversation."""

    system_prompt: str
    tools: tuple[Tool, ...]
    tool_choice: Literal["none"] | None = None


class ClippedOutcome(ToolOutcome):
    """The outcome of a tool that has kept to its size limit by itself, and is not clipped again."""


@dataclass(frozen=True)
class FinishedCall:
    """A tool call that has ended."""

    call: ToolCall
    outcome: ToolOutcome
    clipped_text: str  # as much of the outcome as the model gets
    seconds: float


class AgentTurn(Protocol):
    """One run of a built-in agent, from a message to its last answer.

    It is loaded anew for each activity, so all that it knows is stored.
    """

    @property
    def agent(self) -> Agent: ...

    @property
    def gateway(self) -> Gateway: ...

    @property
    def toolbox(self) -> Toolbox: ...

    # Where the turn stands.

    @property
    def due_call(self) -> ToolCall | None:
        """The tool call that must be answered before the model is called again."""

    @property
    def model_calls(self) -> int:
        """How many answers the model has given in this turn."""

    @property
    def default_max_turns(self) -> int:
        """The limit of model calls for an agent that sets no `max_turns`."""

    @property
    def rate_limit_patience(self) -> float | None:
        """The seconds for which the turn waits out any rate limit, or None for brief ones only."""

    def counter(self, name: CounterName) -> int: ...

    def set_counter(self, name: CounterName, value: int) -> None: ...

    # A model call.

    async def catch_up(self) -> bool:
        """Brings the conversation up to date, and tells whether the model is due to answer."""

    def warn(self, warning: str) -> None:
        """Shows a warning about the model's context, if the turn has a log to show it in."""

    async def summarize_if_due(self) -> bool:
        """Spends this model call on a summary if one is due, and tells whether it did."""

    async def instructions(self, room: int) -> Instructions:
        """Returns the system prompt and the tools, for a request of `room` bytes."""

    def dialogue(self, room: int) -> list[Message]:
        """Returns the messages to send, which the loop then trims to `room` bytes."""

    async def ask(self, request: Request) -> Answer | None:
        """Calls the model and shows its text. Returns None if the turn ended meanwhile."""

    async def record_answer(self, answer: Answer) -> None:
        """Adds an answer to the conversation, and ends the turn if that answer is the last."""

    # A tool call.

    async def run_if_built_in(self, call: ToolCall, limit: int) -> ToolOutcome | None:
        """Runs one of Shiftboss's own tools, or returns None for a tool from the config.

        After a crash this is simply called again.
        """

    async def mark_started(self, call: ToolCall) -> bool:
        """Stores that the call is starting. Returns False if it had been started before."""

    async def record_result(self, finished: FinishedCall) -> None:
        """Adds a tool's result to the conversation."""

    # The bad endings.

    def end_at_max_turns(self, limit: int) -> None: ...

    def end_at_refusal(self, answer: Message) -> None: ...

    async def end_at_error(self, error: ModelError, reason: str) -> None: ...


def room_for_messages(turn: AgentTurn) -> int:
    """Returns the bytes that a request's messages may take, halved for each "too long"."""
    return turn.gateway.room(turn.agent) >> turn.counter("halvings")


def result_message(call: ToolCall, text: str, failed: bool) -> Message:
    """Returns the message that gives a tool's result to the model."""
    content = (TextPart(text=text or "(no output)"),)
    result = ToolResult(call_id=call.id, content=content, failed=failed)
    return Message(role="user", parts=(result,))
