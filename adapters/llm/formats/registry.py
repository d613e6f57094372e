"""Lists the wire formats, by the name that the config gives them."""

from adapters.llm.formats import anthropic, chat, responses
from adapters.llm.formats.format import Format
from domain.llm.messages import Api

FORMATS: dict[Api, Format] = {
    "chat": chat.FORMAT,
    "responses": responses.FORMAT,
    "anthropic": anthropic.FORMAT,
}
