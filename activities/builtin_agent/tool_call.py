"""One tool call of a task's built-in agent. A built-in tool runs under a supervisor and in the sandbox."""

from dataclasses import replace
from pathlib import Path

from activities.builtin_agent.model_call import room_for_messages
from activities.builtin_agent.task_turn import BuiltinTurn
from adapters import logs
from adapters.files import remove
from adapters.harnesses.driver import excerpt
from adapters.supervisor.job import Exit, SupervisorLost
from domain.agents import coder
from domain.errors import BadInput
from domain.llm.messages import Message, TextPart, ToolCall, ToolResult
from domain.task.thread import tool_entry
from domain.text import clip

_LONGEST_OUTPUT = 24_000
_FILE_TOOL_SECONDS = 60.0


async def call_tool(turn: BuiltinTurn) -> None:
    if not turn.next_step.tool:
        return
    key, call = next(iter(turn.unanswered.items()))
    step, name = turn.step, f"tool-{key.replace('/', '-')}"
    output_file = step.site.folder / "outputs" / name
    try:
        if call.name in coder.TOOLS or coder.TOOLS.keys() >= set(step.agent.tools):
            output, failed = await _in_the_clone(turn, name, call, output_file)
        else:
            output, failed = await _from_the_config(turn, name, call)
    except BadInput as error:
        output, failed = str(error), True
    except SupervisorLost:
        output, failed = coder.CUT_OFF, True
    result = ToolResult(
        call_id=call.id,
        content=(TextPart(text=output.strip("\n") or "(no output)"),),
        failed=failed,
    )
    entry = tool_entry(f"{coder.headline(call)}\n{result.text}", call.name, call.parsed() or {})
    await turn.add({key: Message(role="user", parts=(result,))}, {key: entry})
    logs.append(step.log, excerpt(output))
    for leftover in (output_file, step.site.job(name).folder, step.site.handover(name)):
        remove(leftover)


async def _in_the_clone(
    turn: BuiltinTurn, name: str, call: ToolCall, output_file: Path
) -> tuple[str, bool]:
    job = turn.step.site.job(name)
    end = await (job.wait() if job.begun else _start(turn, name, call, output_file))
    ending = (
        f"\n(ended at its time limit, after {end.seconds:.0f} s)"
        if end.timed_out
        else f"\n(exit {end.code})"
    )
    return _output(output_file, _room(turn)) + ending * bool(end.timed_out or end.code), bool(
        end.code
    )


async def _from_the_config(turn: BuiltinTurn, name: str, call: ToolCall) -> tuple[str, bool]:
    if turn.step.site.count(name) > 1:
        return coder.CUT_OFF, True
    logs.append(turn.step.log, coder.headline(call))
    outcome = await turn.step.resources.toolbox.call(turn.step.agent, call)
    return clip(outcome.text, _room(turn)), outcome.failed


async def _start(turn: BuiltinTurn, name: str, call: ToolCall, output_file: Path) -> Exit:
    step = turn.step
    logs.append(step.log, coder.headline(call))
    arguments = coder.arguments_of(
        call, {name: kind for name, kind in coder.TOOLS.items() if name in step.agent.tools}
    )
    if isinstance(arguments, coder.Run):
        order, timeout = (
            step.agents_order("script", text=arguments.command),
            arguments.timeout_seconds,
        )
        timeout = min(timeout, turn.seconds_left)
    else:
        details = {"name": call.name, "arguments": arguments.model_dump_json(), "room": _room(turn)}
        order, timeout = step.agents_order("file_tool", **details), _FILE_TOOL_SECONDS
    return await step.run(name, replace(order, timeout=timeout), step.workspace, output_file)


def _room(turn: BuiltinTurn) -> int:
    return min(_LONGEST_OUTPUT, room_for_messages(turn) // 5)


def _output(path: Path, limit: int) -> str:
    size = logs.size(path)
    if size <= limit:
        return logs.read(path, 0, limit).decode(errors="replace")
    head, tail = (
        logs.read(path, offset, limit // 2).decode(errors="replace")
        for offset in (0, size - limit // 2)
    )
    return f"{head}\n[… {size - limit:,} bytes left out …]\n{tail}"
