"""What an agent is told at the start of a turn."""

from collections.abc import Sequence

from domain.task.model import Task
from domain.values import Value


class Briefing(Value):
    prompt: str
    earlier: tuple[str, ...] = ()  # messages that earlier turns were given
    fresh: tuple[str, ...] = ()
    feedback: str | None = None
    notices: tuple[str, ...] = ()
    recap: str = ""  # what the agent itself has said and done

    @property
    def news(self) -> str:
        """Why there is another turn. Empty on the first."""
        return "\n\n".join(self.fresh) or self.feedback or ""

    @property
    def whole(self) -> str:
        """All that an agent with no memory of earlier turns needs."""
        parts = [self.prompt, *(f"Note: {notice}" for notice in self.notices)]
        parts += [f"An earlier message:\n{message}" for message in self.earlier]
        if self.recap:
            parts.append(f"Your work on this so far, which is in the clone:\n{self.recap}")
        return "\n\n".join([*parts, *self._latest("A new message:\n")])

    @property
    def sequel(self) -> str:
        """For an agent that resumes its own conversation."""
        return (
            "\n\n".join(self._latest(""))
            or "You were interrupted. Go on with the task from where it stands."
        )

    def _latest(self, label: str) -> list[str]:
        why = (
            [f"The last attempt fell short. Its work is on your branch.\n{self.feedback}"]
            if self.feedback
            else []
        )
        return [*why, *(label + message for message in self.fresh)]


def brief(task: Task, prompt: str, messages: Sequence[str]) -> Briefing:
    return Briefing(
        prompt=prompt,
        earlier=tuple(messages[: task.answered]),
        fresh=tuple(messages[task.answered : task.heard]),
        feedback=task.feedback,
        notices=task.attempt.notices if task.current else (),
    )
