"""The official clients, each holding a conversation through the gateway in its own format."""

import json

import anthropic
import openai
from openai.lib.streaming.chat import ChatCompletionStreamState

PIXEL = (
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAA"
    "DUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg=="
)
IMAGE = f"data:image/png;base64,{PIXEL}"
SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}


class Chat:
    forced = {"type": "function", "function": {"name": "weather"}}  # as a `tool_choice`

    def __init__(self, agent, model, stream):
        self.client = openai.OpenAI(
            base_url=agent.environment["OPENAI_BASE_URL"], api_key=agent.token, max_retries=0
        )
        self.model, self.stream, self.history = model, stream, []
        self.begin()

    def begin(self):
        question = [
            {"type": "text", "text": "What is this?"},
            {"type": "image_url", "image_url": {"url": IMAGE}},
        ]
        self.history = [
            {"role": "system", "content": "Be brief"},
            {"role": "user", "content": question},
        ]

    def ask(self, **more):
        """The text, the calls, the tokens in, cached and out, and whether it was cut off."""
        tools = [{"type": "function", "function": {"name": "weather", "parameters": SCHEMA}}]
        request = {
            "model": self.model,
            "messages": self.history,
            "tools": tools,
            "max_tokens": 99,
            "extra_body": more,
        }
        if self.stream:
            state = ChatCompletionStreamState()
            for chunk in self.client.chat.completions.create(
                stream=True, stream_options={"include_usage": True}, **request
            ):
                state.handle_chunk(chunk)
            answer = state.current_completion_snapshot
        else:
            answer = self.client.chat.completions.create(**request)
        message, usage = answer.choices[0].message, answer.usage
        self.history.append(message.model_dump(exclude_none=True))
        self.history += [
            {"role": "tool", "tool_call_id": call.id, "content": "Sunny"}
            for call in message.tool_calls or ()
        ]
        calls = [
            (call.function.name, json.loads(call.function.arguments))
            for call in message.tool_calls or ()
        ]
        tokens = (
            usage.prompt_tokens,
            usage.prompt_tokens_details.cached_tokens,
            usage.completion_tokens,
        )
        return message.content, calls, tokens, answer.choices[0].finish_reason == "length"


class Responses(Chat):
    forced = {"type": "function", "name": "weather"}

    def begin(self):
        question = [
            {"type": "input_text", "text": "What is this?"},
            {"type": "input_image", "image_url": IMAGE},
        ]
        self.history = [{"role": "user", "content": question}]

    def ask(self, **more):
        request = {
            "model": self.model,
            "input": self.history,
            "instructions": "Be brief",
            "max_output_tokens": 99,
        }
        request["extra_body"] = more
        request["tools"] = [{"type": "function", "name": "weather", "parameters": SCHEMA}]
        if self.stream:
            with self.client.responses.stream(**request) as events:
                events = list(events)
            answer = events[-1].response
            assert (
                "".join(one.delta for one in events if one.type == "response.output_text.delta")
                == answer.output_text
            )
        else:
            answer = self.client.responses.create(**request)
        calls = [item for item in answer.output if item.type == "function_call"]
        usage = answer.usage
        self.history += [
            item.model_dump(exclude_none=True, warnings=False) for item in answer.output
        ]
        self.history += [
            {"type": "function_call_output", "call_id": call.call_id, "output": "Sunny"}
            for call in calls
        ]
        tokens = (usage.input_tokens, usage.input_tokens_details.cached_tokens, usage.output_tokens)
        named = [(call.name, json.loads(call.arguments)) for call in calls]
        return answer.output_text, named, tokens, answer.status == "incomplete"


class Messages:
    forced = {"type": "tool", "name": "weather"}

    def __init__(self, agent, model, stream):
        self.client = anthropic.Anthropic(
            base_url=agent.environment["ANTHROPIC_BASE_URL"], api_key=agent.token, max_retries=0
        )
        image = {
            "type": "image",
            "source": {"type": "base64", "media_type": "image/png", "data": PIXEL},
        }
        self.model, self.stream = model, stream
        self.history = [
            {"role": "user", "content": [{"type": "text", "text": "What is this?"}, image]}
        ]

    def ask(self, **more):
        request = {
            "model": self.model,
            "messages": self.history,
            "system": "Be brief",
            "max_tokens": 99,
            "extra_body": more,
        }
        request["tools"] = [{"name": "weather", "input_schema": SCHEMA}]
        if self.stream:
            with self.client.messages.stream(**request) as events:
                answer = events.get_final_message()
        else:
            answer = self.client.messages.create(**request)
        calls, usage = [block for block in answer.content if block.type == "tool_use"], answer.usage
        self.history.append({"role": "assistant", "content": answer.content})
        results = [
            {"type": "tool_result", "tool_use_id": call.id, "content": "Sunny"} for call in calls
        ]
        self.history += [{"role": "user", "content": results}] * bool(results)
        tokens = (
            usage.input_tokens + usage.cache_read_input_tokens,
            usage.cache_read_input_tokens,
            usage.output_tokens,
        )
        text = "".join(block.text for block in answer.content if block.type == "text")
        return (
            text,
            [(call.name, call.input) for call in calls],
            tokens,
            answer.stop_reason == "max_tokens",
        )
