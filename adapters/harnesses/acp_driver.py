"""The driver of an ACP agent: one prompt in one session, with every permission granted."""

import asyncio
import contextlib
import json
import os
from typing import Any, cast

import acp
from acp import schema

from adapters.harnesses.driver import GONE_NOTE, GRACE_SECONDS, Journal, Json, outlast_signals

_LONGEST_MESSAGE = 64 * 1024 * 1024


class _Client:
    """The sandbox is the limit, so the agent uses its own tools and nobody is asked."""

    def __init__(self, journal: Journal) -> None:
        self.journal, self.listening = journal, False  # loading a session replays it
        self._words = ""
        self._calls: dict[str, Json] = {}

    async def request_permission(
        self, options: list[schema.PermissionOption], **_: Any
    ) -> schema.RequestPermissionResponse:
        allowing = sorted(
            (one for one in options if one.kind.startswith("allow")), key=lambda one: one.kind != "allow_once"
        )
        if not allowing:
            return schema.RequestPermissionResponse(outcome=schema.DeniedOutcome(outcome="cancelled"))
        return schema.RequestPermissionResponse(
            outcome=schema.AllowedOutcome(outcome="selected", option_id=allowing[0].option_id)
        )

    async def session_update(self, update: Any, **_: Any) -> None:
        if not self.listening:
            return
        if isinstance(update, schema.AgentMessageChunk):
            self._words += getattr(update.content, "text", "")
        elif isinstance(update, schema.ToolCallStart | schema.ToolCallProgress):
            self.flush()
            self._tool(self._calls.setdefault(update.tool_call_id, {}), update.model_dump(exclude_none=True))

    def _tool(self, call: Json, news: Json) -> None:
        call |= news
        given = call.get("raw_input")
        what = (
            f"$ {given['command']}" if isinstance(given, dict) and "command" in given else call.get("title", "A tool")
        )
        if call.get("status", "pending") != "pending" and not call.get("shown"):
            call["shown"] = True
            self.journal.tool_began(what)
        if news.get("status") in ("completed", "failed"):
            parts = (part.get("content", {}).get("text") or part.get("path", "") for part in call.get("content", ()))
            self.journal.tool_ended(what, "\n".join(parts))

    def flush(self) -> None:
        words, self._words = self._words, ""
        self.journal.say("assistant", words)


def drive(plan: Json) -> int:
    journal = Journal(plan["journal"])
    outlast_signals()
    return asyncio.run(_drive(plan, journal))


async def _drive(plan: Json, journal: Journal) -> int:
    pipe, client = asyncio.subprocess.PIPE, _Client(journal)
    try:
        process = await asyncio.create_subprocess_exec(*plan["fresh"], stdin=pipe, stdout=pipe, limit=_LONGEST_MESSAGE)
    except OSError as error:
        journal.end(
            "error", f"Cannot start {plan['fresh'][0]}: {error.strerror}. Install it, or mend the agent's `command`."
        )
        return 127
    assert process.stdin is not None
    agent = acp.connect_to_agent(cast(acp.Client, client), process.stdin, process.stdout)
    try:
        reason = await _converse(agent, client, plan)
        problem = None if reason == "end_turn" else f"The agent stopped early: {reason}."
    except acp.RequestError as error:
        problem = f"{error}{f' {json.dumps(error.data)}' if error.data else ''}"
    except (ConnectionError, ValueError) as error:
        problem = f"The agent broke off, or does not speak ACP: {error}"
    await asyncio.sleep(0.05)  # updates are handled in tasks of their own, and the last can trail the answer
    client.flush()
    journal.end("error" if problem else "success", problem or journal.last_words)
    process.stdin.close()
    with contextlib.suppress(TimeoutError):
        await asyncio.wait_for(process.wait(), GRACE_SECONDS)
    os._exit(bool(problem))  # the supervisor ends whatever is left


async def _converse(agent: acp.Agent, client: _Client, plan: Json) -> str:
    abilities = (await agent.initialize(protocol_version=acp.PROTOCOL_VERSION)).agent_capabilities
    session, text = None, plan["news"]
    if plan["session"] and abilities and abilities.load_session:
        with contextlib.suppress(acp.RequestError):
            await agent.load_session(cwd=os.getcwd(), session_id=plan["session"], mcp_servers=[])
            session = plan["session"]
            await asyncio.sleep(0.05)
    if session is None:
        if plan["session"]:
            client.journal.say("system", GONE_NOTE)
        session, text = (await agent.new_session(cwd=os.getcwd(), mcp_servers=[])).session_id, plan["whole"]
    client.journal.opened(session)
    client.listening = True
    return (
        await agent.prompt(session_id=session, prompt=[schema.TextContentBlock(type="text", text=text)])
    ).stop_reason
