"""One turn of a built-in agent: its conversation, its clock and its outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from activities.task.context import StageContext
from domain.llm.messages import Message, ToolCall
from domain.task.commands import TurnEnded
from domain.task.model import Failure
from domain.task.thread import Entry
from domain.workflow_types import NextCall


@dataclass
class BuiltinTurn:
    step: StageContext
    conversation: dict[
        str, Message
    ]  # by key. A result's key is that of its call's message, and the call's number.

    @classmethod
    async def load(cls, step: StageContext) -> Self:
        return cls(step, await step.resources.store.threads.conversation(step.task))

    @property
    def prefix(self) -> str:
        """Of the keys of what the model says in this turn."""
        return f"{self.step.task.attempt_number}.{self.step.task.attempt.turn}/"

    @property
    def unanswered(self) -> dict[str, ToolCall]:
        said = [
            (key, message)
            for key, message in self.conversation.items()
            if message.role == "assistant"
        ][-1:]
        calls = {
            f"{key}/{number}": call
            for key, message in said
            for number, call in enumerate(message.calls)
        }
        return {key: call for key, call in calls.items() if key not in self.conversation}

    @property
    def next_step(self) -> NextCall:
        due = [call for key, call in self.unanswered.items() if key.startswith(self.prefix)]
        if self.outcome or not due:
            return NextCall(done=self.outcome is not None)
        return NextCall(tool=due[0].name if due[0].name in self.step.agent.tools else "unknown")

    async def add(
        self, messages: Mapping[str, Message], entries: Mapping[str, Entry] | None = None
    ) -> None:
        new = {key: message for key, message in messages.items() if key not in self.conversation}
        await self.step.resources.store.threads.add(self.step.task, entries or {}, new)
        self.conversation |= new

    @property
    def seconds_left(self) -> float:
        """Only work counts against the time limit, and Shiftboss's downtime does not."""
        return self.step.task.spec.timeout_seconds - float(self.recall("seconds") or 0)

    def spend(self, seconds: float) -> None:
        self.remember("seconds", float(self.recall("seconds") or 0) + seconds)

    @property
    def outcome(self) -> TurnEnded | None:
        return TurnEnded.model_validate_json(noted) if (noted := self.recall("outcome")) else None

    def end(self, last_words: str = "", failure: Failure | None = None) -> None:
        attempt = self.step.task.attempt
        ended = TurnEnded(
            attempt=attempt.number, turn=attempt.turn, last_words=last_words, failure=failure
        )
        if not self.outcome:
            self.remember("outcome", ended.model_dump_json())

    def recall(self, name: str) -> str | None:
        return self.step.site.recall(f"{self.step.turn_name}-{name}")

    def remember(self, name: str, value: object) -> None:
        self.step.site.remember(f"{self.step.turn_name}-{name}", str(value))
