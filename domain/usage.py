"""What model calls consumed."""

from domain.values import Value


class Usage(Value):
    input_tokens: int = 0
    output_tokens: int = 0
    cost_usd: float | None = None  # None: unknown


class ModelCall(Value):
    task_id: str
    attempt: int
    model: str
    input_tokens: int
    output_tokens: int
    estimated: bool = False  # the provider reported no usage, or the stream was dropped before it did
