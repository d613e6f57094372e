"""The `claude-code` harness: Anthropic's Claude Code CLI, in its print mode."""

import json
import os
from dataclasses import replace
from pathlib import Path

from adapters.harnesses.driver import Journal, Json, drive_cli, driven
from adapters.harnesses.harness import AgentCommand, Login, Turn

# It refuses to skip permissions as root, so the tools are allowed by name instead.
_TOOLS = "Bash,Edit,Write,Read,Glob,Grep,NotebookEdit,Agent,Task,TodoWrite,Skill,WebFetch"
_OPTIONS = (
    "--print",
    "--output-format",
    "stream-json",
    "--verbose",
    "--permission-mode",
    "dontAsk",
)
_ASSUMED_CONTEXT = 200_000  # tokens, for a model that it does not know
_OBEYED = (
    "settings.json",
    "settings.local.json",
    "CLAUDE.md",
    "hooks/",
    "plugins/",
    "commands/",
    "agents/",
    "skills/",
)


def start(turn: Turn) -> AgentCommand:
    command = [*(turn.command or ["claude"]), *_OPTIONS, "--allowedTools", _TOOLS]
    command += ["--model", turn.model.name] if turn.model else []
    begun = driven(__name__, turn, command, [*command, "--resume", str(turn.session)])
    environment = {"CLAUDE_CODE_DISABLE_NONESSENTIAL_TRAFFIC": "1"}
    if not turn.login:
        if turn.model and turn.model.max_output_tokens:
            environment["CLAUDE_CODE_MAX_OUTPUT_TOKENS"] = str(turn.model.max_output_tokens)
        if turn.model and (turn.model.context_tokens or _ASSUMED_CONTEXT) < _ASSUMED_CONTEXT:
            # It reads the first for a model that it does not know, and the second for one that it does.
            environment["CLAUDE_CODE_MAX_CONTEXT_TOKENS"] = str(turn.model.context_tokens)
            environment["CLAUDE_CODE_AUTO_COMPACT_WINDOW"] = str(turn.model.context_tokens)
        return replace(begun, environment=environment, keep=[".claude"])
    # A link, and not CLAUDE_CONFIG_DIR, which would hide a login that macOS keeps in its Keychain.
    own = Path(os.environ.get("CLAUDE_CONFIG_DIR") or Path.home() / ".claude")
    return replace(
        begun, environment=environment, login=Login(".claude", own, _OBEYED, private=["projects"])
    )


def drive(plan: Json) -> int:
    return drive_cli(plan, _Reader, gone="No conversation found|resume_target_not_found")


def _headline(call: Json) -> str:
    given = call["input"]
    if call["name"] == "Bash":
        return f"$ {given.get('command')}"
    return f"{call['name']} {given.get('file_path') or json.dumps(given)[:500]}"


class _Reader:
    def __init__(self, journal: Journal) -> None:
        self.journal = journal
        self.calls: dict[str, Json] = {}  # that have no result yet, by id
        self.limit: Json | None = None

    def __call__(self, event: Json) -> None:
        match event["type"]:
            case "system" if event.get("subtype") == "init":
                self.journal.opened(event["session_id"])
            case "assistant" | "user" if (
                event["message"].get("model") != "<synthetic>"
            ):  # its own error text
                for block in (
                    content if isinstance(content := event["message"]["content"], list) else ()
                ):
                    self._block(event["type"], block)
            case "rate_limit_event":
                self.limit = (
                    info if (info := event["rate_limit_info"]).get("status") == "rejected" else None
                )
            case "result":
                self._result(event)

    def _block(self, speaker: str, block: Json) -> None:
        match block["type"]:
            case "text" if speaker == "assistant":
                self.journal.say("assistant", block["text"])
            case "tool_use":
                self.journal.tool_began(_headline(block))
                self.calls[block["id"]] = block
            case "tool_result":
                output = block.get("content") or ""
                if not isinstance(output, str):
                    output = "\n".join(part.get("text") or f"({part['type']})" for part in output)
                if call := self.calls.pop(block["tool_use_id"], None):
                    self.journal.tool_ended(_headline(call), output, call["name"], call["input"])
                else:
                    self.journal.tool_ended("A tool", output)

    def _result(self, event: Json) -> None:
        """A failed call to the model still has the subtype `success`."""
        text = (
            event.get("result")
            or "; ".join(map(str, event.get("errors") or ()))
            or event.get("subtype")
            or ""
        )
        if denied := sorted(
            {denial["tool_name"] for denial in event.get("permission_denials") or ()}
        ):
            self.journal.say("system", f"Claude Code was not allowed to use: {', '.join(denied)}.")
        if not event.get("is_error") and event.get("subtype", "success") == "success":
            self.journal.end("success", event.get("result") or self.journal.last_words)
        elif self.limit or event.get("api_error_status") == 429:
            self.journal.end("limit", text, (self.limit or {}).get("resetsAt"))
        else:
            self.journal.end("error", text)
