"""What an agent is told at the start of a turn."""

from collections.abc import Sequence

from domain.task import Task
from domain.values import Value


class Briefing(Value):
    prompt: str
    earlier: tuple[str, ...] = ()  # messages that earlier turns were given
    fresh: tuple[str, ...] = ()
    feedback: str | None = None
    notices: tuple[str, ...] = ()

    @property
    def news(self) -> str:
        """Why there is another turn. Empty on the first."""
        return "\n\n".join(self.fresh) or self.feedback or ""

    @property
    def whole(self) -> str:
        """All that an agent with no memory of earlier turns needs."""
        parts = [self.prompt, *(f"Note: {notice}" for notice in self.notices)]
        parts += [f"An earlier message:\n{message}" for message in self.earlier]
        if self.feedback:
            parts.append(f"The last attempt fell short. Its work is on your branch.\n{self.feedback}")
        parts += [f"A new message:\n{message}" for message in self.fresh]
        return "\n\n".join(parts)


def brief(task: Task, prompt: str, messages: Sequence[str]) -> Briefing:
    return Briefing(
        prompt=prompt,
        earlier=tuple(messages[: task.answered]),
        fresh=tuple(messages[task.answered : task.heard]),
        feedback=task.feedback,
        notices=task.attempt.notices,
    )
