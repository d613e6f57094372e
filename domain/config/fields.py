"""The field types that several tables of the config share."""

from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints

from domain.values import AnyCase, Name, NonBlank, Text, starting_with

Count = Annotated[int, Field(ge=1)]
Amount = Annotated[float, Field(ge=0, le=1e9)]
TextOrNumber = Annotated[
    Text, BeforeValidator(lambda value: str(value) if type(value) is int else value)
]
Environment = dict[Annotated[str, StringConstraints(pattern=r"^[^=\x00]+$")], TextOrNumber]
HttpUrl = Annotated[Name, starting_with("http://", "https://")]
SandboxChoice = Annotated[Literal["auto", "bubblewrap", "none"], AnyCase]


def _check_header_value(key: str) -> str:
    """Strips a key, and refuses one that an HTTP header cannot carry."""
    if not (key.strip().isascii() and key.strip().isprintable()):
        raise ValueError("has a character that no key has")
    return key.strip()


Key = Annotated[str, AfterValidator(_check_header_value)]
HeaderName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9!#$%&'*+.^_`|~-]+$")]
Secret = Annotated[NonBlank, AfterValidator(_check_header_value)]
# A key of one of the adapters' registries. Loading the config checks that the key exists.
Kind = Annotated[Name, AnyCase]
