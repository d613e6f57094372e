"""The rules that hosted providers hold a request to, and the private data they add to an answer.

Each is written from its vendor's documentation, with none of Shiftboss's code. After `check`, a
call's `returned` lists the private data that came back in it, and `issued` has all that went out.
"""

import hashlib
import json
import secrets

OUTPUT_TOKENS = 60


class Refused(Exception):
    def __init__(self, message, code=None):
        super().__init__(message)
        self.body = {
            "type": "error",
            "error": {"type": "invalid_request_error", "message": message, "code": code},
        }


def require(holds, message, code=None):
    if not holds:
        raise Refused(message, code)


def digest(value):
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def tokens_in(value):
    return len(json.dumps(value)) // 4


class Vendor:
    """Takes any request, and adds nothing to an answer."""

    def check(self, call):
        pass

    def with_reasoning(self, call, parts, cut_off):
        """Returns an answer's blocks or items, with reasoning among them."""
        return parts

    def add_to_message(self, call, message):
        """Adds reasoning to a chat message, and returns the deltas that stream it."""
        return []

    def usage(self, call):
        return None


class Strict(Vendor):
    def __init__(self, context_tokens=10**6):
        self.context_tokens, self.issued, self._cache = context_tokens, {}, set()

    def issue(self, facts):
        self.issued[secret := f"private-{secrets.token_hex(12)}"] = facts
        return secret

    def read_input(self, call, parts, marks):
        """Counts a call's tokens, and those of them in the cache.

        `marks` are the parts that may end an entry.
        """
        running, total, ends = hashlib.sha256(), 0, []
        for part in parts:
            running.update(digest(part).encode())
            total += tokens_in(part)
            ends.append((running.hexdigest(), total))
        words = f"prompt is too long: {total} tokens > {self.context_tokens} maximum"
        require(total <= self.context_tokens, words, "context_length_exceeded")
        searched = (ends[at] for mark in marks for at in range(max(mark - 20, 0), mark + 1))
        call.input_tokens, call.issued_before = total, len(self.issued)
        call.cached_tokens = max((size for key, size in searched if key in self._cache), default=0)
        call.written_tokens = ends[max(marks)][1] - call.cached_tokens if marks else 0
        self._cache.update(ends[mark][0] for mark in marks)


class Claude(Strict):
    """Anthropic's Messages API, for Sonnet 5.5 on a recent account."""

    def check(self, call):
        body, messages = call.body, call.body["messages"]
        require("max_tokens" in body, "max_tokens: Field required")
        for name in body.keys() & {"temperature", "top_p", "top_k"}:
            require(
                (name, body[name]) == ("temperature", 1), f"`{name}` is deprecated for this model."
            )
        is_forced = body.get("tool_choice", {}).get("type") in ("any", "tool")
        require(
            not is_forced, 'tool_choice: type "tool" and "any" are not supported for this model.'
        )
        require(
            body.get("thinking", {}).get("type", "adaptive") == "adaptive",
            "thinking.type is not supported",
        )
        require(
            messages[-1]["role"] != "assistant",
            "This model does not support assistant message prefill.",
        )
        self._check_messages(messages)

        # Anthropic takes Claude Code's billing line out, and reads a deferred tool only once it is
        # found.
        system = [
            one
            for one in _blocks(body.get("system", []))
            if "x-anthropic-billing-header" not in one["text"]
        ]
        parts = [tool for tool in body.get("tools", ()) if not tool.get("defer_loading")] + system
        parts += [
            block | {"role": message["role"]}
            for message in messages
            for block in _blocks(message["content"])
        ]
        marks = [at for at, part in enumerate(parts) if "cache_control" in part]
        require(len(marks) <= 4, "A maximum of 4 blocks with cache_control may be provided.")
        parts = [
            {name: value for name, value in part.items() if name != "cache_control"}
            for part in parts
        ]
        call.before, call.returned = [], []
        for part in parts:
            if part.get("type") == "thinking":
                check_binding(self.issued, part["signature"], call.before, call.returned)
                call.returned.append(part["signature"])
            else:
                call.before.append(part)
        self.read_input(call, parts, marks)

    def _check_messages(self, messages):
        due = []
        for message in messages:
            blocks = _blocks(message["content"])
            require(
                blocks or message["role"] == "system", "all messages must have non-empty content"
            )
            require(
                all(one["text"].strip() for one in blocks if one["type"] == "text"),
                "text must not be blank",
            )
            if message["role"] == "user":
                answered = [block.get("tool_use_id") for block in blocks[: len(due)]]
                require(
                    set(answered) == set(due),
                    "`tool_use` ids were found without `tool_result` blocks after",
                )
                require(
                    all(one["type"] != "tool_result" for one in blocks[len(due) :]),
                    "unexpected `tool_use_id`",
                )
                due = []
            elif message["role"] == "assistant":
                require(
                    blocks[-1]["type"] != "thinking",
                    "The final block in an assistant message cannot be `thinking`.",
                )
                due += [block["id"] for block in blocks if block["type"] == "tool_use"]

    def with_reasoning(self, call, parts, cut_off):
        """Thinks before each block. An answer that is cut off ends in thinking."""
        before, previous, blocks = list(call.before), call.returned[-1:], []
        for part in [*parts, None] if cut_off else parts:
            previous = [self.issue((digest(before), previous))]
            blocks.append({"type": "thinking", "thinking": "", "signature": previous[0]})
            if part:
                blocks.append(part)
                before.append(part | {"role": "assistant"})
        return blocks

    def usage(self, call):
        return {
            "input_tokens": call.input_tokens - call.cached_tokens - call.written_tokens,
            "cache_read_input_tokens": call.cached_tokens,
            "cache_creation_input_tokens": call.written_tokens,
            "output_tokens": OUTPUT_TOKENS,
        }


def _blocks(content):
    return [{"type": "text", "text": content}] if isinstance(content, str) else content


def check_binding(issued, signature, before, earlier):
    """Applies Claude's rule that all before a thinking block is as it was.

    Only thinking may be removed, and only from the start.
    """
    require(signature in issued, "Invalid `signature` in `thinking` block.")
    prefix, previous = issued[signature]
    is_intact = prefix == digest(before) and (not earlier or earlier[-1:] == previous)
    require(
        is_intact,
        "Invalid `signature` in `thinking` block. The block is bound to a different conversation.",
    )


class Gpt(Strict):
    """OpenAI's Responses API, for a reasoning model."""

    def check(self, call):
        body, items = call.body, call.body["input"]
        for name in body.keys() & {"temperature", "top_p"}:
            raise Refused(f"Unsupported parameter: '{name}' is not supported with this model.")
        require(
            body.get("max_output_tokens", 16) >= 16,
            "Invalid 'max_output_tokens': integer below minimum value.",
        )
        calls, results = (
            {item["call_id"] for item in items if item.get("type", "").endswith(ending)}
            for ending in ("_call", "_output")
        )
        require(calls == results, "No tool output found for function call.")
        call.returned = []
        for item, following in zip(items, [*items[1:], {}], strict=True):
            if item.get("type") == "reasoning":
                secret = item.get("encrypted_content")
                require(secret in self.issued, "The encrypted content could not be verified.")
                own_id, next_id = self.issued[secret]
                require(
                    item.get("id", own_id) == own_id and "summary" in item,
                    "This reasoning item was altered.",
                )
                is_followed = following.get("role") == "assistant" or following.get(
                    "type", ""
                ).endswith("_call")
                is_in_place = is_followed and ("id" not in item or following.get("id") == next_id)
                require(
                    is_in_place,
                    "Item of type 'reasoning' was provided without its required following item.",
                )
                call.returned.append(secret)
        needs = {next_id: secret for secret, (_, next_id) in self.issued.items() if next_id}
        for item in items:
            has_it = item.get("id") not in needs or needs[item["id"]] in call.returned
            require(has_it, "Item was provided without its required 'reasoning' item.")
        parts = [body.get("tools"), body.get("instructions"), *items]
        self.read_input(call, parts, [len(parts) - 1])

    def with_reasoning(self, call, parts, cut_off):
        phase = (
            "commentary"
            if any(part["type"].endswith("_call") for part in parts)
            else "final_answer"
        )
        items = []
        for part in [*parts, None] if cut_off else parts:
            own_id = f"rs_{secrets.token_hex(8)}"
            secret = self.issue((own_id, part and part["id"]))
            items.append(
                {"type": "reasoning", "id": own_id, "summary": [], "encrypted_content": secret}
            )
            if part:
                items.append(part | {"phase": phase} if part["type"] == "message" else part)
        return items

    def usage(self, call):
        return {
            "input_tokens": call.input_tokens,
            "input_tokens_details": {"cached_tokens": call.cached_tokens},
            "output_tokens": OUTPUT_TOKENS,
            "total_tokens": call.input_tokens + OUTPUT_TOKENS,
        }


class Chat(Strict):
    """What all providers of chat completions ask."""

    caches_unasked = True

    def check(self, call):
        due, call.returned = [], []
        for at, message in enumerate(call.body["messages"]):
            if message["role"] == "tool":
                require(
                    message["tool_call_id"] in due, "A 'tool' message must answer a call before it."
                )
                due.remove(message["tool_call_id"])
                continue
            require(
                not due, "An assistant message with 'tool_calls' must be followed by tool messages."
            )
            if message["role"] == "assistant":
                require(
                    message.get("content") or message.get("tool_calls"),
                    "content or tool_calls must be set",
                )
                due = [one["id"] for one in message.get("tool_calls") or ()]
                self.check_answer(call, at, message)
        parts = [call.body.get("tools"), *call.body["messages"]]
        self.read_input(
            call,
            parts,
            [len(parts) - 1] if self.caches_unasked or "cache_control" in call.body else [],
        )

    def usage(self, call):
        details = {"cached_tokens": call.cached_tokens}
        return {
            "prompt_tokens": call.input_tokens,
            "prompt_tokens_details": details
            | ({} if self.caches_unasked else {"cache_write_tokens": call.written_tokens}),
            "completion_tokens": OUTPUT_TOKENS,
            "total_tokens": call.input_tokens + OUTPUT_TOKENS,
        }


class OpenRouter(Chat):
    """Claude, through OpenRouter's chat completions."""

    caches_unasked = False

    def check_answer(self, call, at, message):
        for detail in message.get("reasoning_details") or ():
            require(detail["text"] == "Let me think.", "Invalid `signature` in `thinking` block.")
            check_binding(
                self.issued, detail.get("signature"), self._before(call, at), call.returned
            )
            call.returned.append(detail["signature"])

    def add_to_message(self, call, message):
        signature = self.issue((digest(self._before(call, None)), call.returned[-1:]))
        detail = {"type": "reasoning.text", "format": "anthropic-claude-v1", "index": 0}
        message["reasoning"] = "Let me think."
        message["reasoning_details"] = [detail | {"text": "Let me think.", "signature": signature}]
        pieces = [
            {"reasoning": text, "reasoning_details": [detail | {"text": text}]}
            for text in ("Let me", " think.")
        ]
        return [*pieces, {"reasoning_details": [detail | {"signature": signature}]}]

    def _before(self, call, at):
        messages = call.body["messages"][:at]
        plain = [
            {name: value for name, value in one.items() if "reasoning" not in name}
            for one in messages
        ]
        return [call.body.get("tools"), *plain]


class Gemini(Chat):
    def check_answer(self, call, at, message):
        for first in (message.get("tool_calls") or ())[:1]:
            signature = first.get("extra_content", {}).get("google", {}).get("thought_signature")
            require(
                signature, "Function call is missing a thought_signature in functionCall parts."
            )
            if signature != "skip_thought_signature_validator":
                require(self.issued.get(signature) == first["id"], "Corrupted thought signature.")
                call.returned.append(signature)

    def add_to_message(self, call, message):
        for first in message.get("tool_calls", ())[:1]:
            first["extra_content"] = {"google": {"thought_signature": self.issue(first["id"])}}
        return []


class DeepSeek(Chat):
    def check_answer(self, call, at, message):
        text = message.get("reasoning_content")
        is_needed = bool(message.get("tool_calls"))
        require(
            text or not is_needed,
            "The `reasoning_content` in the thinking mode must be passed back to the API.",
        )
        if text in self.issued:
            call.returned.append(text)

    def add_to_message(self, call, message):
        text = message["reasoning_content"] = self.issue(None)
        return [{"reasoning_content": text[:10]}, {"reasoning_content": text[10:]}]


# By the name of its model in the tests' shared config.
VENDORS = {
    "claude": Claude,
    "gpt": Gpt,
    "openrouter": OpenRouter,
    "gemini": Gemini,
    "deepseek": DeepSeek,
}
