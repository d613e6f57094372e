"""Times 20 parallel steps that each wait a second for the model, and a stream's first text."""

import contextlib
import statistics
import tempfile
import time
from pathlib import Path

from tests.support.provider import Provider, config_for
from tests.support.stack import Stack

STEPS, RUNS, STREAMS = 20, 10, 40
CONFIG = '[agents.bot]\nharness = "builtin"\n' + "".join(
    f'[pipelines.wide.steps.s{number}]\nagent = "bot"\n' for number in range(STEPS)
)


def wide_run(stack):
    began = time.perf_counter()
    assert stack.http.post(f"{stack.url}/v1/pipelines/wide/run").json()["status"] == "completed"
    return time.perf_counter() - began


def first_text(stack, provider):
    def model(call):
        call.begin_stream()
        time.sleep(0.1)
        call.said_at = time.perf_counter()
        call.event({"choices": [{"delta": {"content": "Hello"}}]})
        time.sleep(0.2)
        call.event({"choices": [{"delta": {}, "finish_reason": "stop"}]})
        call.chunk(b"")

    provider.script = model
    with stack.http.stream(
        "POST", f"{stack.url}/v1/agents/bot/stream", json={"message": "Hi"}
    ) as response:
        heard = [time.perf_counter() for line in response.iter_lines() if line == "event: text"]
    return (heard[0] - provider.requests[-1].said_at) * 1000


def main():
    with tempfile.TemporaryDirectory() as scratch, contextlib.closing(Provider()) as provider:
        provider.script = lambda call: (time.sleep(1), call.say("Done"))
        with contextlib.closing(
            Stack(Path(scratch, "stack"), CONFIG + config_for(provider))
        ) as stack:
            stack.up()
            runs = [wide_run(stack) for _ in range(RUNS + 1)][1:]
            print(
                f"{STEPS} parallel one-second steps: "
                f"{statistics.median(runs):.2f} s (slowest {max(runs):.2f})"
            )
            delays = [first_text(stack, provider) for _ in range(STREAMS)]
            print(
                f"First text after the model's: {statistics.median(delays):.0f} ms "
                f"(slowest {max(delays):.0f})"
            )


if __name__ == "__main__":
    main()
